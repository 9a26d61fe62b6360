"""The forms in which a study writes a load. A new form is a table here, listed in `_FORMS`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator

import fem
from fem.keys import Key
from fem.loads.schedules import Schedule
from oed import InputError
from studies.errors import at, suggest
from studies.schema.base import Name, TomlTable, accepting, fold, parse, with_from
from studies.schema.formulas import Expression, Expressions, expression
from studies.schema.logs import Log, SourceTable
from studies.units.dimension import declared
from studies.units.system import Units

_From: Any = with_from(Expression, "When it comes on; by default, 0.")


class PulseTable(_From):
    """A pulse: a load that is switched on and off."""

    synonyms: ClassVar = {"start": "from", "end": "until", "to": "until"}

    value: Expressions
    """While it is on. A traction or a force may have an entry for each axis."""
    until: Expression = None
    """When it goes off; by default, never."""
    period: Expression = None
    """After which it repeats."""

    def build(self) -> Schedule:
        """Return the load."""
        if isinstance(self.value, list):
            raise InputError("expected one number or formula, not a list.", key="value")
        return fem.Pulse(self.value, getattr(self, "from") or 0.0, self.until, self.period)


class PointsTable(TomlTable):
    """A load from points: straight between them, and level beyond them."""

    times: list[Expression]
    """A time that is listed twice is a jump."""
    values: list[Expression]
    """One for each time."""

    def build(self) -> Schedule:
        """Return the load."""
        return fem.Table(self.times, self.values)


class FileTable(SourceTable):
    """A load from a file: straight between its rows."""

    file: str
    """A logger's file, which must cover the experiment from t = 0."""
    time: Name
    """Its column of times."""
    column: Name
    """Its column of values."""

    def read(self, folder: Path, units: Units, key: Key) -> tuple[Schedule, Log]:
        """Return the load, and its file. It runs straight across rows that lack either cell."""
        log = Log(self.file, self, folder, units)
        with at("column"):
            (column := log.column(self.column)).numbers()
        values, _ = log.readings(column, self.unit_of(0, 1), declared(key.unit))
        times = log.times(self.time, column)
        if level := log.level(column, times, values):
            values = values - level.mean
        rows = np.flatnonzero(np.isfinite(times) & np.isfinite(values))
        if len(rows) < 2:
            raise InputError(f"{log.path} has fewer than two rows with both numbers.", key="column")
        log.require_rising(times, rows)
        times, values = times[rows], values[rows]
        stamps, slots, counts = np.unique(times, return_inverse=True, return_counts=True)
        if counts.mean() > 2:  # Two rows with one time are a jump, and more are a coarse clock's.
            times, values = stamps, np.bincount(slots, values) / counts
            log.notes.append(f"{log.path.name}: rows with one time are averaged")
        early = max(int(np.sum(times < 0)) - 1, 0)  # The last of them gives the value at the start.
        log.note(0 if level else early, "before t = 0")
        return fem.Table(times[early:], values[early:]), log


_FORMS: tuple[type[TomlTable], ...] = (PulseTable, PointsTable, FileTable)


@accepting(Expression, *_FORMS)
def _read_load(value: Any) -> Any:
    if not isinstance(value, dict):
        return expression(value)
    keys = set(map(fold, value))
    form = max(_FORMS, key=lambda form: len(keys & {*form.model_fields, *form.synonyms}))
    if keys.isdisjoint(form.model_fields):
        known = [key for form in _FORMS for key in form.model_fields]
        raise InputError(
            "a load is a number, a formula, { value, from, until, period }, { times, values } or "
            f"{{ file, time, column }}. {suggest(min(keys, default=''), known)}"
        )
    return parse(form, value)


Load = Annotated[Any, PlainValidator(_read_load)]


@accepting(list[Load], PulseTable)
def _read_vector(value: Any) -> Any:
    """Read one load for each axis, or one pulse whose value is a vector."""
    if isinstance(value, dict) and isinstance(
        getattr(pulse := _read_load(value), "value", 0), list
    ):
        return [pulse.model_copy(update={"value": entry}) for entry in pulse.value]
    return parse(list[Load], value)


Loads = Annotated[Any, PlainValidator(_read_vector)]
