"""A table whose columns are asked for by name."""

from __future__ import annotations

import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from oed import InputError
from studies.decoding import respellings
from studies.errors import StudyWarning, suggest
from studies.loggers.body import Body
from studies.loggers.cells import MOMENT, CellError, decimal_marks, is_gap
from studies.loggers.clock import read_clock
from studies.loggers.layout import Layout
from studies.loggers.numerals import read_numbers

SAMPLE_ROWS = 100
"""The first rows, which show the file's decimal mark and its columns of dates."""

SERIAL_DATES = (36526, 73051)
"""The years 2000 to 2099, as the count of days that a spreadsheet keeps behind a date."""

EPOCH_SECONDS = (1e9, 5e9)
"""This century in seconds since 1970, or since 1904 as LabVIEW counts."""

_UNIT_SUFFIX = re.compile(r"\s*(\(.*\)|\[.*\]|/.*)$")
_SECONDS = re.compile(r"(?i)(?<![^\W_])(s|secs?|seconds?)$")
_OTHER_TIME_UNIT = re.compile(
    r"(?i)(?<![^\W_])([mun\xb5\u03bc]s(ec)?|(milli|micro)s(econds)?|min(ute)?s?|h|hrs?|hours?|days?)$"
)


class Sheet:
    """A table of readings, as `read_sheet` returns it. ``len(sheet)`` counts its rows.

    Attributes
    ----------
    path : Path
        The file.
    names : tuple of str
        The columns' names. A column without one is known by its number, from "1".
    """

    def __init__(
        self, path: Path, layout: Layout, body: Body, usual_mark: str | None, code_page: str | None
    ) -> None:
        if not body.lines:
            raise InputError("there are no readings below the header. Export them again.")
        self.path, self.names = path, layout.names
        self._labels = [
            [row[n] for row in layout.heading if row[n]] for n in range(len(self.names))
        ]
        self._body, self._usual_mark, self._code_page = body, usual_mark, code_page
        samples = (body.column(n, SAMPLE_ROWS) for n in range(len(self.names)))
        self._marks = set(decimal_marks(cell for cells in samples for cell in cells))

    def __len__(self) -> int:
        return len(self._body.lines)

    def line(self, row: int) -> int:
        """Return the line of the file, from 1, that holds the entry ``row`` of each column."""
        return self._body.lines[row]

    def numbers(self, column: str) -> np.ndarray:
        """Return a column as floats, with NaN where a reading is missing or has failed."""
        index = self._index(column)
        return self._numbers(index, self._body.column(index))

    def seconds(self, column: str) -> np.ndarray:
        """Return a column of times, with NaN where one is missing.

        Numbers stay as they are. Clock times and dates become seconds since the first row, and so
        do the seconds since 1970 of a computer's clock.
        """
        index = self._index(column)
        cells = self._body.column(index)
        heading = " ".join(self._labels[index])
        if not (moment := _first_moment(cells)):
            return self._numeric_times(index, cells)
        if not moment["date"] and (dates := self._dates_beside(index)):
            pairs = zip(dates, cells, strict=True)
            cells = [time if is_gap(time) else f"{date} {time}".strip() for date, time in pairs]
        with self._naming_the_cell(index, cells):
            return read_clock(cells, heading)

    def _numbers(self, index: int, cells: list[str]) -> np.ndarray:
        marks = self._marks
        if not marks and self._usual_mark and any("," in cell for cell in cells):
            marks = {self._usual_mark}
        with self._naming_the_cell(index, cells):
            values = read_numbers(cells, marks)
        if (failed := np.flatnonzero(np.isinf(values))).size:
            values[failed] = np.nan
            self._warn(
                f"{self._cell(index, cells, failed[0])} marks a failed reading. It is taken as "
                f"missing; the column has {failed.size:,} of them."
            )
        elif np.isnan(values).all():
            self._warn(f"{self.path}: the column {self.names[index]!r} has no readings.")
        return values

    def _numeric_times(self, index: int, cells: list[str]) -> np.ndarray:
        values = self._numbers(index, cells)
        if not (known := np.flatnonzero(~np.isnan(values))).size:
            return values
        low, high = values[known].min(), values[known].max()
        labels = [label.rstrip(")] ") for label in self._labels[index]]
        if SERIAL_DATES[0] <= low <= high < SERIAL_DATES[1] and not any(
            map(_SECONDS.search, labels)
        ):
            raise InputError(
                f"{self._cell(index, cells, known[0])} may be seconds, or a spreadsheet's count of "
                "days. Add (s) to the column's name, or format the column as dates and times."
            )
        if unit := next(filter(None, map(_OTHER_TIME_UNIT.search, labels)), None):
            self._warn(
                f"{self.path}: the times in {self.names[index]!r} are taken as they are, in "
                f"{unit[0]}. Convert them if the study counts in seconds."
            )
        # A century of readings would be no record of a clock, but a study of something slow.
        is_epoch = EPOCH_SECONDS[0] <= low <= high < min(EPOCH_SECONDS[1], 1.1 * low)
        return values - values[known[0]] if is_epoch else values

    def _dates_beside(self, index: int) -> list[str] | None:
        """Return the dates that a logger writes in a column of their own, next to the clock."""
        for other in (n for n in (index - 1, index + 1) if 0 <= n < len(self.names)):
            moment = _first_moment(self._body.column(other, SAMPLE_ROWS))
            if moment and not moment["first"] and all(dates := self._body.column(other)):
                return dates
        return None

    def _index(self, column: str) -> int:
        """Find a column by the strictest comparison that any column passes."""
        names = [[name] for name in self.names]
        labels = [[*own, " ".join(own), " ".join(own[-2:])] for own in self._labels]
        # Of the code pages that the file could be in, the name that is asked for picks one.
        recoded = [
            [other for label in own for other in respellings(label, self._code_page)]
            for own in labels
        ]
        bare = [[_UNIT_SUFFIX.sub("", label) for label in own] for own in self._labels]
        # Letter case is the last thing to be forgiven: "t" means "t (s)" rather than "T".
        forms: list[Callable[[str], str]] = [str.strip, _squeezed, _folded]
        for form, spellings in itertools.product(forms, (names, labels, recoded, bare)):
            wanted = form(column)
            found = [n for n, own in enumerate(spellings) if wanted and wanted in map(form, own)]
            if len(found) == 1:
                return found[0]
            if found:
                rivals = " and ".join(f"{n + 1} ({' '.join(self._labels[n])!r})" for n in found[:4])
                raise InputError(
                    f"{self.path}: {column!r} fits the columns {rivals}. Give the full name, or "
                    "rename one of them."
                )
        remedy = suggest(column, self.names)
        if not any(self._labels):
            remedy = f"No header was found above line {self.line(0)}: add one. Or {remedy.lower()}"
        raise InputError(f"{self.path}: there is no column {column!r}. {remedy}")

    def _cell(self, index: int, cells: list[str], row: int) -> str:
        return (
            f"{self.path}: line {self.line(row)}, column {self.names[index]!r}: {cells[row]!r:.80}"
        )

    @contextmanager
    def _naming_the_cell(self, index: int, cells: list[str]) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            raise InputError(f"{self._cell(index, cells, error.row)} {error}") from None

    @staticmethod
    def _warn(message: str) -> None:
        warnings.warn(message, StudyWarning, stacklevel=4)


def _first_moment(cells: list[str]) -> re.Match[str] | None:
    return MOMENT.fullmatch(next((cell for cell in cells if not is_gap(cell)), ""))


def _squeezed(name: str) -> str:
    """Return a name without its spacing, and without the brackets around its unit."""
    return re.sub(r"[\s_/()\[\]\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name))


def _folded(name: str) -> str:
    return _squeezed(name).casefold()
