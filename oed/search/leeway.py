"""Around a winner: how far each variable may stray, and which constraints hold it back."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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
_CLOSENESS, _REFINEMENTS = 0.05, 8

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


def find_leeway(criteria: Sequence[Trials], u: Array) -> list[Leeway]:
    """Return each variable's leeway on the last criterion; the others give a start. Collective."""
    ends = [_End(u, axis, side) for axis in range(len(u)) for side in (-1, 1)]
    for trials in criteria:
        trials = dataclasses.replace(trials, stage="measuring the leeway", tried=[])
        top = trials([u], beyond=True)[0]
        for end in ends:
            end.begin(trials, top.value)
        while steps := {end: step for end in ends if (step := end.next_step()) is not None}:
            tried = trials([end.point(step) for end, step in steps.items()])
            for (end, step), trial in zip(steps.items(), tried, strict=True):
                end.learn(step, trial)
    return [
        Leeway(low.value, high.value, low.reason, high.reason)
        for low, high in zip(ends[::2], ends[1::2], strict=True)
    ]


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


class _End:
    """The search along one variable in one direction: outwards, and then by interpolation."""

    def __init__(self, u: Array, axis: int, side: int) -> None:
        self._u, self._axis, self._side = u, axis, side
        self._inner, self._outer = (0.0, 0.0), (math.inf, math.nan)  # Distances, and their losses.
        self.reason = "bounds"

    def begin(self, trials: Trials, top: float) -> None:
        """Start on a criterion, from where the last one ended. A constraint's wall stays."""
        self._trials, self._top, self._refinements = trials, top, 0
        count, place = trials.box.counts[self._axis], self._u[self._axis]
        self._cell = 1 / count if count else 0.0
        self._room = (1 - place if self._side > 0 else place) - self._cell / 2
        self._hint, self._inner = self._inner[0], (0.0, 0.0)
        if self.reason == "loss":
            self._outer, self.reason = (math.inf, math.nan), "bounds"
        elif not self._hint and math.isfinite(self._outer[0]):
            self._refinements = _REFINEMENTS

    @property
    def value(self) -> Any:
        """The entry of the point at the last distance that is known to be allowed."""
        entry = self._trials.box.place(self.point(self._inner[0]))[self._axis]
        return entry.item() if isinstance(entry, np.generic) else entry

    def point(self, distance: float) -> Array:
        u = self._u.copy()
        u[self._axis] += self._side * distance
        return self._trials.box.snap(u)

    def next_step(self) -> float | None:
        (inner, kept), (outer, lost) = self._inner, self._outer
        if self._hint:
            step, self._hint = self._hint, 0.0
        elif kept > _NEARLY * LOSS and not self._cell:
            self.reason = "loss"
            return None
        elif math.isinf(outer):
            growth = min(_GROWTH, math.sqrt((1 + _NEARLY) / 2 * LOSS / max(kept, 1e-12)))
            step = min(max(growth * inner, _FIRST * (not inner), self._cell), self._room)
        elif outer - inner <= _CLOSENESS * inner or self._refinements == _REFINEMENTS:
            return None
        elif math.isnan(lost):
            step = (inner + outer) / 2 if inner else outer / _GROWTH
        else:  # Near a top, the root of the loss is linear in the distance.
            roots = np.sqrt([max(kept, 0), (1 + _NEARLY) / 2 * LOSS, lost])
            step = float(np.interp(roots[1], roots[::2], [inner, outer]))
        if self._cell:
            step = max(round(step / self._cell), round(inner / self._cell) + 1) * self._cell
        is_new = inner + 1e-12 < step < outer - 1e-12
        return step if is_new and step <= self._room + 1e-12 else None

    def learn(self, step: float, trial: Trial) -> None:
        self._refinements += math.isfinite(self._outer[0])
        loss = self._top - trial.value
        if loss <= LOSS:
            self._inner = step, loss
            return
        names = (one.name for one in self._trials.feasibility.constraints)
        parts = zip(names, trial.excess or (), strict=False)
        broken = (name for name, part in parts if np.any(part > ROUNDING))
        self._outer = step, loss
        self.reason = next(broken, "bounds" if trial.excess is None else "loss")
