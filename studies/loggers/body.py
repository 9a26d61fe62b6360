"""The rows of readings below a header, without the notes between and after them."""

from __future__ import annotations

import re
from array import array
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice

from oed import InputError
from studies.loggers.cells import Row, is_comment, is_value, is_word, tidy
from studies.loggers.delimited import SPACES, WIDE_SPACES
from studies.loggers.layout import Layout

MAX_ROWS = 10_000_000

FOOTER_ROWS = 100
"""How many of the last rows may be totals and closing remarks."""

FORMAT_ROWS = 20
"""It takes this many rows to know how many digits a logger writes."""

_BATCH = 10_000
_NUMBER_STARTS = frozenset("0123456789+-.")
_PROSE = re.compile(r"[^\W\d_]{2}")
_TOTAL = re.compile(r"(?i)(grand )?(total|sum|mean|average|median|min|max|count|st\.? ?dev)s?:?")


class Body:
    """The text of a table's cells, by column. It takes about as much memory as the file.

    Parameters
    ----------
    separator
        What the rows were split at, or None for a workbook, whose cells cannot slip.
    open_line
        The number of the file's last line, if no line end follows it.

    Attributes
    ----------
    lines
        The line of the file that each row stands on.
    cut_line
        The last line, if it was left out because it breaks off.
    """

    def __init__(
        self, rows: Iterable[Row], layout: Layout, separator: str | None, open_line: int | None
    ) -> None:
        self._layout, self._separator, self._open_line = layout, separator, open_line
        self._width = len(layout.numeric)
        self._batches: list[list[str]] = []
        self.lines = array("q")
        self.notes: list[str] = []
        self.segments = 1
        self.cut_line: int | None = None
        readings = map(self._fitted, self._without_ending(self._readings(rows)))
        while batch := list(islice(readings, _BATCH)):
            lines, cells = zip(*batch, strict=True)
            self.lines.extend(lines)
            self._batches.append(["\0".join(column) for column in zip(*cells, strict=True)])
            if len(self.lines) > MAX_ROWS:
                raise InputError(
                    f"the table is over the limit of {MAX_ROWS:,} rows. Keep the part that you "
                    "need, or average neighbouring rows."
                )

    def column(self, index: int, rows: int | None = None) -> list[str]:
        """Return the tidy cells of a column, or of its first ``rows``."""
        batches = self._batches if rows is None else self._batches[: rows // _BATCH + 1]
        text = tidy("\0".join(batch[index] for batch in batches))
        return list(map(str.strip, text.split("\0")[:rows]))

    def _readings(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Leave out blank rows, comments, remarks, and all that stood above, if it comes again."""
        above: set[tuple[str, ...]] = set()
        for row in rows:
            line, cells = row
            if line < self._layout.start:
                above.add(tuple(filter(None, map(tidy, cells))))
            elif len(cells) == self._width and cells[0].lstrip()[:1] in _NUMBER_STARTS:
                yield row
            elif filled := tuple(filter(None, map(tidy, cells))):
                is_alone = len(filled) == 1 and self._width > 1 and bool(tidy(cells[0]))
                is_remark = is_alone and is_word(filled[0]) and _PROSE.search(filled[0])
                self.segments += filled == tuple(self._layout.names)
                if not (is_remark or is_comment(tidy(cells[0])) or filled in above):
                    yield row

    def _without_ending(self, rows: Iterator[Row]) -> Iterator[Row]:
        last = deque(islice(rows, FOOTER_ROWS))
        for row in rows:
            last.append(row)
            yield last.popleft()
        while last and self._is_footer(last[-1].cells):
            last.pop()
        if len(last) > 1 and last[-1].line == self._open_line and _breaks_off(list(last)):
            self.cut_line = last.pop().line
        yield from last

    def _is_footer(self, cells: list[str]) -> bool:
        margin = self._layout.margin
        label = tidy("".join(cells[: margin + 1]))
        is_label = is_word(label) and not any(map(str.isdigit, label))
        return is_label and (self._layout.numeric[margin] or bool(_TOTAL.fullmatch(label)))

    def _fitted(self, row: Row) -> Row:
        """Return the row at the table's width, unless its cells may have slipped sideways."""
        line, cells = row
        if len(cells) == self._width:
            return row
        extra = [cell for cell in map(tidy, cells[self._width :]) if cell]
        counts = f"line {line} has {len(cells)} cells, but the table has {self._width} columns."
        if self._separator in (SPACES, WIDE_SPACES) and len(cells) < self._width:
            raise InputError(f"{counts} Between spaces a blank cannot be seen: write NaN for it.")
        if (
            self._separator
            and extra
            and (any(map(is_value, extra)) or not self._layout.numeric[-1])
        ):
            remedy = "Name every column in the header, or start the line with # to leave it out."
            if self._separator == ",":
                remedy += " Numbers with commas in them need quotes, or semicolons between them."
            raise InputError(f"{counts} It reads `{self._separator.join(cells):.80}`. {remedy}")
        return Row(line, (cells + [""] * self._width)[: self._width])


def _breaks_off(rows: list[Row]) -> bool:
    """Tell whether the last row is shorter than every other, in cells or in its last digits."""
    *others, last = (row.cells for row in rows)
    if len(last) < min(map(len, others)):
        return True
    column = [tidy(cells[len(last) - 1]) for cells in others if len(cells) >= len(last)]
    values, end = list(filter(is_value, column)), tidy(last[-1])
    if end and is_word(end) and len(values) == len(others):
        return not any(map(str.isalpha, end.rstrip("eE")))
    return len(values) >= FORMAT_ROWS and _digits(end) < min(map(_digits, values))


def _digits(cell: str) -> tuple[bool, int]:
    """Return whether a number has a decimal mark, and how long it is from there on."""
    *whole, decimals = re.split(r"[.,]", cell.lstrip("+-"))
    return bool(whole), len(decimals)
