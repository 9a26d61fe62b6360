"""Importance sampling from Gaussians at the posterior's modes: the scheme for small noise."""

from __future__ import annotations

import numpy as np

from oed.arrays import Array
from oed.nested.loop import Tile
from oed.posterior import mixture
from oed.schemes.evidence import Outer
from oed.schemes.importance import ImportanceSampling


class Laplace(ImportanceSampling):
    """Inner points from a defensive mixture of Laplace approximations, after Beck et al. (2018)."""

    name = "Laplace importance sampling"

    def fit(self, outer: Outer, owner: Array, starts: Array) -> mixture.Mixtures:
        summits = self.posteriors(outer).climb(owner, starts)
        breaks = self.response.prior.breaks
        if own := {axis - self.given: breaks[axis] for axis in breaks if axis >= self.given}:
            summits = summits.within_cells(own, self.free.bound)
        return mixture.build_mixtures(summits.gaussians(), len(outer.x))

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        """Return draws from the mixtures; the first Sobol' coordinate picks the component."""
        u = np.ascontiguousarray(
            self.unit_points(tile, outer, start, stop, self.free.dimension + 1)
        )
        x = self.free.sample(u[..., 1:])
        mixture.draw(outer.proposals, self.free.bound, u, x)
        return x, self.log_weight(outer, x)

    def log_weight(self, outer: Outer, x: Array) -> Array:
        log_prior = self.free.log_shape(x) + self.free.log_peak
        points = np.ascontiguousarray(x)
        ratio = mixture.density(outer.proposals, self.free.bound, points, log_prior)
        return -np.log(ratio + mixture.PRIOR_SHARE)
