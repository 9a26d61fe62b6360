"""Importance sampling along thin, curved posteriors, which no Gaussian fits."""

from __future__ import annotations

import math

import numpy as np

from oed.arrays import Array
from oed.nested.loop import Tile
from oed.posterior import ridges
from oed.posterior.modes import Posteriors
from oed.problem.prior import Coordinates
from oed.run import Cost
from oed.schemes.evidence import Outer
from oed.schemes.importance import ImportanceSampling

#: Evaluations that it takes to find the ridge from one draw, per direction solved for.
_SOLVE_EVALUATIONS = 3

#: The log weight at which one of the first 16 points stands for all of the prior's mass.
_WHOLE_PRIOR = math.log(16)


class Ridge(ImportanceSampling):
    """Inner points whose wide directions are drawn, and whose thin ones are then solved for.

    It works in the prior's normal scores, which can be rotated freely and have no boundary.
    """

    name = "ridge importance sampling"
    first_inner = 16
    tile_work = 2**27  # A few slow solves hold up a whole tile, however small it is.

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort, with a solve for each inner point."""
        thin = min(self.free.dimension - 1, self.response.width)
        return super().cost(n_outer, n_inner * _SOLVE_EVALUATIONS * (thin + 1))

    def fit(self, outer: Outer, owner: Array, starts: Array) -> ridges.Ridges:
        return ridges.find(self._in_scores(outer), owner, self.free.scores(starts))

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        """Return draws along the ridges; the last Sobol' coordinate picks the ridge."""
        u = self.unit_points(tile, outer, start, stop, self.free.dimension + 1)
        scores, log_weight = ridges.draw(outer.proposals, self._in_scores(outer), u)
        return self.free.from_scores(scores), log_weight

    def log_weight(self, outer: Outer, x: Array) -> Array:
        return ridges.log_weight(outer.proposals, self._in_scores(outer), self.free.scores(x))

    def aim(self, tile: Tile, outer: Outer) -> Outer:
        """Fit the ridges. An own theta counts for no more than the whole prior would."""
        outer = super().aim(tile, outer)
        return outer._replace(own_weight=np.minimum(outer.own_weight, _WHOLE_PRIOR))

    def _in_scores(self, outer: Outer) -> Posteriors:
        posteriors = self.posteriors(outer)
        return posteriors._replace(
            signals=lambda owner, z: posteriors.signals(owner, self.free.from_scores(z)),
            free=Coordinates(np.ones(self.free.dimension, bool), ridges.FARTHEST),
        )
