"""The forms in which a study writes a load. A new form is a table here, listed in `_FORMS`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator, create_model

import fem
from fem.loads.schedules import Schedule
from oed import InputError
from studies.errors import at, suggest
from studies.schema.base import Name, Table, accepting, fold, parse
from studies.schema.formulas import Quantities, Quantity, quantity
from studies.schema.text import locate

# "from" is a keyword of Python, so no class body can declare it.
_From: Any = create_model("_From", __base__=Table, **{"from": (Quantity, None)})  # type: ignore[call-overload]


class Pulse(_From):
    """``{ value, from, until, period }``. A traction's ``value`` has one entry for each axis."""

    synonyms: ClassVar = {"start": "from", "end": "until", "to": "until"}

    value: Quantities
    until: Quantity = None
    period: Quantity = None

    def build(self, folder: Path) -> Schedule:
        """Return the load."""
        if isinstance(self.value, list):
            raise InputError("expected one number or formula, not a list.", key="value")
        return fem.Pulse(self.value, getattr(self, "from") or 0.0, self.until, self.period)


class Points(Table):
    """``{ times, values }``."""

    times: list[Quantity]
    values: list[Quantity]

    def build(self, folder: Path) -> Schedule:
        """Return the load."""
        return fem.Table(self.times, self.values)


class Record(Table):
    """``{ file, time, column }``."""

    file: str
    time: Name
    column: Name

    def path(self, folder: Path) -> Path:
        """Return the logger's file."""
        with at("file"):
            return locate(self.file, folder)

    def build(self, folder: Path) -> Schedule:
        """Return the load. It runs straight across the rows in which either cell is missing."""
        from studies.loggers import read_sheet

        path = self.path(folder)
        with at("file"):
            sheet = read_sheet(path)
        with at("time"):
            times = sheet.seconds(self.time)
        with at("column"):
            values = sheet.numbers(self.column)
        rows = np.flatnonzero(np.isfinite(times) & np.isfinite(values))
        if len(rows) < 2:
            raise InputError(f"{path} has fewer than two rows with both numbers.", key="column")
        for row in rows[1:][np.diff(times[rows]) < 0][:1]:
            raise InputError(
                f"{path}, line {sheet.line(row)}: the time goes back, to {times[row]:g}. Sort the "
                "rows, or keep one run to a file.",
                key="time",
            )
        return fem.Table(times[rows], values[rows])


_FORMS: tuple[type[Table], ...] = (Pulse, Points, Record)


@accepting(Quantity, *_FORMS)
def _read_load(value: Any) -> Any:
    if not isinstance(value, dict):
        return quantity(value)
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


@accepting(list[Load], Pulse)
def _read_vector(value: Any) -> Any:
    """Read one load for each axis, or one pulse whose value is a vector."""
    if isinstance(value, dict) and isinstance(
        getattr(pulse := _read_load(value), "value", 0), list
    ):
        return [pulse.model_copy(update={"value": entry}) for entry in pulse.value]
    return parse(list[Load], value)


Loads = Annotated[Any, PlainValidator(_read_vector)]
