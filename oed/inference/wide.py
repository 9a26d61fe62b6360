"""The posterior of a process that the model is not linear in, sampled on the model itself.

No polynomial follows hundreds of coordinates, and each step of a climb takes as many solves. So
there are only two climbs, on the coarsest level. Laplace's approximation at their end guides
importance sampling, whose weights correct it (Schillings, Sprungk and Wacker, 2020).
"""

from __future__ import annotations

import numpy as np

from oed.arrays import Array
from oed.inference import importance
from oed.inference.discrepancy import Discrepancy
from oed.inference.importance import Draws
from oed.inference.levels import ComparedLevels
from oed.inference.location import Location
from oed.inference.multistart import follow_modes
from oed.inference.transport import Transported
from oed.problem.samples.mixture import GaussianMixture
from oed.refinement import Remainder

#: Once the truncation has spent the goal, the levels may leave this many times as much. Each
#: further one makes all draws cost several times more.
_BESIDE_FLOOR = 3.0


class WidePosteriorLevels(ComparedLevels):
    """Levels whose `target` is the last but one. The last, far costlier, only bounds its error."""

    def find_posterior(self) -> None:
        """Climb from the known top, or else from a draw of the prior and its mirror image."""
        target, modes = self.target, self.location.modes
        if not modes.starts:
            start = np.random.default_rng(0).normal(size=target.dimension) / 2
            modes = modes._replace(summits=np.array([start, -start]), complete=True, starts=2)
        modes = follow_modes(target, modes)
        modes = modes._replace(complete=modes.complete and len(modes.laplace.share) == 1)
        self.move(Location(modes))

    def solve(self, level: int) -> None:
        """Add a level, and the step to it."""
        sampled = self.target
        self.target = before = sampled.at(self._resolutions[level - 1])
        try:
            super().solve(level)
            sampled = before
        finally:
            self.target = sampled

    def judge(self) -> Remainder:
        """Return the last step, and the bound on all after it."""
        rest = super().judge()
        return rest._replace(bound=rest.bound + self._steps[-1])


class Wide(Transported):
    """A posterior without a surrogate. The truncation's error `floor` remains on every level."""

    first_draws = 64

    def __init__(self, levels: WidePosteriorLevels, floor: Discrepancy) -> None:
        super().__init__(levels)
        self._floor = floor

    def draw(self, proposal: GaussianMixture, u: Array) -> Draws:
        """Return antithetic draws: the moments are nearly linear in them."""
        return importance.draw(self.likelihood, proposal, importance.mirrored(u, 1))

    def sampling_goals(self, goals: Array, spent: Array) -> Array:
        """Aim no lower than half the other errors, since each draw is a solve."""
        return np.where(np.isfinite(spent), np.maximum(goals, spent / 2), 1.0)

    def _refine(self, goal: Discrepancy) -> None:
        if self._floor.share_of(goal) > 1:
            goal = goal.at_least(self._floor.scaled(_BESIDE_FLOOR))
        super()._refine(goal)

    def _fit(self, goal: Discrepancy) -> None:
        """Fit nothing."""
