"""A logger's file as a study reads it: its times from the start, and its readings in SI."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainValidator

from oed import InputError
from studies.errors import at, warn
from studies.schema.base import Name, Number, TomlTable, accepting, keyword, listed, number
from studies.schema.text import locate
from studies.units.dimension import KELVIN, TIME, Dimension
from studies.units.headers import choose_unit
from studies.units.registry import Unit, read_unit, split_quantity
from studies.units.system import Units

if TYPE_CHECKING:
    from studies.loggers import Column, Times

#: Clocks start together if they do so within this many seconds.
_TOGETHER = 1e-3

#: Below these degrees Celsius, a header's K may well mean a rise, or a thermocouple's type.
_FRIGID = -150.0


@accepting(float, str)
def _moment(value: Any) -> float | str:
    if isinstance(value, datetime.date | datetime.time):  # TOML has these without quotes.
        return value.isoformat()
    try:
        return number(value)
    except InputError:
        if not isinstance(value, str):
            raise
        return value.strip()


UnitText = Annotated[Name, AfterValidator(lambda text: read_unit(text).text)]


class Baseline(TomlTable):
    """``baseline``: each column's mean over the first rows is its reading in the initial state."""

    synonyms: ClassVar = {"to": "until", "end": "until"}

    until: Number
    """The last time of those rows."""


class SourceTable(TomlTable):
    """Reading a file: how its numbers are taken."""

    time_origin: Annotated[Any, PlainValidator(_moment)] = None
    """What the time column held when the experiment began: a number, or a clock's text. By default,
    0 for elapsed times, and the first row for a clock."""
    time_unit: UnitText | None = None
    """Of the times; by default the header's, in a study that uses units."""
    unit: Annotated[list[UnitText], BeforeValidator(listed)] | None = None
    """Of the readings, likewise; one, or one for each column."""
    baseline: Baseline | None = None
    """Takes readings as changes from their first level. It needs normal noise."""
    sheet: Name | None = None
    """Of a workbook; by default, the first with a table."""
    decimal: Annotated[str, keyword(".", ",")] | None = None
    """The decimal mark, where the file leaves it open."""

    def unit_of(self, index: int, count: int) -> str | None:
        """Return the unit that is stated for one of `count` columns."""
        if self.unit and len(self.unit) not in (1, count):
            raise InputError(
                f"expected one unit, or one for each of the {count} columns; got {len(self.unit)}.",
                key="unit",
            )
        return self.unit[index % len(self.unit)] if self.unit else None

    def convert(self, values: Any, unit: Unit | None, units: Units, what: str) -> Any:
        """Return readings in the study's units. Under a baseline only their changes count."""
        if unit is None:
            return values
        if unit.zero and not (units.scale or self.baseline):
            raise InputError(
                f"{what} is in {unit.text}, and this study's temperatures are rises. Add "
                'temperature_scale = "degC" to [model], or a baseline here; or unit = "K" if these '
                "are rises.",
                key="unit",
            )
        with at("unit"):
            return units.convert(values, unit, None, unit.dimension == KELVIN and not self.baseline)


class BaselineLevel(NamedTuple):
    """A baseline: the mean of so many readings over a `span` of time, and their scatter."""

    mean: float
    scatter: float
    readings: int
    span: float


