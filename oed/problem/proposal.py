"""The density that points are drawn from: the widened prior, and more where rare regimes lie."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from oed.arrays import Array, compiled
from oed.problem.prior import Coordinates


class Components(NamedTuple):
    """Gaussians in the prior's normal scores, one to a row, with independent axes.

    Their shares sum to less than one. The widened prior has the rest, which bounds the weights:
    a defensive mixture (Hesterberg, 1995).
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
        share, mean, sd = self.components
        scores = np.ascontiguousarray(self.coordinates.scores(x).reshape(-1, self.dimension))
        peaks = np.log(share) - np.log(sd).sum(axis=1)
        rare, logs = np.empty(len(scores)), np.empty(len(peaks))
        _write_ratios(scores, peaks, np.ascontiguousarray(mean), 1 / sd.copy(), logs, rare)
        return -np.logaddexp(np.log1p(-share.sum()) - wide, rare.reshape(wide.shape))


@compiled
def _write_ratios(
    scores: Array, peaks: Array, mean: Array, inverse_sd: Array, logs: Array, ratios: Array
) -> None:
    """Write the log of the components' summed density over the standard normal one."""
    for n in range(len(scores)):
        highest, standard, total = -math.inf, 0.0, 0.0
        for k in range(len(peaks)):
            square = 0.0
            for axis in range(scores.shape[1]):
                square += ((scores[n, axis] - mean[k, axis]) * inverse_sd[k, axis]) ** 2
            logs[k] = peaks[k] - 0.5 * square
            highest = max(highest, logs[k])
        for k in range(len(peaks)):
            total += math.exp(logs[k] - highest)
        for axis in range(scores.shape[1]):
            standard += 0.5 * scores[n, axis] ** 2
        ratios[n] = highest + math.log(total) + standard
