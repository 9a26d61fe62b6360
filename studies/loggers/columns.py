"""One column of a table, converted to numbers or times when they are asked for."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from oed import InputError
from studies.errors import warn
from studies.loggers.body import TableBody
from studies.loggers.cells import MOMENT, CellError, decimal_marks, is_gap
from studies.loggers.clock import read_clock
from studies.loggers.numerals import DecimalHints, read_numbers
from studies.loggers.sentinels import find_sentinels
from studies.loggers.times import Times, epoch_clock, epoch_ticks
from studies.units.headers import time_unit

SAMPLE_ROWS = 100
"""The first rows, which show the file's decimal mark and its columns of dates."""

SERIAL_DATES = (36526, 73051)
"""The years 2000 to 2099, as the count of days that a spreadsheet keeps behind a date."""

_PART_OF_A_SECOND = re.compile(
    r"(?i)[\[(]?(?:(ms|msecs?|millis(?:ec(?:ond)?s?)?)|[u\xb5\u03bc]s)[\])]?"
)


@dataclass(frozen=True, eq=False)
class ColumnSource:
    """What the columns of a table share."""

    path: Path
    names: tuple[str, ...]
    labels: tuple[tuple[str, ...], ...]
    body: TableBody
    usual_mark: str | None

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that its first rows prove."""
        samples = (self.body.column(n, SAMPLE_ROWS) for n in range(len(self.names)))
        return set(decimal_marks(cell for cells in samples for cell in cells))


@dataclass(frozen=True)
class Column:
    """A column of a table. ``decimal`` is the decimal mark, if the user has stated it."""

    source: ColumnSource
    index: int
    decimal: str | None = None

    @property
    def name(self) -> str:
        """Its name, or its number from "1" if it has none."""
        return self.source.names[self.index]

    @property
    def labels(self) -> tuple[str, ...]:
        """All texts of the header above it, from top to bottom."""
        return self.source.labels[self.index]

    def cells(self, rows: int | None = None) -> list[str]:
        """Return its tidy text, or that of its first ``rows``."""
        return self.source.body.column(self.index, rows)

    def as_written(self) -> np.ndarray:
        """Return its numbers with their infinities, and with no search for failed readings."""
        return self._read(self.cells())

    def numbers(self, *, lenient: bool = False) -> np.ndarray:
        """Return floats, with NaN where a reading is missing or has failed.

        ``lenient`` takes any word for NaN, and every number for a reading, without a warning.
        """
        cells = self.cells()
        values = self._read(cells, lenient)
        if lenient:
            return np.where(np.isinf(values), np.nan, values)
        return self._without_failures(cells, values, find_sentinels(values))

    def times(self, *, has_unit: bool = False) -> Times:
        """Return its times. ``has_unit`` says that the user has named the unit of its numbers."""
        cells = self.cells()
        if not (moment := _first_moment(cells)):
            return self._numeric_times(cells, has_unit)
        cells = self._completed(cells, moment)
        with self._naming_the_cell(cells):
            return Times(*read_clock(cells, " ".join(self.labels)))

    def _read(self, cells: list[str], lenient: bool = False) -> np.ndarray:
        hints = DecimalHints(self.source.marks, self.source.usual_mark, self.decimal)
        with self._naming_the_cell(cells):
            return read_numbers(
                cells, hints, lambda row, why: warn(f"{self._cell(cells, row)} {why}"), lenient
            )

    def _without_failures(
        self, cells: list[str], values: np.ndarray, is_sentinel: np.ndarray
    ) -> np.ndarray:
        if (failed := np.flatnonzero(np.isinf(values) | is_sentinel)).size:
            values[failed] = np.nan
            warn(
                f"{self._cell(cells, failed[0])} marks a failed reading. It is taken as "
                f"missing; the column has {failed.size:,} of them."
            )
        elif np.isnan(values).all():
            warn(f"{self.source.path}: the column {self.name!r} has no readings.")
        return values

    def _numeric_times(self, cells: list[str], has_unit: bool) -> Times:
        values = self._read(cells)
        is_sentinel = find_sentinels(values)
        if np.all(np.diff(values[np.isfinite(values)]) >= 0):
            is_sentinel &= (values < 0) | (values > 1e30)  # a last time of 9999 means "for ever"
        values = self._without_failures(cells, values, is_sentinel)
        if not (known := np.flatnonzero(~np.isnan(values))).size:
            return Times(values)
        low, high = values[known].min(), values[known].max()
        unit = (time_unit(self.labels) or "").lower()
        may_be_days = not has_unit and unit in ("", "d", "day", "days")
        if may_be_days and SERIAL_DATES[0] <= low <= high < SERIAL_DATES[1]:
            raise InputError(
                f"{self._cell(cells, known[0])} may be seconds, or a spreadsheet's count of days. "
                "Set 'time_unit', add (s) to the column's name, or format it as dates and times."
            )
        ticks = epoch_ticks(low, high)
        # A count of microseconds since switching on soon looks like the seconds since 1970.
        if not ticks or (unit and (unit == "s") != (ticks == 1)):
            return Times(values)
        first = float(values[known[0]])
        return Times((values - first) / ticks, epoch_clock(first, ticks))

    def _completed(self, cells: list[str], moment: re.Match[str]) -> list[str]:
        """Add the date, the time, the milliseconds or the AM that stand in columns beside it."""
        before, after = self._beside(-1), self._beside(1)
        if not moment["first"]:
            if after and (clock := _first_moment(after.cells(SAMPLE_ROWS))) and not clock["date"]:
                return after._completed(after.cells(), clock)
            return cells
        if after and not moment["fraction"]:
            cells = after._ending(cells, has_seconds=bool(moment["third"]))
        for other in () if moment["date"] else filter(None, (before, after)):
            day = _first_moment(other.cells(SAMPLE_ROWS))
            if day and not day["first"]:
                pairs = list(zip(other.cells(), cells, strict=True))
                if all(date or is_gap(time) for date, time in pairs):
                    return [time if is_gap(time) else f"{date} {time}" for date, time in pairs]
        return cells

    def _ending(self, times: list[str], has_seconds: bool) -> list[str]:
        """Return clock times with this column's cells, if those are AM, PM or milliseconds."""
        units = [_PART_OF_A_SECOND.fullmatch(label) for label in self.labels]
        if self.cells(1)[0].upper() in ("AM", "PM"):
            return [
                f"{time} {half}".strip() for time, half in zip(times, self.cells(), strict=True)
            ]
        if not (has_seconds and units and units[-1] and _PART_OF_A_SECOND.fullmatch(self.name)):
            return times
        digits, parts = 3 if units[-1][1] else 6, self.cells()
        if not all(len(part) <= digits and (part.isdigit() or not part) for part in parts):
            return times
        return [
            re.sub(r":\d\d:\d\d", rf"\g<0>.{part.zfill(digits)}", time, count=1)
            for time, part in zip(times, parts, strict=True)
        ]

    def _beside(self, step: int) -> Column | None:
        index = self.index + step
        return replace(self, index=index) if 0 <= index < len(self.source.names) else None

    def _cell(self, cells: list[str], row: int) -> str:
        line = self.source.body.lines[row]
        return f"{self.source.path}: line {line}, column {self.name!r}: {cells[row]!r:.80}"

    @contextmanager
    def _naming_the_cell(self, cells: list[str]) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            raise InputError(f"{self._cell(cells, error.row)} {error}") from None


def _first_moment(cells: list[str]) -> re.Match[str] | None:
    return MOMENT.fullmatch(next((cell for cell in cells if not is_gap(cell)), ""))
