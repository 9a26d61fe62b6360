"""Where the table lies among a file's first rows: below titles, settings and its own header."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from studies.loggers.cells import Row, is_comment, is_value, is_word, tidy

HEAD_ROWS = 1000
"""The table must start within this many rows that are not blank."""

_UNIT = re.compile(
    r"[\[(].*[\])]|-|%|units?|[munkM\xb5\u03bc]?(?:s|m|V|A|W|N|Pa|K|Hz|g|\u03b5|strain)(?:/.+)?"
    r"|sec|min|h|(?:\xb0|deg ?)?[CF]"
)


@dataclass(frozen=True)
class Layout:
    """The shape of a table.

    Attributes
    ----------
    heading
        The rows of names, units and groups, each as wide as the table. There may be none.
    start
        The line of the first reading.
    numeric
        For each column, whether it holds values rather than words.
    fit
        How well the rows make a table: their values count, and more so under a header of their
        own width. Of several ways to split a file, the best fit is right.
    """

    heading: tuple[tuple[str, ...], ...]
    start: int
    numeric: tuple[bool, ...]
    fit: float

    @property
    def names(self) -> tuple[str, ...]:
        """The row of the heading that tells most columns apart. A nameless one has its number."""
        blank = ("",) * len(self.numeric)
        best = max(reversed(self.heading), key=_distinct_names, default=blank)
        return tuple(name or str(number) for number, name in enumerate(best, 1))

    @property
    def labels(self) -> tuple[tuple[str, ...], ...]:
        """The texts above each column."""
        columns = range(len(self.numeric))
        return tuple(tuple(tidy(row[n]) for row in self.heading if row[n]) for n in columns)

    @property
    def margin(self) -> int:
        """The first column that has a name. A spreadsheet's table need not start in column A."""
        return next(
            (n for n, labels in enumerate(zip(*self.heading, strict=True)) if any(labels)), 0
        )


@dataclass(frozen=True)
class _Seen:
    """A row without its trailing blanks, and the columns in which it holds values and words."""

    line: int
    cells: list[str]
    comment: bool
    values: frozenset[int]
    words: frozenset[int]

    @classmethod
    def of(cls, row: Row) -> _Seen:
        cells = [cell.strip() for cell in row.cells]
        while cells and not tidy(cells[-1]):
            cells.pop()
        plain = list(map(tidy, cells))
        comment = bool(cells) and is_comment(plain[0])
        values = () if comment else (n for n, cell in enumerate(plain) if is_value(cell))
        words = (n for n, cell in enumerate(plain) if is_word(cell))
        return cls(row.line, cells, comment, frozenset(values), frozenset(words))


def find_layout(head: Sequence[Row]) -> Layout | None:
    """Return the layout of the table that starts in these rows, or None if there is none."""
    # Dashes alone are a rule under the names, or their lack of units.
    rows = [seen for seen in map(_Seen.of, head) if "".join(seen.cells).strip("-:= ")]
    start = _below_best_header(rows)
    if start is None:
        # No header, or one that is a comment or has numbers for names.
        starts = [n for n, row in enumerate(rows) if row.values]
        if not starts:
            return None
        start = next((n for n in starts if 0 not in rows[n].words), starts[0])
    while start and not rows[start - 1].words and not rows[start - 1].values:
        start -= 1  # rows of gaps alone are readings too
    readings = [row for row in rows[start:] if row.values]
    width = len(_typical(readings).cells)
    heading = _heading(rows[:start], width)
    span = max(map(len, heading or [row.cells for row in readings]))
    numeric = tuple(
        sum((n in row.values) - (n in row.words) for row in readings) >= 0 for n in range(span)
    )
    clean_rows = sum(len(row.values) / len(row.values | row.words) for row in readings)
    return Layout(
        heading=tuple((*cells, *[""] * (span - len(cells))) for cells in heading),
        start=rows[start].line,
        numeric=numeric,
        fit=clean_rows * (1 if not heading else 3 if span == width else 2),
    )


def _below_best_header(rows: list[_Seen]) -> int | None:
    """Return the index of the first reading under the header that has most values below it."""
    blocks: dict[tuple[str, ...], tuple[float, int]] = {}
    header: tuple[str, ...] | None = None
    labels: list[_Seen] = []
    content = (n for n, row in enumerate(rows) if not row.comment and (row.values or row.words))
    for has_values, indices in groupby(content, key=lambda n: bool(rows[n].values)):
        first, *others = indices
        run = [rows[n] for n in (first, *others)]
        if not has_values:
            labels = run
            continue
        typical = _typical(run)
        # The first column may be a nameless index. A title, in one cell, is not a header.
        needed = typical.values - {0} or typical.values
        named = [row for row in labels if all(n < len(row.cells) and row.cells[n] for n in needed)]
        if named and (len(named[-1].cells) > 1 or len(typical.cells) == 1):
            header = tuple(named[-1].cells)
        if header is not None:
            # A list of settings, each a word and a value, weighs little against readings.
            weight = sum(len(r.values) ** 3 / len(r.values | r.words) ** 2 for r in run)
            total, start = blocks.get(header, (0.0, first))
            blocks[header] = (total + weight, start)
    return max(blocks.values())[1] if blocks else None


def _typical(rows: list[_Seen]) -> _Seen:
    return sorted(rows, key=lambda row: len(row.cells))[len(rows) // 2]


def _heading(above: list[_Seen], width: int) -> list[list[str]]:
    """Return the adjoining rows of labels that stand last above the readings."""
    heading: list[list[str]] = []
    below = None
    for row in reversed([row for row in above if not row.comment]):
        is_wide = len(row.cells) > 1 or (width == 1 and not heading)
        is_sparse_units = not heading and len(row.cells) == 1 and _UNIT.fullmatch(row.cells[0])
        if not (is_wide or is_sparse_units) or (below and (row.values or row.line < below - 1)):
            break
        heading.insert(0, row.cells)
        below = row.line
    if not any(map(_distinct_names, heading)):
        for row in reversed([row for row in above if row.comment][-2:]):
            # A lone # is either the sign of a comment or the name of a column of row numbers.
            first, *rest = row.cells
            forms = [[name, *rest]] if (name := first.lstrip("#%/` ")) else [rest, row.cells]
            heading[:0] = [cells for cells in forms if len(cells) == width]
            if any(map(_distinct_names, heading)):
                break
    return heading


def _distinct_names(cells: Sequence[str]) -> int:
    return len({cell for cell in cells if cell and not _UNIT.fullmatch(cell)})
