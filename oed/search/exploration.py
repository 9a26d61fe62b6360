"""The global search: screen on the Laplace guide, check the guide, and polish on the EIG."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize

from oed.arrays import Array, next_power_of_two
from oed.errors import InputError
from oed.problem.definition import Problem
from oed.sampling.points import root_key, sobol
from oed.search.box import Box
from oed.search.climbing import FEW, Climber
from oed.search.constraints import Check, Constraint, Infeasible
from oed.search.effort import Effort
from oed.search.feasibility import Feasibility, all_hold
from oed.search.laplace import Laplace, stray
from oed.search.objective import Objective
from oed.search.trials import Trial, Trials, best, separate

_PEAKS = 4

#: Differential evolution pays for these numbers of variables, and runs this many generations.
_EVOLVED, _GENERATIONS = range(3, 9), 25

#: The guide is held against the EIG on its best designs, and on as many of the others.
_TESTED = 12

#: Samples, and estimates of constraints, are fitted to a better design at most this often.
_CALIBRATIONS = 3

#: Points are drawn until enough are feasible, up to this many times as many as are wanted.
_OVERDRAW = 64

#: The guide is smooth, and cheap enough to be climbed to its very top.
_ON_GUIDE = Climber(noise=1e-4, step=1e-4, iterations=100, central=False)


class Exploration:
    """One search of a box. Collective.

    Attributes
    ----------
    eig : Trials
        All trials of the EIG on the search's samples. It exists once the screening has ended.
    guide : Trials or None
        Those of the Laplace approximation, if it was followed.
    screened : list of arrays
        Feasible points from all over the box.
    """

    eig: Trials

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
        self.guide: Trials | None = None
        self._lead: Trials | None = None
        self.screened: list[Array] = []

    @property
    def history(self) -> list[Trial]:
        """The feasible trials of the EIG."""
        return [one for one in self.eig.tried if not one.violation] if hasattr(self, "eig") else []

    def design(self, u: Array) -> Any:
        """Return the design at `u`, or None if there is none."""
        return self._decode(self._box.place(u))

    def under(self, constraint: Constraint) -> Exploration:
        """Return a new search of the same box, with one more constraint."""
        more = self.feasibility.adding(constraint)
        return Exploration(self._problem, copy.copy(self._box), self._decode, more, self._effort)

    def find_peaks(self, starts: Iterable[Array]) -> list[Array]:
        """Return the tops of the peaks that may be the highest, or raise `Infeasible`."""
        guide = self._screen(list(starts))
        self.screened = [one.u for one in guide.tried if not one.violation]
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
        return [one.u for one in separate(peaks, 0.02, _PEAKS) if one.merit >= close]

    def leader(self) -> Array:
        """Return the best point so far, of a search that was cut short."""
        if not (self._lead and self._lead.tried):
            raise KeyboardInterrupt  # A limit always leaves one trial.
        return best(self._lead.tried).u

    def settle(self, u: Array) -> tuple[Array, tuple[Check, ...]]:
        """Return `u`, or the nearest point at which all constraints are shown to hold.

        This is not part of the search, so it goes on after that has been stopped.
        """
        assert self._lead is not None
        unlimited = replace(self._run.settings, max_work=None, max_evaluations=None)
        free = Effort(replace(self._run, settings=unlimited))
        trials = replace(self._lead, effort=free, tried=[], stage="keeping to the constraints")
        others = [one.u for one in separate(self._lead.ranked(), 0.02, 64)]
        for _ in range(2 * _CALIBRATIONS):
            checks = self.feasibility.calibrate(design := trials.design(u))
            if all_hold(checks):
                return u, checks
            moved = _ON_GUIDE.repair(trials, trials([u])[0])
            if moved.violation or np.array_equal(moved.u, u):
                kept = (one for one in trials.measure(others) if not one.violation)
                moved = next((one for one in kept if not np.array_equal(one.u, u)), moved)
            if moved.violation:
                break
            u = moved.u
        raise Infeasible(design, checks)

    def _screen(self, starts: list[Array]) -> Trials:
        """Return the guide's trials all over the box, of which the best is feasible."""
        points = self._spread(starts)
        design = self.design(points[0])
        laplace = Laplace(self._problem, design, self._run.settings, self._run.team)
        self._lead = guide = Trials(
            self._box, self._decode, self.feasibility, laplace, self._effort, "screening designs"
        )
        self.feasibility.calibrate(design, closely=False)
        for _ in range(_CALIBRATIONS):
            guide(points)
            if sum(not one.violation for one in guide.tried) < _TESTED:
                guide.stage = "seeking feasible designs"
                misses = [one for one in guide.ranked() if 0 < one.violation < math.inf]
                guide.apart(_ON_GUIDE.repair, misses[:_TESTED])
            if best(guide.tried).violation:
                guide.apart(_ON_GUIDE.roam, separate(guide.ranked(), 0.1, _PEAKS))
            if not (nearest := best(guide.tried)).violation:
                return guide
            checks = self.feasibility.calibrate(design := guide.design(nearest.u))
            if not (self.feasibility.is_estimated and all_hold(checks)):
                break
            points, guide.tried = [nearest.u, *points], []
        raise Infeasible(design, checks)

    def _spread(self, starts: list[Array]) -> list[Array]:
        """Return points all over the box, without those that plainly break a constraint."""
        box = self._box
        count = next_power_of_two(max(128 * min(box.dimension, 2), 8 * box.dimension))
        key = root_key(self._run.settings.seed, "screen")
        drawn = sobol(key, 0, _OVERDRAW * count, box.dimension)[0]
        distinct = {u.tobytes(): u for u in map(box.snap, [*starts, *drawn])}
        kept, misses = list[Array](), list[Trial]()
        for u in distinct.values():
            if (design := self.design(u)) is not None:
                trial = Trial(u, excess=self.feasibility.excess(design, certain_only=True))
                if trial.violation:
                    misses.append(trial)
                else:
                    kept.append(u)
            # Misses that can be measured can be repaired, which is quicker than drawing on.
            if len(kept) == len(starts) + count or len(misses) == 8 * count:
                break
        if not (kept or misses):
            raise InputError(
                f"none of {len(distinct)} points within bounds is feasible; narrow them", "bounds"
            )
        return kept + [one.u for one in sorted(misses, key=lambda one: one.violation)[:_TESTED]]

    def _calibrate(self, u: Array) -> None:
        """Begin anew on the EIG, with samples that suit the design at `u`."""
        settings = self._effort.settings(2)
        self._objective = Objective(self._problem, self.design(u), settings, self._run.team)
        self._effort.charge(self._objective.cost)
        self.eig = Trials(self._box, self._decode, self.feasibility, self._objective, self._effort)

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
        feasible = [one for one in guide.tried if not one.violation]
        general = feasible[len(feasible) // 2]

        def unchanged(points: list[Array]) -> list[bool]:
            values = (one.merit for one in guide(points))
            return [math.isclose(value, general.value, rel_tol=1e-9) for value in values]

        self._box.groups = []
        self._box.find_groups(general.u, unchanged)

    def _search_with(self, guide: Trials, doubt: float) -> list[Trial]:
        tops = self._explore(guide, _ON_GUIDE)
        if self.feasibility.is_estimated:
            self.feasibility.calibrate(self.design(tops[0].u))
            guide.tried = []
            tops = _ranked(guide.apart(_ON_GUIDE.polish, guide([one.u for one in tops])))
        near = [one.u for one in tops if one.merit >= tops[0].merit - 3 * doubt]
        points = [*(self._sorted(guide, u) for u in near), best(self.eig.tried).u]
        for remaining in reversed(range(_CALIBRATIONS)):
            self.eig.stage, self.eig.tried = "polishing", self._remeasured(self.eig)
            starts = separate(_ranked(self.eig(points)), 0.02, _PEAKS)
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
            points += [one.u for one in separate(ranked, 0.1, _PEAKS)]
            self._calibrate(ranked[0].u)
        if self.feasibility.is_estimated:
            self.feasibility.calibrate(self.design(peaks[0].u))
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
        hills = separate([one._replace(u=box.sort(one.u)) for one in ranked], radius, _PEAKS, True)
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
