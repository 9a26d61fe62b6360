"""The forms of a load. A new form is a subclass of `Schedule`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from fem.formulas import Formula, Scalar, Values, read
from fem.keys import NOT_NEGATIVE, POSITIVE, constant, declare
from meshes.simplex import Floats
from oed.errors import InputError

MAX_SWITCHES = 1_000_000

_PULSE_KEYS = (
    declare("from", "s", NOT_NEGATIVE),
    declare("until", "s", NOT_NEGATIVE),
    declare("period", "s", POSITIVE),
)


class Breaks(NamedTuple):
    """The times at which a load jumps, and those at which it may bend."""

    jumps: Floats = np.empty(0)
    bends: Floats = np.empty(0)


@dataclass(frozen=True)
class Schedule:
    """A load that is `value` times a `factor`; this base class is always on.

    `value` may use t, x, y and z. The factor is linear in time between its `breaks`.
    """

    value: Scalar = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", read(self.value, "value"))
        for key, formula in self.timing():
            constant(key, formula)

    def __bool__(self) -> bool:
        return bool(self.value)

    def timing(self) -> Iterator[tuple[str, Formula]]:
        """Yield what the factor depends on, each under the name of its rule."""
        yield from ()

    def factor(self, t: Floats, values: Values) -> Floats:
        """Return the factor at times that are not breaks."""
        return np.ones_like(t)

    def breaks(self, end: float, values: Values) -> Breaks:
        """Return the breaks, up to the time `end` at least."""
        return Breaks()

    @cached_property
    def timing_names(self) -> frozenset[str]:
        """The names that the factor depends on."""
        return frozenset().union(*(formula.names for _, formula in self.timing()))


@dataclass(frozen=True)
class Pulse(Schedule):
    """A load that is on from `start` to `until`, and again after each `period`."""

    start: Scalar = 0.0
    until: Scalar | None = None
    period: Scalar | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.period is not None and self.until is None:
            raise InputError("a load with a period needs 'until', when it first goes off", "until")

    def timing(self) -> Iterator[tuple[str, Formula]]:
        """Yield the three times that are given."""
        for key, time in zip(_PULSE_KEYS, (self.start, self.until, self.period), strict=True):
            if time is not None:
                yield key.name, read(time, key.name)

    def factor(self, t: Floats, values: Values) -> Floats:
        """Return 1 while it is on, and else 0."""
        start, until, period = self._times(values)
        return 1.0 * ((t > start) & ((t - start) % period < until - start))

    def breaks(self, end: float, values: Values) -> Breaks:
        """Return the times at which it goes on or off."""
        start, until, period = self._times(values)
        if 2 * (end - start) / period > MAX_SWITCHES:
            raise InputError(
                f"a period of {period:g} switches the load more than {MAX_SWITCHES:,} times "
                "before the last reading. Use its mean value instead",
                key="period",
            )
        offsets = np.append(0, period * np.arange(1, (end - start) // period + 1))
        return Breaks(np.concatenate([start + offsets, until + offsets]))

    def _times(self, values: Values) -> tuple[float, float, float]:
        given = {key: float(formula(values)) for key, formula in self.timing()}
        start, until, period = (given.get(key, math.inf) for key in ("from", "until", "period"))
        if not 0 <= until - start <= period:
            latest = f", and at most one period ({period:g}) later" * (period < math.inf)
            raise InputError(
                f"'until' must come after 'from' ({start:g}){latest}; got {until:g}", key="until"
            )
        return start, until, period


@dataclass(frozen=True, eq=False)
class Table(Schedule):
    """Straight lines between points, level before the first and after the last.

    A time that is listed twice is a jump.
    """

    value: Scalar = field(default=1.0, kw_only=True)
    times: Sequence[Scalar] | Floats = ()
    values: Sequence[Scalar] | Floats = ()

    # Comparing a logger's million rows would cost more than it could save.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        if not 0 < len(self.times) == len(self.values):
            raise InputError(
                f"a table needs one value for each time, got {len(self.values)} values and "
                f"{len(self.times)} times",
                key="values",
            )
        super().__post_init__()

    def timing(self) -> Iterator[tuple[str, Formula]]:
        """Yield the entries that are formulas."""
        for key, (_, formulas) in zip(("times", "values"), self._columns, strict=True):
            yield from ((key, formula) for formula in formulas.values())

    def factor(self, t: Floats, values: Values) -> Floats:
        """Interpolate."""
        return np.interp(t, *self._points(values))

    def breaks(self, end: float, values: Values) -> Breaks:
        """Return the table's times."""
        times, levels = self._points(values)
        return Breaks(times[1:][(np.diff(times) == 0) & (np.diff(levels) != 0)], times)

    @cached_property
    def _columns(self) -> list[tuple[Floats, dict[int, Formula]]]:
        """Each column's numbers, and the formulas that replace some of them."""
        columns = []
        for key, column in ("times", self.times), ("values", self.values):
            formulas = {}
            if not isinstance(column, np.ndarray):
                formulas = {row: read(entry, key) for row, entry in enumerate(column)}
                column = np.array([0.0 if one.names else one.head for one in formulas.values()])
            if not np.isfinite(column).all():
                raise InputError(f"the {key} of a table must be finite", key=key)
            columns.append((column, {row: one for row, one in formulas.items() if one.names}))
        return columns

    def _points(self, values: Values) -> tuple[Floats, Floats]:
        times, levels = (numbers.astype(float) for numbers, _ in self._columns)
        for column, (_, formulas) in zip((times, levels), self._columns, strict=True):
            column[list(formulas)] = [formula(values) for formula in formulas.values()]
        for row in np.flatnonzero(np.diff(times) < 0)[:1]:
            raise InputError(
                f"the times of a table must ascend, and {times[row + 1]:g} follows {times[row]:g}",
                key="times",
            )
        return times, levels


Load: TypeAlias = "Scalar | Schedule"


def schedule(load: Load | None, key: str | None = None) -> Schedule:
    """Return any form of a load as a schedule. None is no load."""
    return load if isinstance(load, Schedule) else Schedule(read(load or 0.0, key))
