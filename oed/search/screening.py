"""Finding feasible designs: all over a box at first, and at last beside the winner."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.errors import InputError
from oed.sampling.points import seeded_sobol
from oed.search.climbing import ON_GUIDE, nearest_feasible
from oed.search.constraints import Check, Infeasible
from oed.search.feasibility import all_hold
from oed.search.trials import PEAKS, Trial, Trials, best, ranked, separate

#: Points for each of the first two variables; and if the model declares what its levels cost.
_SCREENED = 128, 32

#: Points are drawn until enough are feasible, up to this many times as many as are wanted; or until
#: so many times as many have missed by a measured amount, since those can be repaired.
_OVERDRAW, _MISSES = 64, 8

#: With fewer feasible points than this, so many of the nearest misses are repaired.
_REPAIRED = 12

#: An estimate of a constraint is corrected at most this often.
_CORRECTIONS = 6


def initial_points(trials: Trials, starts: list[Array]) -> list[Array]:
    """Return the `starts` and Sobol' points, with few that break a limit on the design alone."""
    box, exact = trials.box, trials.feasibility.keeping(lambda one: not one.is_estimated)
    each = _SCREENED[trials.effort.has_costly_levels]
    count = next_power_of_two(max(each * min(box.dimension, 2), 8 * box.dimension))
    drawn = seeded_sobol(
        _OVERDRAW * count, box.dimension, trials.effort.run.settings.seed, "screen"
    )
    seen, kept, misses = set[bytes](), list[Array](), list[Trial]()
    for u in map(box.snap, [*starts, *drawn]):
        if u.tobytes() not in seen and (design := trials.design(u)) is not None:
            trial = Trial(u, excess=exact.excess(design))
            if trial.violation:
                misses.append(trial)
            else:
                kept.append(u)
        seen.add(u.tobytes())
        if len(kept) == len(starts) + count or len(misses) == _MISSES * count:
            break
    if not (kept or misses):
        raise InputError(
            f"none of {len(seen)} points within bounds is feasible; narrow them", "bounds"
        )
    return kept + [one.u for one in sorted(misses, key=lambda one: one.violation)[:_REPAIRED]]


def screen(guide: Trials, points: list[Array]) -> None:
    """Try the points, and more until some are feasible; or raise `Infeasible`."""
    feasibility = guide.feasibility
    feasibility.calibrate(guide.design(points[0]), closely=False)
    for _ in range(_CORRECTIONS):
        guide.stage = "screening designs"
        guide(points)
        if len(guide.feasible) < _REPAIRED:
            guide.stage = "seeking feasible designs"
            misses = [one for one in ranked(guide.tried) if 0 < one.violation < math.inf]
            guide.map(ON_GUIDE.repair, misses[:_REPAIRED])
        if not guide.feasible:
            guide.map(ON_GUIDE.local_search, separate(ranked(guide.tried), 0.1, PEAKS))
        if guide.feasible:
            return
        nearest = best(guide.tried).u
        checks = feasibility.calibrate(design := guide.design(nearest))
        if not all_hold(checks):
            break
        points, guide.tried = [nearest, *points], []  # Only the estimate was at fault.
    raise Infeasible(design, checks)


def settle(lead: Trials, u: Array) -> tuple[Array, tuple[Check, ...]]:
    """Return `u`, or the nearest point at which all constraints are shown to hold.

    This is no part of the search, and calls no model, so it goes on after that has been stopped.
    """
    trials = replace(lead, effort=lead.effort.unlimited(), stage="keeping to the constraints")
    for _ in range(_CORRECTIONS):
        checks = trials.feasibility.calibrate(design := trials.design(u))
        if all_hold(checks):
            return u, checks
        moved = nearest_feasible(trials, trials.measure([u])[0])
        if moved.violation:
            others = trials.measure([one.u for one in separate(ranked(lead.tried), 0.02, 64)])
            moved = next((one for one in others if not one.violation), moved)
        if moved.violation or np.array_equal(moved.u, u):  # No move mends a missing bound.
            break
        u = moved.u
    raise Infeasible(design, checks)
