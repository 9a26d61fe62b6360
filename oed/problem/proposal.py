"""The density that points are drawn from: the widened prior, and more where rare regimes lie."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.problem.prior import Coordinates


class Components(NamedTuple):
    """Gaussians in the prior's normal scores, one to a row, with independent axes.

    Their shares sum to less than one. The widened prior has the rest, which bounds the weights.
    """

    share: Array
    mean: Array
    sd: Array


class Proposal:
    """An importance density on `coordinates`. Without components it is the widened prior."""

    def __init__(self, coordinates: Coordinates, components: Components | None = None) -> None:
        self.coordinates, self.components = coordinates, components
        self.dimension = coordinates.dimension

    def after(self, count: int) -> Proposal:
        """Return a like density for the coordinates that follow the first `count`."""
        later = self.coordinates.after(count)
        if self.components is None:
            return Proposal(later)
        share, mean, sd = self.components
        return Proposal(later, Components(share, mean[:, count:], sd[:, count:]))

    def sample(self, u: Array) -> Array:
        """Map uniform points, shape (..., dimension), to this density."""
        if self.components is None:
            return self.coordinates.sample_wide(u)
        share, mean, sd = self.components
        # The first number picks the component and is then stretched, so no dimension is added.
        widths = np.append(share, 1 - share.sum())
        starts = np.cumsum(widths) - widths
        picked = np.searchsorted(starts, u[..., 0], "right") - 1
        u = u.copy()
        u[..., 0] = np.clip((u[..., 0] - starts[picked]) / widths[picked], 2**-53, 1 - 2**-53)
        x = self.coordinates.sample_wide(u)
        rare = picked < len(share)
        scores = mean[picked[rare]] + sd[picked[rare]] * special.ndtri(u[rare])
        x[rare] = self.coordinates.from_scores(scores)
        return x

    def log_weight(self, x: Array) -> Array:
        """Return the log of the prior density over this one."""
        wide = self.coordinates.wide_log_weight(x)
        if self.components is None:
            return wide
        scores = self.coordinates.scores(x)
        log_prior = -np.square(scores).sum(axis=-1) / 2
        total = np.log1p(-self.components.share.sum()) - wide
        for share, mean, sd in zip(*self.components, strict=True):
            log_density = -np.square((scores - mean) / sd).sum(axis=-1) / 2 - np.log(sd).sum()
            total = np.logaddexp(total, np.log(share) + log_density - log_prior)
        return np.asarray(-total)
