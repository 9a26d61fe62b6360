"""One pilot for several tolerances and both of the paper's methods: plans, seconds and limits.

Plans rest on counted work alone. The clock gives the seconds and the timed gamma, and nothing else.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from oed.agreement import require_one_problem
from oed.errors import InputError
from oed.information.convergence import TIMED_SOLVES, time_solve
from oed.information.planning import Planner, pilot_settings
from oed.information.resolutions import SLOWEST_RATE
from oed.information.setup import choose_family, set_up
from oed.nested.allocation import Plan, work_exponent
from oed.nested.loop import Tile
from oed.nested.pilot import Pilot, PilotSizes, pilot_cost
from oed.parallel import Team
from oed.problem.definition import Problem, is_expensive
from oed.rates import fit_rate
from oed.run import Cost, EvaluationLimit, Limit, Progress

#: The curves reach this far beyond the loosest and the tightest tolerance, in these steps.
_LOOSER, _TIGHTER, _STEPS_PER_DECADE = 3, 100, 4

#: The pilot of the method that is only compared with: its rates are known, or its run is not meant.
_SMALLER = {"dlmc": PilotSizes((128, 256, 128), (256, 4, 1024)), "rdlqmc": PilotSizes()}

#: Each pilot takes at most this share of the limits.
_SHARE_OF_LIMITS = 1 / 3

#: Times below this many seconds are mostly overhead and noise.
_MEASURABLE = 0.1

#: Levels whose solves are timed.
_TIMED_LEVELS = 3


class Forecast(NamedTuple):
    """A plan, the seconds of its run on one core, and the limit that it would pass, if any."""

    method: str
    tol: float
    plan: Plan
    seconds: float
    limit: Limit | None


class Outlook(NamedTuple):
    """All that one pilot tells. Each dict is by method.

    Attributes
    ----------
    gamma, work_gamma : float or None
        The timed cost rate of a solve, and the counted one that the plans use.
    curves : dict
        The plans over a wide range of tolerances, as if the model had every h.
    exponents : dict
        The growth of the work in 1 / tol; None if h is free and eta is not known.
    """

    pilots: dict[str, Pilot]
    eta: float | None
    gamma: float | None
    work_gamma: float | None
    forecasts: list[Forecast]
    curves: dict[str, dict[float, Plan]]
    exponents: dict[str, float | None]


def forecast(
    problem: Problem,
    design: Any,
    tolerances: Sequence[float],
    *,
    eta: float | None = None,
    gamma: float | None = None,
    levels: int | None = None,
    is_saved: bool = False,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Outlook:
    """Plan both methods for each tolerance. Collective.

    Parameters
    ----------
    eta, gamma : float, optional
        The rate of a refinement study, and a counted cost rate.
    levels : int, optional
        How many are solved, if not as many as usual.
    is_saved : bool
        Whether the runs will be given this pilot. If not, each has to repeat it.
    """
    settings = pilot_settings(options | {"tol": min(tolerances)})
    with Team(comm) as team:
        require_one_problem(team, problem, design, settings, tolerances=tolerances, eta=eta)
        experiment = set_up(problem, design, settings, team, progress)
        # These are counted first, so that a stated limit leaves room for them.
        experiment.run.count(TIMED_SOLVES * _TIMED_LEVELS)
        planner = Planner.for_pilot(experiment, gamma, levels)
        planner.eta = planner.eta if eta is None else eta
        planner.require_reach(min(tolerances))
        costs = _Costs(planner, choose_family(problem, faster=False), is_saved)
        pilots = {
            method: costs.measure(PilotSizes() if method == settings.method else sizes, method)
            for method, sizes in sorted(_SMALLER.items(), reverse=True)
        }
        forecasts = [
            costs.forecast(method, tol, planner.plan(measured, tol))
            for method, measured in pilots.items()
            for tol in sorted(set(tolerances), reverse=True)
        ]
        curves = {method: _curve(planner, one, tolerances) for method, one in pilots.items()}
    exponents = {method: _exponent(planner, one) for method, one in pilots.items()}
    counted = planner.gamma if planner.levels else None
    return Outlook(pilots, planner.eta, costs.gamma, counted, forecasts, curves, exponents)


def _curve(planner: Planner, measured: Pilot, asked: Sequence[float]) -> dict[float, Plan]:
    first, last = (_STEPS_PER_DECADE * math.log10(x) for x in (max(asked) * _LOOSER, min(asked)))
    steps = np.arange(math.ceil(first), last - _STEPS_PER_DECADE * math.log10(_TIGHTER), -1)
    plans = {}
    for tol in (10.0 ** (steps / _STEPS_PER_DECADE)).tolist():
        with contextlib.suppress(InputError):
            plans[tol] = planner.plan(measured, tol, at_any_h=True)
    return plans


def _exponent(planner: Planner, measured: Pilot) -> float | None:
    sampling = work_exponent(measured.beta, measured.delta)
    if not planner.levels:
        return sampling
    eta = planner.eta or 0.0
    return sampling + planner.gamma / eta if eta >= SLOWEST_RATE else None


class _Costs:
    """What a run takes, counted and timed: its levels, its own pilot, and its samples.

    Attributes
    ----------
    gamma : float or None
        The timed rate of one solve, if there are levels.
    """

    def __init__(self, planner: Planner, unstored: Problem, is_saved: bool) -> None:
        self._planner, self._run, self._is_saved = planner, planner.run, is_saved
        self._prepared = self._run.spent(), self._run.seconds_again()
        self._is_expensive = is_expensive(unstored)
        self._pilots: dict[str, tuple[Cost, float]] = {}
        self._timed: dict[tuple[Any, ...], float] = {}
        experiment = replace(planner.response().experiment, problem=unstored)
        h: list[Any] = [level.h for level in planner.levels[-_TIMED_LEVELS:]]
        h = h or [self._run.settings.h]
        solves = self._run.map("timing", lambda one: time_solve(experiment, one), h)
        self._solves: dict[float | None, float] = dict(zip(h, solves, strict=True))
        self.gamma = -fit_rate(h, solves).rate if len(h) > 1 else None

    def measure(self, sizes: PilotSizes, method: str) -> Pilot:
        """Run a pilot of these sizes, or smaller ones if the limits ask for that."""
        run, loop, asked = self._run, self._planner.loop(method), sizes
        while limit := run.limit_passed_by(pilot_cost(loop, sizes).times(1 / _SHARE_OF_LIMITS)):
            if not (smaller := sizes.halved()):
                raise InputError(f"even the smallest pilot would pass {limit}; raise it", limit.key)
            sizes = smaller
        start, measured = time.perf_counter(), self._planner.measure(method, sizes)
        # A run's own pilot has the default sizes.
        own = pilot_cost(loop, PilotSizes())
        seconds = (time.perf_counter() - start) * run.team.size
        self._pilots[method] = own, seconds * own.work / pilot_cost(loop, sizes).work
        if sizes == asked:
            return measured
        note = f"the limits cut the pilot to the sizes {tuple(sizes)}, so its laws are rough"
        return replace(measured, notes=(*measured.notes, note))

    def forecast(self, method: str, tol: float, plan: Plan) -> Forecast:
        """Return the plan with what its run would take."""
        cost, seconds = self._preparation(tol)
        own, own_seconds = self._pilots[method]
        sampling = self._planner.loop(method, plan.h).cost(plan.n_outer, plan.n_inner)
        if not self._is_saved:
            cost, seconds = cost.plus(own), seconds + own_seconds
        seconds += plan.replicates * plan.n_outer * (plan.n_inner + 1) * self._point(method, plan)
        limit = self._run.limit_passed_by(sampling, cost)
        return Forecast(method, tol, plan, self._run.team.on_root(lambda: seconds), limit)

    def _preparation(self, tol: float) -> tuple[Cost, float]:
        """Return what the levels and their surrogates take."""
        solved, levels = self._planner.levels, self._planner.levels_for(tol)
        cost, seconds = (levels[-1].cost, levels[-1].seconds) if levels else self._prepared
        for halvings, level in enumerate(levels[len(solved) :], start=1):
            earlier, before, last = solved[-3:]
            step = last.cost.minus(before.cost)
            # A level may take more than its solves, as when it builds a reduced basis.
            took, prior = last.seconds - before.seconds, before.seconds - earlier.seconds
            growth = max(took / max(prior, _MEASURABLE), 1)
            cost = cost.plus(step)
            seconds += max(took * growth**halvings, step.evaluations * self._solve(level.h))
        return cost, seconds

    def _solve(self, h: float | None) -> float:
        """Return the seconds of one solve: as timed, or from the nearest level by gamma."""
        if h is None or h in self._solves:
            return self._solves[h]
        near = min(self._solves, key=lambda one: abs(math.log((one or h) / h))) or h
        return float(self._solves[near] * (near / h) ** max(self.gamma or 0.0, 0.0))

    def _point(self, method: str, plan: Plan) -> float:
        """Return the seconds of one inner point."""
        response = self._planner.response(plan.h)
        key = method, response.h if response.exact else None, plan.n_inner
        if key not in self._timed:
            limit = self._run.settings.max_evaluations or math.inf
            left = limit - self._run.spent().evaluations
            self._timed[key] = self._run.team.on_root(lambda: self._time_tile(method, plan, left))
        # The tile may have found its solves in the store, or be of a coarser level.
        return max(self._timed[key], self._solve(plan.h) * (response.exact and self._is_expensive))

    def _time_tile(self, method: str, plan: Plan, evaluations: float) -> float:
        """Time ever more points, up to the tiles in which the run would sample them."""
        loop = self._planner.loop(method, plan.h, "timing")
        most = next(iter(loop.tiles(0, plan.n_outer, plan.n_inner))).size * plan.n_inner
        points, calls, done, seconds = 1, 0, 0, 0.0
        each = 1e-9 * loop.cost(1, 0).work / plan.replicates  # If the limit leaves none to time.
        with contextlib.suppress(EvaluationLimit), self._run.allowing(evaluations / 2):
            while seconds < _MEASURABLE:
                points, calls = min(4 * points, most), calls + 1
                n_inner, start = min(points, plan.n_inner), time.perf_counter()
                tile = Tile(range(calls, calls + 1), 0, points // n_inner)
                loop.sample_tile(tile, n_inner)
                # Only whole tiles add up.
                seconds, done = (seconds, done) if done >= most else (0.0, 0)
                seconds, done = seconds + time.perf_counter() - start, done + points + tile.size
                each = seconds / done
        return each
