"""The readings below one header, kept as the text of their columns."""

from __future__ import annotations

import re
from array import array
from collections import Counter
from itertools import islice

from studies.loggers.cells import SPACES, WIDE_SPACES, Row, is_value, is_word, tidy
from studies.loggers.layout import ColumnLayout
from studies.loggers.shapes import WORD, RowShape

FORMAT_ROWS = 20
"""It takes this many rows to know how many digits a logger writes."""

KEPT_ROWS = 100
"""So many of the last rows stay at hand, to compare the next one with."""


class RowBlock:
    """Rows of readings. They take about as much memory as their part of the file.

    Attributes
    ----------
    sample
        Its first readings.
    recent
        Its last rows, which are not yet packed.
    lines
        The line of the file that each packed row stands on.
    fault
        Why a row cannot be given to the columns, if one cannot.
    restarts
        How often its titles came again, if it has no header that could.
    strays
        How many of its rows were kept only because they are not clearly anything else.
    """

    def __init__(self, layout: ColumnLayout, sample: list[RowShape], separator: str | None) -> None:
        self.layout, self.sample, self._separator = layout, sample, separator
        self.width = len(layout.numeric)
        self.recent: list[Row] = []
        self.lines = array("q")
        self.fault: str | None = None
        self.restarts = self.strays = 0
        self._batches: list[tuple[int, list[str]]] = []

    @property
    def weight(self) -> float:
        """How many readings it holds, where a list of settings counts for little."""
        return (len(self.lines) - self.strays) * weight(self.sample) / len(self.sample)

    def pack(self, keep: int = 0) -> None:
        """Move all but the last ``keep`` of the recent rows into the columns."""
        if rows := self.recent[: max(len(self.recent) - keep, 0)]:
            del self.recent[: len(rows)]
            width = self.width
            cells = [row[1] if len(row[1]) == width else self._fitted(row) for row in rows]
            self.lines.extend([row[0] for row in rows])
            columns = islice(zip(*cells, strict=False), width)
            self._batches.append((len(rows), list(map("\0".join, columns))))

    def column(self, index: int, rows: int | None = None) -> list[str]:
        """Return the tidy cells of a column, or of its first ``rows``."""
        cells: list[str] = []
        for count, batch in self._batches:
            wanted = count if rows is None else min(count, rows - len(cells))
            if wanted > 0:
                cells += map(str.strip, tidy(batch[index]).split("\0", wanted)[:wanted])
        return cells

    def last(self, index: int) -> str:
        """Return the last packed cell of a column."""
        return self._batches[-1][1][index].rpartition("\0")[2]

    def lacks_cells(self) -> bool:
        """Tell whether the last row has fewer cells than every other."""
        *others, last = (len(row.cells) for row in self.recent[-KEPT_ROWS:])
        return last < min(others, default=0)

    def breaks_off(self) -> bool:
        """Tell whether the last row is shorter than every other, in cells or in its last digits."""
        *others, last = (row.cells for row in self.recent[-KEPT_ROWS:])
        if not others or self.lacks_cells():
            return bool(others)
        column = [tidy(cells[len(last) - 1]) for cells in others if len(cells) >= len(last)]
        values, end = list(filter(is_value, column)), tidy(last[-1])
        if end and is_word(end) and len(values) == len(others):
            return not any(map(str.isalpha, end.rstrip("eE")))
        is_cut = not end or is_value(end) or end in "+-"
        return is_cut and len(values) >= FORMAT_ROWS and _digits(end) < min(map(_digits, values))

    def _fitted(self, row: Row) -> list[str]:
        """Return the row at the table's width at least, and note if its cells may have slipped."""
        cells, separator = row.cells, self._separator
        if len(cells) > self.width and not "".join(cells[self.width :]).strip():
            return cells
        extra, remedy = [cell for cell in map(tidy, cells[self.width :]) if cell], ""
        if separator in (SPACES, WIDE_SPACES) and not extra:
            remedy = "Between spaces a blank cannot be seen: write NaN for it."
        elif separator and extra and (any(map(is_value, extra)) or not self.layout.numeric[-1]):
            remedy = (
                f"It reads `{separator.join(cells):.80}`. Name every column in the header, or "
                "start the line with # to leave it out."
            )
            if separator == ",":
                remedy += " Numbers with commas in them need quotes, or semicolons between them."
        if remedy and not self.fault:
            columns = f"but the table has {self.width} columns"
            self.fault = f"line {row.line} has {len(cells)} cells, {columns}. {remedy}"
        return cells + [""] * (self.width - len(cells))


def weight(rows: list[RowShape], by_width: bool = True) -> float:
    """Return how much rows look like readings: in all their values, or else in one for each row.

    Those that start with a word count less, and least if each has another word, as settings do.
    """
    labels = Counter(re.sub(r"\d+", "", s.filled[0]) for s in rows if s.is_labelled and s.values)
    share = 0.5 if 2 * len(labels) <= labels.total() else 0.1
    total = 0.0
    for shape in rows:
        words = shape.kinds.count(WORD)
        if values := shape.values or (0 if words or shape.is_rule else len(shape.filled)):
            total += (
                (share if shape.is_labelled else 1) * values ** (1 + by_width) / (values + words)
            )
    return total


def _digits(cell: str) -> tuple[bool, int]:
    """Return whether a number has a decimal mark, and how long it is from there on."""
    *whole, decimals = re.split(r"[.,]", cell.lstrip("+-"))
    return bool(whole), len(decimals)
