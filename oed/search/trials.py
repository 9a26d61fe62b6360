"""Designs of a box under one criterion, with a record of all that were tried."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, ModelError
from oed.run import EvaluationLimit, Run
from oed.search.box import Box
from oed.search.constraints import ROUNDING
from oed.search.effort import Effort, Stopped
from oed.search.feasibility import Feasibility
from oed.search.objective import Scorer

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: The most peaks that a search climbs.
PEAKS = 4

#: The merit of the best infeasible design, below that of any feasible one.
_INFEASIBLE = -1.0

#: What trying a design counts for, apart from its model: about 0.1 ms.
_OVERHEAD = 100_000


class Trial(NamedTuple):
    """One point of the unit cube.

    Attributes
    ----------
    value : float
        NaN if it was not scored, as an infeasible design seldom is.
    excess : list of arrays, or None
        How far it is past each constraint. None where the point stands for no design.
    """

    u: Array
    value: float = math.nan
    is_resolved: bool = True
    excess: list[Array] | None = None

    @property
    def violation(self) -> float:
        """The sum of all excesses, which is 0 for a feasible design."""
        return math.inf if self.excess is None else violation(self.excess)

    @property
    def merit(self) -> float:
        """Orders feasible designs by their value, and after them the others by their violation."""
        violation = min(self.violation, 1e12)
        return _INFEASIBLE - violation if violation else self.value


@dataclass
class Trials:
    """Scores points by `scorer`. All methods are collective over the team of `effort`."""

    box: Box
    decode: Callable[[Array], Any]
    feasibility: Feasibility
    scorer: Scorer
    effort: Effort
    stage: str = "searching"
    tried: list[Trial] = field(default_factory=list)

    @property
    def feasible(self) -> list[Trial]:
        """The trials so far that keep to all constraints."""
        return [trial for trial in self.tried if not trial.violation]

    def peaks(self, trials: list[Trial]) -> list[Trial]:
        """Return the first local maxima among ranked `trials`, at the spacing of those tried."""
        radius = min(2.5 * len(self.tried) ** (-1 / self.box.dimension), 0.25)
        return separate(trials, radius, PEAKS, local_maxima=True)

    def design(self, u: Array) -> Any:
        """Return the design at `u`, or None if there is none."""
        return self.decode(self.box.place(u))

    def __call__(self, points: Sequence[Array], beyond: bool = False) -> list[Trial]:
        """Try the points. With `beyond`, infeasible ones are scored too, if the model can."""
        first = len(self.tried)

        def attempt(u: Array, run: Run) -> Trial:
            return self._offer(self._try(beyond, u, run))  # The other ranks' come after the map.

        for trial in self.effort.map(self.stage, attempt, points, self.scorer.run):
            self.tried.append(self._offer(trial))  # The map may stop midway.
        return self.tried[first:]

    def measure(self, points: Sequence[Array]) -> list[Trial]:
        """Return the points' excesses alone, and keep no record."""
        found = self.effort.map(self.stage, self._locate, points, self.effort.run)
        return [trial for trial, _ in found]

    def map(self, method: Callable[[Trials, _Item], _Result], items: list[_Item]) -> list[_Result]:
        """Return `method` of each item, run on one rank with its share of what is left."""

        def run(index: int) -> tuple[_Result | Stopped, list[Trial], Array]:
            own = replace(self, effort=self.effort.share(len(items)), tried=[])
            try:
                result: _Result | Stopped = method(own, items[index])
            except Stopped as stop:
                result = stop
            return result, own.tried, own.effort.spent

        report = self.effort.run.reporter(self.stage, 0, len(items))
        results = []
        for result, tried, spent in self.effort.run.team.map(run, range(len(items)), report):
            results.append(result)
            self.tried += map(self._offer, tried)
            self.effort.spent += spent
        if stop := next((one for one in results if isinstance(one, Stopped)), None):
            raise stop
        return cast(list[_Result], results)

    def _offer(self, trial: Trial) -> Trial:
        if self.effort.callback and not trial.violation:
            criterion = id(self.scorer), self.feasibility.calibrations
            self.effort.offer(functools.partial(self.design, trial.u), trial.value, criterion)
        return trial

    def _locate(self, u: Array, run: Run) -> tuple[Trial, Any]:
        run.charge(_OVERHEAD)
        design = self.design(u := self.box.snap(u))
        return Trial(u, excess=None if design is None else self.feasibility.excess(design)), design

    def _try(self, beyond: bool, u: Array, run: Run) -> Trial:
        trial, design = self._locate(u, run)
        if design is None or (trial.violation and not beyond):
            return trial
        try:
            return Trial(trial.u, *self.scorer(design, run), trial.excess)
        except (ModelError, InputError) as error:
            # A constraint may be there because the model fails.
            if not trial.violation or isinstance(error, EvaluationLimit):
                raise
            return trial


def violation(excess: list[Array]) -> float:
    """Return the sum of what is past the limits, which is 0 for a feasible design."""
    return float(sum(part[part > ROUNDING].sum() for part in excess))


def ranked(trials: Iterable[Trial]) -> list[Trial]:
    """Return the trials, best first."""
    return sorted(trials, key=lambda trial: -trial.merit)


def best(trials: Sequence[Trial]) -> Trial:
    """Return the first of the trials with the highest merit."""
    return max(trials, key=lambda trial: trial.merit)


def separate(
    trials: list[Trial], radius: float, count: int, local_maxima: bool = False
) -> list[Trial]:
    """Return the first `count` trials that are further than `radius` from those already chosen.

    `local_maxima` must be that far from all earlier trials, chosen or not.
    """
    points = np.array([trial.u for trial in trials])
    chosen: list[int] = []
    for index, u in enumerate(points):
        rivals = points[:index] if local_maxima else points[chosen]
        if abs(rivals - u).max(axis=1).min(initial=math.inf) > radius:
            chosen.append(index)
        if len(chosen) == count:
            break
    return [trials[index] for index in chosen]