class Log:
    """One file, under the `keys` of its table.

    Attributes
    ----------
    notes
        What was left out of it.
    time_unit
        The unit of its times, if they were converted.
    """

    def __init__(self, file: str, keys: SourceTable, folder: Path, units: Units) -> None:
        from studies.loggers import read_sheet

        with at("file"):
            self.path = locate(file, folder)
        with at("sheet" if keys.sheet else "file"):
            self.sheet = read_sheet(self.path, keys.sheet)
        self.notes = [f"{self.path.name}: {note}" for note in self.sheet.notes]
        self.time_unit: Unit | None = None
        self._keys, self._units = keys, units
        self._times: dict[int, np.ndarray] = {}
        self._clock: tuple[Times, float] | None = None

    def column(self, name: str, before: Column | None = None) -> Column:
        """Return a column; of several with this name, the nearest one `before` another."""
        from studies.loggers import column

        return column(self.sheet, name, before=before, decimal=self._keys.decimal)

    def times(self, name: str, beside: Column | None = None) -> np.ndarray:
        """Return the seconds since the experiment began, on the clock of the column `beside`."""
        with at("time"):
            column = self.column(name, beside)
        if column.index not in self._times:
            self._times[column.index] = self._seconds(column)
        return self._times[column.index]

    def readings(
        self, column: Column, stated: str | None, expected: Dimension | None
    ) -> tuple[np.ndarray, Unit | None]:
        """Return a column's numbers in the study's units, and the unit that they were in."""
        what = f"{self.path.name}: the column {column.name!r}"
        with at("unit"):
            unit = choose_unit(stated, column.labels, expected, self._units, what, "unit")
        values = self._keys.convert(column.numbers(), unit, self._units, what)
        is_absolute = expected == KELVIN and self._units.scale == "degC" and not self._keys.baseline
        if unit and not stated and is_absolute and np.any(values < _FRIGID):
            warn(
                f"{what} is in {unit.text} by its header, and so reads {np.nanmin(values):.4g} "
                "degC. Give its unit, or a baseline if these are rises."
            )
        return values, unit

    def header_unit(self, column: Column, expected: Dimension | None) -> Unit | None:
        """Return the unit that a column's header names, in a study that uses units."""
        labels, what = column.labels if self._units.is_used else (), self.path.name
        return choose_unit(None, labels, expected, self._units, what, "unit")

    def level(self, column: Column, times: np.ndarray, values: np.ndarray) -> BaselineLevel | None:
        """Return the baseline of a column, if the table asks for one."""
        if (baseline := self._keys.baseline) is None:
            return None
        is_early = (times <= baseline.until) & ~np.isnan(values)
        if not (count := int(is_early.sum())):
            first = np.nanmin(np.append(times[~np.isnan(values)], np.inf))
            raise InputError(
                f"{self.path} has no reading of {column.name!r} up to t = {baseline.until:g}; its "
                f"first is at {first:g}. Raise 'until', or give the time_origin.",
                key="baseline",
            )
        early = values[is_early]
        scatter = float(early.std(ddof=1)) if count > 1 else 0.0
        return BaselineLevel(float(early.mean()), scatter, count, float(np.ptp(times[is_early])))

    def require_rising(self, times: np.ndarray, rows: np.ndarray) -> None:
        """Refuse times that go back within these rows."""
        for row in rows[1:][np.diff(times[rows]) < 0][:1]:
            raise InputError(
                f"{self.path}, line {self.sheet.line(row)}: the time goes back, to {times[row]:g}. "
                "Sort the rows, or keep one run to a file.",
                key="time",
            )

    def note(self, count: int, which: str) -> None:
        """Tell, once, that so many rows are left out."""
        text = f"{self.path.name}: {count:,} row{'s' * (count > 1)} {which} "
        text += "are left out" if count > 1 else "is left out"
        self.notes += [text] * (count > 0 and text not in self.notes)

    def lead_over(self, other: Log) -> float | None:
        """Return how much later than the other's its t = 0 is, unless both clocks are set."""
        is_set = self._keys.time_origin is not None and other._keys.time_origin is not None
        if is_set or not (self._clock and other._clock):
            return None
        offset = self._clock[0].offset_from(other._clock[0])
        return None if offset is None else offset + self._clock[1] - other._clock[1]

    def _seconds(self, column: Column) -> np.ndarray:
        stated, origin = self._keys.time_unit, self._keys.time_origin
        with at("time"):
            times = column.times(has_unit=stated is not None)
        size = 1.0
        if not times.is_clock:
            what = f"{self.path.name}: the column of times, {column.name!r},"
            with at("time_unit"):
                unit = choose_unit(stated, column.labels, TIME, self._units, what, "time_unit")
            self.time_unit, size = unit, unit.factor if unit else 1.0
        with at("time_origin"):
            quantity = split_quantity(origin) if isinstance(origin, str) else None
            if quantity and not times.is_clock:
                start = quantity[0] * read_unit(quantity[1]).size(TIME) / size
            else:
                start = 0.0 if origin is None else times.locate(origin)
        self._clock = self._clock or (times, start)
        seconds = (times.values - start) * size
        if (start, size) == (0, 1):
            return seconds
        # Rounding keeps a reading at the very start, and one at the switch of a load, there.
        largest = np.nanmax(np.append(abs(times.values), abs(start))) * size or 1.0
        return np.asarray(seconds.round(13 - int(np.ceil(np.log10(largest)))) + 0.0)


def warn_of_clocks(logs: Sequence[Log]) -> None:
    """Point out files of one experiment whose clocks give it different starts."""
    for one, other in itertools.combinations(logs, 2):
        if (lead := other.lead_over(one)) and abs(lead) > _TOGETHER:
            early, late = (one, other) if lead > 0 else (other, one)
            warn(
                f"the clock of {late.path.name} starts {abs(lead):g} s after that of "
                f"{early.path.name}, and each is counted from its own start. Give both the same "
                "time_origin: the clock's text when the experiment began."
            )
