"""The refinement of h for a posterior, and the bound on its discretization error."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from oed.arrays import Array
from oed.errors import ResolutionLimit
from oed.inference import importance
from oed.inference.discrepancy import UNBOUNDED, Discrepancy, compare, regress
from oed.inference.importance import Draws
from oed.inference.location import Location, locate
from oed.inference.measurement import Measurement
from oed.inference.multistart import FoundModes, follow_modes
from oed.inference.target import Scores, Target
from oed.problem.definition import family_of, levels_of
from oed.problem.samples.mixture import GaussianMixture
from oed.refinement import DeclaredRates, Hierarchy, Remainder
from oed.run import Run
from oed.sampling.points import seeded_sobol

#: Levels whose tops are this many deviations apart are compared by their tops alone.
_FAR = 2.0

#: Points are drawn anew once the posterior has moved this much. Hellinger's distance says nothing
#: of a longer step.
MOVED = 0.5

#: A shift of this many deviations adds 2% to a parameter's root mean square error.
_SMALL_SHIFT = 0.2

#: Later steps may shrink this much faster than the last ones, but no bound counts on more than the
#: second ratio.
_SPEED_UP, _FASTEST = 1.25, 8.0

#: The weight of the shape in a step. As a norm it cannot cancel, so it sets the rate of all.
_LEAD = 1e3

#: The least change of a residual that could matter, and the points on which it is sought.
LEAST_CHANGE, _READ = 0.03, 16

#: Points on which levels are compared, where the coordinates are too many for a regression.
_COMPARED = 128


class PosteriorLevels(Hierarchy):
    """The posterior at ever finer levels. Its methods are collective.

    A shallow copy can be refined without changing the original.

    Attributes
    ----------
    target : Target
        The true likelihood at the finest level so far.
    """

    def __init__(self, measurements: Sequence[Measurement], scores: Scores, run: Run) -> None:
        problems, h = [one.problem for one in measurements], run.settings.h
        own = [levels_of(problem, h) for problem in problems]
        count = min((len(levels) for levels in own if levels[0]), default=1)
        super().__init__(count, DeclaredRates.of(*(family_of(problem, h) for problem in problems)))
        self._resolutions = [[one[0] and one[level] for one in own] for level in range(count)]
        self.depth = 1
        self.target = Target(measurements, scores, run, self._resolutions[0])
        self.location = Location.unknown(scores.dimension)
        self._goal, self._drawn = UNBOUNDED, list[Draws]()
        self._steps: list[Array] = []
        self._reads: dict[tuple[int, int], Array] = {}

    def find_posterior(self) -> None:
        """Find where the posterior lies on the level of `target`."""
        self.move(locate(self.target, is_final=self.law.is_exact))

    def points(self) -> Draws:
        """Return a few points of the posterior, with their true likelihood."""
        self._drawn = self._drawn or [importance.check_points(self.target, self.location.core)]
        return self._drawn[0]

    def move(self, location: Location) -> None:
        """Take a better idea of where the posterior lies, for which `points` must be drawn anew."""
        self.location, self._drawn = location, []

    def bound(self, goal: Discrepancy) -> tuple[Discrepancy, str | None]:
        """Refine towards the `goal`; return the error that is left, and why if it is larger."""
        if self.law.is_exact:
            return Discrepancy(), None
        self._goal = goal
        remainder = self.refine()
        error = self._unpack(remainder.bound)
        if error.share_of(goal) <= 1:
            return error, None
        fault = "is not fine enough" if math.isfinite(error.shape) else "shows no convergence yet"
        cause = f"the finest level of h {fault}; allow a finer h, or fix h"
        if self.depth < self.count:
            cause = (
                f"at h = {self.target.h:.4g} the means are good to {error.mean.max():.2g} "
                f"deviations and the log evidence to {error.evidence:.2g}, and at this rate not "
                "even the finest level of h would meet the tolerance; loosen tol, improve the "
                "coarsest mesh, or fix h"
            )
        return error, remainder.cause or cause

    def solve(self, level: int) -> None:
        """Add a level, and the step to it."""
        finer, location = self.target.at(self._resolutions[level]), self.location
        if limit := finer.limit(2 * importance.check_count(location.core)):
            raise ResolutionLimit(f"{limit.explain()}; raise it")
        step, drawn = UNBOUNDED, []
        if not location.adapted:
            location = Location(follow_modes(finer, location.modes))
            step = _between_tops(self.location.modes, location.modes)
        if not _FAR < step.shape < math.inf:
            coarse = self.points()
            drawn = [coarse._replace(log_likelihoods=finer.solve(coarse.z))]
            rough = compare(coarse, drawn[0].log_likelihoods)[0]
            step = regress(coarse, drawn[0].log_likelihoods, self.location.core, finer.scores) or (
                rough if rough.shape < MOVED else UNBOUNDED
            )
        if step.shape > MOVED:
            drawn, self._reads = [], {}
            location = locate(finer, location.modes) if location.adapted else location
        self.target, self.location, self._drawn = finer, location._replace(guide=None), drawn
        self._steps = [*self._steps, self._pack(step)]

    def judge(self) -> Remainder:
        """Return the bounds on all parts of a `Discrepancy`, side by side."""
        latest = itertools.takewhile(lambda one: np.isfinite(one).all(), self._steps[:-4:-1])
        steps = list(latest)[::-1]
        if not steps:
            return Remainder(0.0, math.inf)
        bound = self.law.bound(steps, self._pack(self._goal))
        if self.law.halves_error and len(steps) == 3 and np.all(np.isfinite(bound)):
            # Two ratios that both beat the promise confirm the lesser of them.
            order = math.log2(np.clip(self._ratios.min(), 2, _FASTEST))
            bound = np.minimum(bound, DeclaredRates(order).bound(steps))
        return Remainder(0.0, bound)

    def is_enough(self, remainder: Remainder) -> bool:
        """Whether the goal is met; or is out of reach, and the error left in the means is small."""
        error = self._unpack(remainder.bound)
        share = error.share_of(self._goal)
        if share <= 1 or len(self._steps) < 3 or error.mean.max() > _SMALL_SHIFT:
            return share <= 1
        return bool(share > (_SPEED_UP * self._ratios.max()) ** (self.count - self.depth))

    def read(self, level: int, count: int) -> Array:
        """Return the residuals at points about the posterior."""
        target = self.target.at(self._resolutions[level])
        if (level, count) not in self._reads:
            u = seeded_sobol(min(count, _READ), target.dimension + 1, 0, "read")
            z = importance.place(self.location.core, u)
            found = target.map(target.residuals, z) / LEAST_CHANGE
            self._reads = self._reads | {(level, count): found}
        return self._reads[level, count]

    @property
    def _ratios(self) -> Array:
        """By how much the last two steps have shrunk."""
        sizes = np.sum(self._steps[-3:], axis=1).clip(1e-10, 1e10)
        return sizes[:-1] / sizes[1:]

    def _pack(self, error: Discrepancy) -> Array:
        ones = np.ones(self.target.scores.prior.n_parameters)
        return np.hstack([_LEAD * error.shape, error.evidence, error.mean * ones, error.sd * ones])

    def _unpack(self, bound: Array | float) -> Discrepancy:
        shape, evidence, *moments = (bound + self._pack(Discrepancy())).tolist()
        return Discrepancy(shape / _LEAD, evidence, *np.reshape(moments, (2, -1)))


class ComparedLevels(PosteriorLevels):
    """Levels for the many coordinates of a process, compared by their weights on common points."""

    #: What `find_posterior` takes at the least, in Jacobians.
    jacobians = 1

    def place(self, proposal: GaussianMixture, u: Array) -> tuple[Array, Array]:
        """Return scores from uniform numbers, and their log density."""
        return (z := importance.place(proposal, u)), importance.log_density(proposal, z)

    def points(self) -> Draws:
        """Return a few points of the posterior, with their true likelihood."""
        if not self._drawn:
            seed = self.target.run.settings.seed
            u = seeded_sobol(_COMPARED, self.target.dimension + 1, seed, "check")
            z, log_density = self.place(importance.defended(self.location.core, False), u)
            self._drawn = [Draws(z, self.target.solve(z), log_density)]
        return self._drawn[0]

    def solve(self, level: int) -> None:
        """Add a level, and the step to it."""
        finer = self.target.at(self._resolutions[level])
        if limit := finer.limit(2 * (_COMPARED + self.jacobians * finer.dimension)):
            raise ResolutionLimit(f"{limit.explain()}; raise it")
        coarse = self.points()
        fine = coarse._replace(log_likelihoods=finer.solve(coarse.z))
        step, self.target, self._drawn = compare(coarse, fine.log_likelihoods)[0], finer, [fine]
        if step.shape > MOVED:
            step = UNBOUNDED
            self.find_posterior()
        self._steps = [*self._steps, self._pack(step)]


def _between_tops(coarse: FoundModes, fine: FoundModes) -> Discrepancy:
    """Return the step by Laplace's approximation, for the mode that moves least."""
    offsets = fine.laplace.mean - coarse.laplace.mean[0]
    distances = np.sum(offsets.T * np.linalg.solve(coarse.laplace.covariance[0], offsets.T), axis=0)
    return Discrepancy.of(math.sqrt(distances.min()), abs(fine.log_evidence - coarse.log_evidence))
