"""A table whose columns are asked for by name."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from oed import InputError
from studies.errors import suggest, warn
from studies.loggers.body import TableBody
from studies.loggers.columns import Column, ColumnSource
from studies.loggers.layout import ColumnLayout
from studies.loggers.lookup import matches
from studies.units.headers import time_unit


class Sheet:
    """A table of readings, as `read_sheet` returns it. ``len(sheet)`` counts its rows.

    Attributes
    ----------
    path : Path
        The file.
    names : tuple of str
        The columns' names. A column without one is known by its number, from "1".
    notes : tuple of str
        What was left out or joined, with the lines.
    """

    def __init__(
        self,
        path: Path,
        layout: ColumnLayout,
        body: TableBody,
        usual_mark: str | None,
        code_page: str | None,
    ) -> None:
        if not body.lines:
            raise InputError("there are no readings below the header. Export them again.")
        self.path, self.names, self.notes = path, layout.names, tuple(body.notes)
        self._source = ColumnSource(path, layout.names, layout.labels, body, usual_mark)
        self._layout, self._body, self._code_page = layout, body, code_page

    def __len__(self) -> int:
        return len(self._body.lines)

    def line(self, row: int) -> int:
        """Return the line of the file, from 1, that holds the entry ``row`` of each column."""
        return self._body.lines[row]

    def numbers(self, column: str) -> np.ndarray:
        """Return a column as floats, with NaN where a reading is missing or has failed."""
        return self._column(column).numbers()

    def seconds(self, column: str) -> np.ndarray:
        """Return a column of times, with NaN where one is missing.

        Numbers stay as they are. Clock times and dates become seconds since the first row, and so
        does the count since 1970 of a computer's clock.
        """
        found = self._column(column)
        times, unit = found.times(), time_unit(found.labels)
        if not times.is_clock and unit not in (None, "s"):
            warn(
                f"{self.path}: the times in {found.name!r} are taken as they are, in {unit}. "
                "Set 'time_unit' if the study counts in seconds."
            )
        return times.values

    def _column(self, name: str, before: Column | None = None, mark: str | None = None) -> Column:
        labels = self._source.labels
        found = matches(name, self.names, labels, self._code_page)
        if not found and self._layout.is_guess:
            found = [n for n in range(len(labels)) if name == str(n + 1)]
        if before and len(found) > 1:
            found = [n for n in found if n < before.index][-1:] or found
        if len(found) > 1:
            rivals = " and ".join(f"{n + 1} ({' '.join(labels[n])!r})" for n in found[:4])
            raise InputError(
                f"{self.path}: {name!r} fits the columns {rivals}. Give the full name, or "
                "rename one of them."
            )
        if not found:
            remedy = suggest(name, self.names)
            if not any(labels):
                remedy = (
                    f"No header was found above line {self.line(0)} that fits the {len(labels)} "
                    f"columns: add one, with quotes around names that hold spaces. "
                    f"Or {remedy.lower()}"
                )
            raise InputError(f"{self.path}: there is no column {name!r}. {remedy}")
        if conflict := self._body.conflicts.get(found[0]):
            raise InputError(f"{self.path}: {conflict}")
        return Column(self._source, found[0], mark)


def column(
    sheet: Sheet, name: str, *, before: Column | None = None, decimal: str | None = None
) -> Column:
    """Return the column that a name means.

    Of several that it fits, it means the nearest to the left of ``before``. ``decimal`` is the
    decimal mark, if the user has stated it.
    """
    return sheet._column(name, before, decimal)


def segments(sheet: Sheet) -> int:
    """Return how many separately headed blocks were joined into the table."""
    return sheet._body.segments
