"""Around a winner: how far each variable may stray, and which constraints hold it back."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import Array
from oed.search.constraints import ROUNDING, Check
from oed.search.trials import Trial, Trials

#: The nats whose loss ends a variable's leeway.
LOSS = 0.05

#: A constraint binds if a step of this share of a variable's range breaks it.
_NUDGE = 3e-3

#: The first step, in sides of the cube; the steps after it grow by this factor.
_FIRST, _GROWTH = 0.02, 3.0

#: The end is sought until it is known to this share of its distance, in so many trials at most.
_CLOSENESS, _STEPS = 0.05, 12

#: An end this near, in sides of the cube, is the point itself.
_TINY = 1e-4

#: A place that loses this share of `LOSS` will do as the end.
_NEARLY = 0.85


@dataclass(frozen=True)
class Leeway:
    """The range of one variable in which the design stays feasible and within 0.05 nats.

    The other variables stay as they are. The loss is that on the search's samples.

    Attributes
    ----------
    low, high
        The ends, as entries of the point.
    below, above : str
        What is met at each end: ``"loss"``, ``"bounds"``, or the name of a constraint.
    """

    low: Any
    high: Any
    below: str
    above: str


class _End(NamedTuple):
    """The furthest point that is known to be allowed, and what lies beyond it."""

    u: Array
    reason: str


def find_leeway(criteria: Sequence[Trials], u: Array) -> list[Leeway]:
    """Return each variable's leeway on the last criterion; the others give a start. Collective."""
    ends = {(axis, side): _End(u, "loss") for axis in range(len(u)) for side in (-1, 1)}
    for criterion in criteria:
        trials = dataclasses.replace(criterion, stage="measuring the leeway", tried=[])
        walk = functools.partial(_walk, trials([u], beyond=True)[0])
        ends = dict(zip(ends, trials.map(walk, list(ends.items())), strict=True))
    entries = [trials.box.place(end.u).tolist()[axis] for (axis, _), end in ends.items()]
    reasons = [end.reason for end in ends.values()]
    return list(map(Leeway, entries[::2], entries[1::2], reasons[::2], reasons[1::2]))


def _walk(top: Trial, trials: Trials, task: tuple[tuple[int, int], _End]) -> _End:
    """Find the end along one variable in one direction: outwards, and then by interpolation."""
    ((axis, side), guess), count = task, trials.box.counts[task[0][0]]
    cell, direction = 1 / count if count else 0.0, side * np.eye(len(top.u))[axis]
    room = (1 - top.u[axis] if side > 0 else top.u[axis]) - cell / 2
    inner, kept, outer, lost = 0.0, 0.0, math.inf, math.nan  # Two distances, and their losses.
    step, end = abs(guess.u - top.u)[axis], _End(top.u, "bounds")
    if guess.reason != "loss":  # A wall is the same on any criterion.
        room, end = step, _End(top.u, guess.reason)
    step = step or _FIRST
    for _ in range(_STEPS):
        step = min(max(round(step / cell) * cell, inner + cell) if cell else step, room)
        is_found = outer - inner <= _CLOSENESS * (inner or _TINY)
        if is_found or not inner + 1e-12 < step < outer - 1e-12:
            break
        (trial,) = trials([top.u + step * direction])
        if (loss := top.value - trial.value) <= LOSS:
            inner, kept, end = step, loss, end._replace(u=trial.u)
        else:
            outer, lost, end = step, loss, end._replace(reason=_obstacle(trials, trial))
        if kept > _NEARLY * LOSS and not cell:
            return end._replace(reason="loss")
        # Near a top, the root of the loss is linear in the distance.
        roots = np.sqrt([max(kept, 1e-12), (1 + _NEARLY) / 2 * LOSS, lost])
        if math.isinf(outer):
            step = inner * min(_GROWTH, roots[1] / roots[0])
        elif math.isnan(lost):
            step = (inner + outer) / 2 if inner else outer / _GROWTH
        else:
            step = np.interp(roots[1], roots[::2], [inner, outer])
    return end


def _obstacle(trials: Trials, trial: Trial) -> str:
    if trial.excess is None:
        return "bounds"
    parts = zip(trials.feasibility.constraints, trial.excess, strict=True)
    return next((one.name for one, part in parts if np.any(part > ROUNDING)), "loss")


def mark_binding(trials: Trials, u: Array, checks: Sequence[Check]) -> tuple[Check, ...]:
    """Return the checks, marking those that a small step, or a better choice, would break."""
    box, unit = trials.box, np.eye(trials.box.dimension)
    if not checks:
        return ()
    nudged = [u + side * _NUDGE * unit[axis] for axis in box.continuous for side in (-1, 1)]
    next_to = [
        u + side * unit[axis] / box.counts[axis] for axis in box.discrete for side in (-1, 1)
    ]
    top, *others = trials([u, *next_to], beyond=True)
    better = [one for one in others if not one.value <= top.value]
    return with_binding(checks, [one.excess for one in (*trials.measure(nudged), *better)])


def with_binding(
    checks: Sequence[Check], refused: Sequence[list[Array] | None]
) -> tuple[Check, ...]:
    """Return the checks, marking those that are broken in any of these excesses."""
    return tuple(
        dataclasses.replace(check, binds=any(np.any(one[i] > ROUNDING) for one in refused if one))
        for i, check in enumerate(checks)
    )
