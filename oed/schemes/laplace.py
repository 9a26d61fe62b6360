"""Importance sampling from Gaussians at the posterior's modes: the scheme for small noise."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.nested.loop import Tile
from oed.posterior import mixture
from oed.schemes.evidence import Outer
from oed.schemes.importance import ImportanceSampling

#: The moves of `_imbalance` change the log density by about this much.
_MOVE = 0.3


class Laplace(ImportanceSampling):
    """Inner points from a defensive mixture of Laplace approximations, after Beck et al. (2018)."""

    name = "Laplace importance sampling"

    def fit(self, outer: Outer, owner: Array, starts: Array) -> mixture.Mixtures:
        summits = self.posteriors(outer).climb(owner, starts)
        breaks = self.response.prior.breaks
        if own := {axis - self.given: breaks[axis] for axis in breaks if axis >= self.given}:
            summits = summits.within_cells(own, self.free.bound)
        return mixture.build_mixtures(summits.gaussians(), len(outer.x))

    def draw_outer(self, tile: Tile) -> Outer:
        """Add control variates for a likelihood that no linear Gaussian model comes near."""
        outer, likelihood = super().draw_outer(tile), self.response.likelihood
        if likelihood.is_gaussian or likelihood.cut < math.inf:
            return outer
        return outer._replace(variates=(outer.control + 0 * outer.own, self._imbalance(outer)))

    def controls(self, tile: Tile, outer: Outer) -> list[Array]:
        return [*super().controls(tile, outer), *(outer.weight * one for one in outer.variates)]

    def _imbalance(self, outer: Outer) -> Array:
        """Return a term with mean zero that grows as the own theta's posterior density falls.

        That theta is a draw from the posterior. So by detailed balance, Barker's (1965) rule takes
        a move towards the mode as often as the inverse move, however rough the density is.
        """
        free, fitted, x = self.free, outer.proposals, outer.x[:, None, self.given :]
        mode = fitted.mean[fitted.first[:-1], None].clip(-free.bound, free.bound)
        steps = np.array([-1, 1]) * _MOVE / math.sqrt(2 * free.dimension)
        moved = mode + np.exp(steps)[:, None] * (x - mode)
        is_inside = (abs(moved) < free.bound).all(axis=2)
        moved = np.where(is_inside[..., None], moved, x)
        odds = self.log_likelihood(outer, moved) + free.log_shape(moved) - free.log_shape(x)
        inwards, outwards = (special.expit(odds + free.dimension * steps) * is_inside).T
        return (inwards - outwards) / _MOVE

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
