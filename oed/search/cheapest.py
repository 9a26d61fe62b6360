"""Searches of a box that need no EIG: for the least cost, and for the best precision."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.run import Run
from oed.search.climbing import ON_GUIDE
from oed.search.constraints import Check, Constraint, Infeasible
from oed.search.exploration import Exploration
from oed.search.feasibility import all_hold
from oed.search.front import cheapness
from oed.search.laplace import Guide
from oed.search.objective import Score
from oed.search.screening import initial_points, screen, settle
from oed.search.trials import Trials, best, ranked, separate

#: The estimates of the constraints are made anew for the winner at most this often.
_CALIBRATIONS = 4

#: Designs of one cost are alternatives if they lie this far apart, in sides of the cube.
_APART = 0.05


@dataclass
class _Scorer:
    """A function of the design as a `Scorer`."""

    function: Callable[[Any], float]
    run: Run

    def __call__(self, design: Any, run: Run) -> Score:
        return Score(self.function(design))


def find_cheapest(
    search: Exploration, cost: Callable[[Any], float], starts: list[Array]
) -> tuple[Trials, Array, tuple[Check, ...]]:
    """Return the trials of the cost, the cheapest point, and the checks that show it feasible.

    Of designs that cost the same, as when only sensors are paid for, the EIG decides. Collective.
    """
    points, effort = initial_points(search.eig, starts), search.eig.effort
    merit = cheapness(cost(search.eig.design(u)) for u in points)
    scorer = _Scorer(lambda design: merit(cost(design)), effort.run)
    trials = replace(search.eig, scorer=scorer, box=copy.copy(search.eig.box), tried=[])
    u, checks, seen = _descend(trials, points)
    least = cost(trials.design(u))
    tied = [one for one in seen if math.isclose(cost(trials.design(one)), least, rel_tol=1e-12)]
    if not effort.cause and any(abs(one - u).max() > _APART for one in tied):
        with suppress(Infeasible):
            u, more = search.under(Constraint(cost, at_most=least, name="cost")).find_winner([u])
            checks = more[:-1]
    return trials, u, checks


def find_most_precise(search: Exploration, miss: Infeasible, starts: list[Array]) -> Array:
    """Return a feasible point after all, or raise `Infeasible` with the best that can be reached.

    That keeps to all other constraints, and misses its worst precision by the least factor.
    """
    feasibility = search.eig.feasibility
    if not (precisions := feasibility.precisions) or search.eig.effort.cause:
        raise miss
    limits, merit = precisions.limits, cheapness([1.0])
    scorer = _Scorer(
        lambda design: merit(np.nan_to_num(precisions.estimate(design) / limits, nan=1e9).max()),
        search.eig.effort.run,
    )
    others = feasibility.keeping(lambda evaluator: evaluator is not precisions)
    trials = replace(search.eig, scorer=scorer, feasibility=others, tried=[])
    u, *_ = _descend(trials, initial_points(trials, starts))
    if not all_hold(checks := feasibility.calibrate(trials.design(u))):
        raise Infeasible(trials.design(u), checks)
    return u


def _descend(trials: Trials, points: list[Array]) -> tuple[Array, tuple[Check, ...], list[Array]]:
    """Return the best point, its checks, and the points that seemed feasible on the way."""
    effort, feasibility = trials.effort, trials.feasibility
    tops, seen = [], list[Array]()
    with effort.searching():
        if feasibility.precisions:
            feasibility.follow(Guide(trials.design(points[0]), effort))
        screen(trials, points)
        trials.stage = "climbing"
        hills = trials.peaks(ranked(trials.feasible))
        tops = ranked(trials.map(ON_GUIDE.local_search, hills))
        seen = [one.u for one in trials.feasible]
        for _ in range(_CALIBRATIONS):
            winner, checks = tops[0], feasibility.calibrate(trials.design(tops[0].u))
            if feasibility.is_estimated:
                trials.stage, trials.tried = "polishing", []
                starts = trials([one.u for one in separate(tops, _APART, 2)])
                tops = ranked(trials.map(ON_GUIDE.polish, starts))
                tops = [ON_GUIDE.local_search(trials, tops[0])] if tops[0].violation else tops
            if all_hold(checks) and tops[0].merit <= winner.merit + effort.run.aim / 2:
                return winner.u, checks, seen
    u = best([*tops[:1], *trials.tried]).u if tops or trials.tried else points[0]
    return *settle(trials, u), seen
