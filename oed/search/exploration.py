"""The global search: screen on the Laplace guide, check the guide, and polish on the EIG."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize

from oed.arrays import Array
from oed.problem.definition import Problem
from oed.sampling.points import root_key
from oed.search.box import Box
from oed.search.climbing import FEW, ON_GUIDE, Climber
from oed.search.constraints import Check, Constraint
from oed.search.effort import Effort
from oed.search.feasibility import Feasibility
from oed.search.laplace import Laplace, stray
from oed.search.objective import Objective
from oed.search.screening import screen, settle, spread
from oed.search.trials import PEAKS, Trial, Trials, best, separate

#: Differential evolution pays for these numbers of variables, and runs this many generations.
_EVOLVED, _GENERATIONS = range(3, 9), 25

#: The guide is held against the EIG on its best designs, and on as many of the others.
_TESTED = 12

#: The search's samples are fitted to a better design at most this often.
_CALIBRATIONS = 3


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
        self,
        problem: Problem,
        box: Box,
        decode: Callable[[Array], Any],
        feasibility: Feasibility,
        effort: Effort,
    ) -> None:
        self._problem, self._box, self._decode = problem, box, decode
        self.feasibility, self._effort, self._run = feasibility, effort, effort.run
        self._on_eig = Climber(self._run.aim / 20, step=2e-3, iterations=12, central=True)
        self.eig = Trials(box, decode, feasibility, lambda design: self._objective(design), effort)
        self.guide: Trials | None = None
        self.screened: list[Array] = []
        self._lead = self.eig  # The trials that hold the best design so far.

    def under(self, constraint: Constraint) -> Exploration:
        """Return a new search of the same box, with one more constraint."""
        more = self.feasibility.adding(constraint)
        return Exploration(self._problem, copy.copy(self._box), self._decode, more, self._effort)

    def find_peaks(self, starts: Iterable[Array]) -> list[Array]:
        """Return the tops of the peaks that may be the highest, or raise `Infeasible`."""
        points = spread(self.eig, list(starts))
        first, run = self.eig.design(points[0]), self._run
        laplace = Laplace(self._problem, first, run.settings, run.team)
        self._lead = guide = replace(self.eig, criterion=laplace, tried=[])
        screen(guide, points)
        self.screened = [one.u for one in guide.feasible]
        self._calibrate(guide.ranked()[0].u)
        doubt = self._test(guide)
        if doubt is None:
            peaks = self._search_without()
        else:
            self.guide = guide
            self._find_symmetry(guide)
            peaks = self._search_with(guide, doubt)
        self._lead = self.eig
        close = peaks[0].merit - 3 * self._objective.tol
        return [one.u for one in separate(peaks, 0.02, PEAKS) if one.merit >= close]

    def settle(self, u: Array | None) -> tuple[Array, tuple[Check, ...]]:
        """Return `u`, or else the best point so far, with the checks that show it feasible."""
        if not self._lead.tried:
            raise KeyboardInterrupt  # Nothing else ends a search before its first trial.
        return settle(self._lead, best(self._lead.tried).u if u is None else u)

    def _calibrate(self, u: Array) -> None:
        """Begin anew on the EIG, with samples that suit the design at `u`."""
        settings = self._effort.settings(2)
        self._objective = Objective(self._problem, self.eig.design(u), settings, self._run.team)
        self._effort.charge(self._objective.cost)
        self.eig = replace(self.eig, tried=[])

    def _test(self, guide: Trials) -> float | None:
        """Return how far the guide may misplace a design, or None if it is not to be followed."""
        feasible = [one for one in guide.ranked() if not one.violation]
        rest = np.linspace(0, len(feasible) - 1, _TESTED).round().astype(int)
        tested = [feasible[index] for index in sorted({*range(len(feasible))[:_TESTED], *rest})]
        self.eig.stage = "testing the approximation"
        values = np.array([one.value for one in self.eig([one.u for one in tested])])
        return stray(np.array([one.value for one in tested]), values, self._objective.tol)

    def _find_symmetry(self, guide: Trials) -> None:
        guide.stage = "seeking symmetries"
        general = guide.feasible[len(guide.feasible) // 2]

        def unchanged(points: list[Array]) -> list[bool]:
            values = (one.merit for one in guide(points))
            return [math.isclose(value, general.value, rel_tol=1e-9) for value in values]

        self._box.groups = []
        self._box.find_groups(general.u, unchanged)

    def _search_with(self, guide: Trials, doubt: float) -> list[Trial]:
        tops = self._explore(guide, ON_GUIDE)
        if self.feasibility.is_estimated:
            self.feasibility.calibrate(self.eig.design(tops[0].u))
            guide.tried = []
            tops = _ranked(guide.apart(ON_GUIDE.polish, guide([one.u for one in tops])))
        near = [one.u for one in tops if one.merit >= tops[0].merit - 3 * doubt]
        points = [*(self._sorted(guide, u) for u in near), best(self.eig.tried).u]
        for remaining in reversed(range(_CALIBRATIONS)):
            self.eig.stage, self.eig.tried = "polishing", self._remeasured(self.eig)
            starts = separate(_ranked(self.eig(points)), 0.02, PEAKS)
            if self._is_resolved(starts[0]) or not remaining:
                break
            self._calibrate(starts[0].u)
        self._lead = self.eig
        close = [one for one in starts if one.merit >= starts[0].merit - 3 * self._objective.tol]
        if self._box.dimension >= _EVOLVED.stop:
            # The samples have their own tops, so the guide's stays among the finalists.
            top = self._on_eig.polish(self.eig, starts[0])
            return _ranked([*self.eig([self._sorted(guide, top.u)]), *close])
        return _ranked(self.eig.apart(self._on_eig.polish, close))

    def _search_without(self) -> list[Trial]:
        points = list(self.screened)
        # What misleads the guide also makes its best design dear to sample.
        if best(self.eig.tried) is not self.eig.tried[0]:
            self._calibrate(best(self.eig.tried).u)
        for remaining in reversed(range(_CALIBRATIONS)):
            self.eig.stage, known = "screening designs", {one.u.tobytes() for one in self.eig.tried}
            self._lead = self.eig if known else self._lead
            self.eig([u for u in points if u.tobytes() not in known])
            self._lead = self.eig
            if self._is_resolved(best(self.eig.tried)) or not remaining:
                peaks = self._explore(self.eig, self._on_eig)
                if self._is_resolved(peaks[0]) or not remaining:
                    break
            ranked = self.eig.ranked()
            points += [one.u for one in separate(ranked, 0.1, PEAKS)]
            self._calibrate(ranked[0].u)
        if self.feasibility.is_estimated:
            self.feasibility.calibrate(self.eig.design(peaks[0].u))
            self.eig.tried = self._remeasured(self.eig)
            peaks = _ranked(self.eig.apart(self._on_eig.polish, self.eig([one.u for one in peaks])))
        return peaks

    def _explore(self, trials: Trials, climber: Climber) -> list[Trial]:
        """Climb from the best points that stand apart, and return the tops, highest first."""
        box, trials.stage = self._box, "searching"
        # On the guide, exchanges find as much in less time, once there are enough variables.
        if box.dimension in _EVOLVED and (trials is self.eig or len(box.continuous) <= FEW):
            self._evolve(trials)
        radius = min(2.5 * len(trials.tried) ** (-1 / box.dimension), 0.25)
        ranked = [one for one in trials.ranked() if not one.violation]
        hills = separate([one._replace(u=box.sort(one.u)) for one in ranked], radius, PEAKS, True)
        trials.stage = "climbing"
        starts = trials([one.u for one in hills]) if box.groups else hills
        if climber is self._on_eig and box.dimension >= _EVOLVED.stop:
            return [climber.roam(trials, starts[0])]
        return _ranked(trials.apart(climber.roam, starts))

    def _evolve(self, trials: Trials) -> None:
        box = self._box
        population = [box.sort(one.u) for one in trials.ranked()[: max(4 * box.dimension, 20)]]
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
            seed=int(root_key(self._run.settings.seed, "evolution")[0]) % 2**32,
        )

    def _sorted(self, guide: Trials, u: Array) -> Array:
        """Return `u` with its exchangeable blocks in order, if that changes nothing there."""
        if np.array_equal(ordered := self._box.sort(u), u):
            return u
        one, other = guide([u, ordered])
        return ordered if math.isclose(one.merit, other.merit, rel_tol=1e-9) else u

    def _remeasured(self, trials: Trials) -> list[Trial]:
        """Return the scored trials, held against the present estimates of the constraints."""
        scored = [one for one in trials.tried if not math.isnan(one.value)]
        if not self.feasibility.is_estimated:
            return scored
        measured = trials.measure([one.u for one in scored])
        return [old._replace(excess=new.excess) for old, new in zip(scored, measured, strict=True)]

    def _is_resolved(self, trial: Trial) -> bool:
        """Samples that suit a weak design can be too few for a strong one, and flatten its peak."""
        return trial.bias <= 2 * self._objective.tol


def _ranked(trials: Iterable[Trial]) -> list[Trial]:
    return sorted(trials, key=lambda trial: -trial.merit)
