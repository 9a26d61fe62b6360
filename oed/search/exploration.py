"""The global search: screen on the Laplace guide, check the guide, and polish on the EIG."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize

from oed.arrays import Array, even_indices
from oed.sampling.points import root_key
from oed.search.box import Box
from oed.search.climbing import FEW, Climber, GuidedClimber, on_guide
from oed.search.comparison import choose_finalist
from oed.search.constraints import Check, Constraint
from oed.search.effort import Effort
from oed.search.feasibility import Feasibility
from oed.search.laplace import Guide, guide_error
from oed.search.objective import Objective
from oed.search.screening import initial_points, screen, settle
from oed.search.trials import PEAKS, Trial, Trials, best, ranked, separate

#: From this many variables on, only the best peak is climbed on the EIG.
_MANY = 9

#: Differential evolution pays for these numbers of variables, and runs this many generations.
_EVOLVED, _GENERATIONS = range(3, _MANY), 25

#: The guide is held against the EIG on its best designs, and on as many of the others: usually,
#: and if the model declares what its levels cost.
_TESTED = 12, 5

#: The search's samples are fitted to a better design at most this often.
_FITS = 3

#: A climb ends where a further step would gain less than this share of the tolerance.
_NOISE_SHARE = 0.05


class Exploration:
    """One search of a box. Collective.

    Attributes
    ----------
    eig : Trials
        All trials of the EIG on the search's samples.
    guide : Trials or None
        Those of the Laplace approximation, if it was followed.
    screened : list of arrays
        Feasible points from all over the box.
    """

    def __init__(
        self, box: Box, decode: Callable[[Array], Any], feasibility: Feasibility, effort: Effort
    ) -> None:
        self._box, self._feasibility, self._effort = box, feasibility, effort
        self._noise = _NOISE_SHARE * effort.run.aim
        self._objective = Objective(effort)
        self.eig = Trials(box, decode, feasibility, self._objective, effort)
        self.guide: Trials | None = None
        self.screened: list[Array] = []
        self._lead = self.eig  # The trials that hold the best design so far.

    def under(self, constraint: Constraint) -> Exploration:
        """Return a new search of the same box, with one more constraint."""
        more = self._feasibility.adding(constraint)
        return Exploration(copy.copy(self._box), self.eig.decode, more, self._effort)

    def find_winner(self, starts: list[Array]) -> tuple[Array, tuple[Check, ...]]:
        """Return the best point and the checks that show it feasible, or raise `Infeasible`."""
        points, winner = initial_points(self.eig, starts), None
        with self._effort.searching():
            peaks = self._find_peaks(points)
            winner = peaks[choose_finalist(list(map(self.eig.design, peaks)), self._effort)]
        if winner is None:
            winner = best(self._lead.tried).u if self._lead.tried else points[0]
        return settle(self._lead, winner)

    def _find_peaks(self, points: list[Array]) -> list[Array]:
        """Return the tops of the peaks that may be the highest."""
        laplace = Guide(self.eig.design(points[0]), self._effort)
        self._feasibility.follow(laplace)
        self._lead = guide = replace(self.eig, scorer=laplace, tried=[])
        screen(guide, points)
        self.screened = [one.u for one in guide.feasible]
        self._fit(best(guide.tried).u)
        error = self._test(guide)
        peaks = self._search_without() if error is None else self._search_with(guide, error)
        self._lead = self.eig
        return [one.u for one in self._contenders(peaks)]

    def _fit(self, u: Array) -> None:
        """Begin anew on the EIG, with samples that suit the design at `u`."""
        self._objective.fit(self.eig.design(u))
        self.eig = replace(self.eig, tried=[])

    def _contenders(self, trials: list[Trial]) -> list[Trial]:
        """Return the first few of these ranked trials that stand apart, and may be the best."""
        least = trials[0].merit - self._objective.margin
        return [one for one in separate(trials, 0.02, PEAKS) if one.merit >= least]

    def _test(self, guide: Trials) -> float | None:
        """Return the `guide_error` on its best designs and on some of the others."""
        feasible, count = ranked(guide.feasible), _TESTED[self._effort.has_costly_levels]
        rest = even_indices(len(feasible), count)
        tested = [feasible[index] for index in sorted({*range(len(feasible))[:count], *rest})]
        self.eig.stage = "testing the approximation"
        values = np.array([one.value for one in self.eig([one.u for one in tested])])
        return guide_error(np.array([one.value for one in tested]), values, self._objective.tol)

    def _find_symmetry(self, guide: Trials) -> None:
        guide.stage = "seeking symmetries"
        general = guide.feasible[len(guide.feasible) // 2]

        def unchanged(points: list[Array]) -> list[bool]:
            values = (one.merit for one in guide(points))
            return [math.isclose(value, general.value, rel_tol=1e-9) for value in values]

        self._box.groups = []
        self._box.find_groups(general.u, unchanged)

    def _search_with(self, guide: Trials, error: float) -> list[Trial]:
        """Find the peaks on the guide, and polish on the EIG those within its `error`."""
        self.guide = guide
        self._find_symmetry(guide)
        tops = self._explore(guide, on_guide(self._noise / 2))
        near = [one.u for one in tops if one.merit >= tops[0].merit - 3 * error]
        points = [*(self._sorted(guide, u) for u in near), best(self.eig.tried).u]
        for remaining in reversed(range(_FITS)):
            self.eig.stage = "polishing"
            starts = self._contenders(ranked(self.eig(points)))
            if starts[0].is_resolved or not remaining:
                break
            self._fit(starts[0].u)
        self._lead, climber = self.eig, GuidedClimber(self._noise, guide)
        if self._box.dimension < _MANY:
            return ranked(self.eig.map(climber.polish, starts))
        # The samples have their own tops, so the guide's stays among the finalists.
        top = climber.polish(self.eig, starts[0])
        return ranked([*self.eig([self._sorted(guide, top.u)]), *starts])

    def _search_without(self) -> list[Trial]:
        """Screen and climb on the EIG itself, with new samples wherever a peak needs more."""
        points = list(self.screened)
        climber = Climber(self._noise, step=2e-3, iterations=12, central=True)
        # What misleads the guide also makes its best design costly to sample.
        if best(self.eig.tried) is not self.eig.tried[0]:
            self._fit(best(self.eig.tried).u)
        for remaining in reversed(range(_FITS)):
            self.eig.stage, known = "screening designs", {one.u.tobytes() for one in self.eig.tried}
            self._lead = self.eig if known else self._lead
            self.eig([u for u in points if u.tobytes() not in known])
            self._lead = self.eig
            if best(self.eig.tried).is_resolved or not remaining:
                peaks = self._explore(self.eig, climber)
                if peaks[0].is_resolved or not remaining:
                    break
            points += [one.u for one in separate(ranked(self.eig.tried), 0.1, PEAKS)]
            self._fit(best(self.eig.tried).u)
        return peaks

    def _explore(self, trials: Trials, climber: Climber) -> list[Trial]:
        """Climb from the best points that stand apart, and return the tops, highest first."""
        box, trials.stage = self._box, "searching"
        # On the guide, exchanges find as much in less time, once there are enough variables.
        if box.dimension in _EVOLVED and (trials is self.eig or len(box.continuous) <= FEW):
            self._evolve(trials)
        feasible = [one._replace(u=box.sort(one.u)) for one in ranked(trials.feasible)]
        hills = trials.peaks(feasible)
        trials.stage = "climbing"
        starts = trials([one.u for one in hills]) if box.groups else hills
        if trials is self.eig and box.dimension >= _MANY:
            tops = [climber.local_search(trials, starts[0])]
        else:
            tops = ranked(trials.map(climber.local_search, starts))
        if not self._feasibility.is_estimated:
            return tops
        # The estimates of the constraints were made for another design, so the tops move.
        self._feasibility.calibrate(trials.design(tops[0].u))
        scored = [one for one in self.eig.tried if not math.isnan(one.value)]
        again = zip(scored, self.eig.measure([one.u for one in scored]), strict=True)
        trials.tried = list(tops)
        self.eig.tried = [old._replace(excess=new.excess) for old, new in again]
        return ranked(trials.map(climber.polish, trials([one.u for one in tops])))

    def _evolve(self, trials: Trials) -> None:
        """Add the trials of differential evolution (Storn and Price, 1997)."""
        box = self._box
        population = [box.sort(one.u) for one in ranked(trials.tried)[: max(4 * box.dimension, 20)]]
        if len(population) < 5:
            return
        scipy.optimize.differential_evolution(
            lambda columns: -np.array([one.merit for one in trials(list(columns.T))]),
            [(0, 1)] * box.dimension,
            init=np.array(population),
            maxiter=_GENERATIONS,
            tol=0,
            atol=self._objective.tol / 10,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=int(root_key(self._effort.run.settings.seed, "evolution")[0]) % 2**32,
        )

    def _sorted(self, guide: Trials, u: Array) -> Array:
        """Return `u` with its exchangeable blocks in order, if that changes nothing there."""
        if np.array_equal(ordered := self._box.sort(u), u):
            return u
        one, other = guide([u, ordered])
        return ordered if math.isclose(one.merit, other.merit, rel_tol=1e-9) else u
