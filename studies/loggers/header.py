"""The header in the text above a block of readings."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from studies.loggers.aligned import arrange, column_spans
from studies.loggers.cells import SPACES, WIDE_SPACES, is_unit, is_value, tidy
from studies.loggers.layout import ColumnLayout, names_in, row_of_names
from studies.loggers.shapes import VALUE, WORD, RowShape

MARKERS = 2
"""So many lines like ``[Data]`` may stand between a header and its readings."""

MOST_ROWS = 12
"""A header has no more rows than this."""

DECLARATION = re.compile(r"\s*(double|float)\s+\w+\s*\(\s*\d+\s*,\s*\d+\s*\)")
"""The line with which Modelica starts a table."""

_COMMENT_SIGN = re.compile(r"^[\s\"]*(#+|%+|//|`+)")
_LEAD_IN = re.compile(r"(?i)^\s*(columns?|fields|names|variables)\s*[:=]")
_ASSIGNMENT = re.compile(r"\w+=\S*,$")
_LISTED = re.compile(
    r"(?i)[#%/\s]*(sig(?:nal)?|col(?:umn)?|ch(?:annel)?|spalte|kanal|field|var(?:iable)?)"
    r"[\s_#.\[(]*(\d{1,4})\b[\])]?[\s:=,;.-]*(\S.*)"
)


class _HeaderRow(NamedTuple):
    line: int
    cells: list[str]
    is_guess: bool = False


def read_header(
    text: list[RowShape], readings: list[RowShape], separator: str | None
) -> ColumnLayout:
    """Return the layout of a block, given the text above it and its first readings."""
    header = _Header(readings, separator)
    width = header.width
    text = [shape for shape in text if shape.cells and not (shape.is_rule or _sums_up(shape))]
    rows, is_listed = [], False
    if not any(DECLARATION.match(shape.row.text) for shape in text):
        rows = header.plain([shape for shape in text if not _is_aside(shape)])
        fits = any(names_in(row.cells) and len(row.cells) >= width for row in rows)
        is_sure = fits and not any(r.is_guess or any(map(is_value, r.cells)) for r in rows[-1:])
        listed = _listed(text, width)
        if listed and not (is_sure and listed[0].line < rows[-1].line):
            rows, is_listed = listed, True
        elif not fits and (commented := header.commented(list(filter(_is_aside, text)))):
            rows = [*commented, *(row for row in rows if not names_in(row.cells))]
    span = header.span(rows, text)
    numeric = tuple(
        sum((s.kinds[n : n + 1] == VALUE) - (s.kinds[n : n + 1] == WORD) for s in readings) >= 0
        for n in range(span)
    )
    heading = tuple((*row.cells, *[""] * (span - len(row.cells))) for row in rows)
    is_guess = bool(rows) and rows[row_of_names(heading)].is_guess
    return ColumnLayout(heading, numeric, tuple(row.line for row in rows), is_guess, is_listed)


class _Header:
    """The ways in which lines of text can name the columns of some readings."""

    def __init__(self, readings: list[RowShape], separator: str | None) -> None:
        self._readings, self._separator = readings, separator
        self._is_spaced = separator in (SPACES, WIDE_SPACES)
        widths = sorted(len(shape.cells) for shape in readings)
        self.width, self._widest = widths[len(widths) // 2], widths[-1]
        self._size = max(len(shape.row.cells) for shape in readings)
        self._spans = column_spans(readings, self.width) if self._is_spaced else None

    def span(self, rows: list[_HeaderRow], text: list[RowShape]) -> int:
        """Return how many columns the table has. Only those that cannot slip may be nameless."""
        named = max((len(row.cells) for row in rows), default=0)
        sizes = {len(shape.row.cells) for shape in text if rows and shape.line == rows[-1].line}
        is_safe = not rows or not self._separator or (sizes == {self._size} and not self._is_spaced)
        return max(named, self._widest) if is_safe else named

    def plain(self, text: list[RowShape]) -> list[_HeaderRow]:
        """Return the rows of labels that stand last above the readings."""
        rows: list[_HeaderRow] = []
        passed = 0
        for shape in reversed(text[-MOST_ROWS:]):
            row = self._row(shape)
            if any(names_in(below.cells) for below in rows):
                if not (row and self._belongs_above(row, rows)):
                    break
            elif not row or self._is_title(row, is_first=not rows):
                if (passed := passed + 1) > MARKERS:
                    break
                continue
            elif passed and not self.width <= len(row.cells) <= max(self._size, self.width + 1):
                break
            rows.insert(0, row._replace(is_guess=True) if passed else row)
        return rows

    def commented(self, comments: list[RowShape]) -> list[_HeaderRow]:
        """Return the last comment that has a name for each column, and its units below."""
        rows: list[_HeaderRow] = []
        for shape in reversed(comments[-3:]):
            forms = (cells for cells in self._uncommented(shape) if self._can_name(cells))
            if cells := next(forms, None):
                rows.insert(0, _HeaderRow(shape.line, cells, is_guess=True))
                if names_in(cells):
                    break
        return rows

    def _uncommented(self, shape: RowShape) -> Iterator[list[str]]:
        if not self._is_spaced:
            # A lone # is either the sign of a comment or the name of a column of row numbers.
            first, *rest = shape.cells
            name = _LEAD_IN.sub("", _COMMENT_SIGN.sub("", first)).strip()
            yield from (
                [[name, *rest]]
                if name
                else [rest, shape.cells][:: 1 if len(rest) == self._size else -1]
            )
        text = shape.row.text
        for sign in (_COMMENT_SIGN, _LEAD_IN):
            text = sign.sub(lambda found: " " * len(found[0]), text)
        yield from (
            [_unquoted(tidy(cell)) for cell in text.split(sign)] for sign in ";," if sign in text
        )
        if self._is_spaced or len(shape.cells) == 1:
            for line in (text, shape.row.text) if shape.cells[0] == "#" else (text,):
                for spans in (self._spans, None):
                    found = arrange(line, self.width, spans)
                    if found and (all(found.cells) or all(map(is_unit, filter(None, found.cells)))):
                        yield found.cells

    def _can_name(self, cells: list[str]) -> bool:
        if not self.width <= len(cells) <= max(self.width, self._size):
            return False
        is_setting = any(cell.endswith((":", "=")) for cell in cells)
        return not is_setting and any(cells) and not is_value(cells[0])

    def _row(self, shape: RowShape) -> _HeaderRow | None:
        """Return a line's cells. Names may be set out by spaces where the readings are not."""
        is_one_cell = self._separator == "\t" and len(shape.row.cells) == 1 and self.width > 1
        if not (self._is_spaced or is_one_cell):
            return _HeaderRow(shape.line, list(map(_unquoted, shape.cells)))
        if self.width == 1:
            return _HeaderRow(shape.line, [tidy(shape.row.text)])
        found = arrange(shape.row.text, self.width, self._spans)
        return (
            _HeaderRow(shape.line, found.cells, is_one_cell or found.by_position) if found else None
        )

    def _is_title(self, row: _HeaderRow, is_first: bool) -> bool:
        filled = list(filter(None, row.cells))
        if sum(bool(_ASSIGNMENT.match(cell)) for cell in filled) > 1 and self._is_spaced:
            return True
        if len(filled) == 1 and self.width > 1:
            is_inset = not (row.cells[0] or self._is_spaced)
            return not (is_inset or (is_first and is_unit(filled[0])))
        if any(is_value(cell) and not is_unit(cell) for cell in filled):
            return len(row.cells) < self.width or any(c.endswith((":", "=")) for c in filled)
        return len(row.cells) < self.width and row.cells[0].endswith((":", "="))

    def _belongs_above(self, row: _HeaderRow, below: list[_HeaderRow]) -> bool:
        """Tell a row of groups or of fuller names from the titles and settings above a header."""
        span = max(self._widest, *(len(lower.cells) for lower in below))
        filled = list(filter(None, row.cells))
        names = names_in(below[0].cells)
        has_twins = len(set(names)) < len(names)
        is_near = row.line >= below[0].line - (2 if has_twins and not all(row.cells) else 1)
        if not (is_near and 1 < len(row.cells) <= span):
            return False
        if self._is_spaced and len(filled) < 2:
            return False
        if values := sum(map(is_value, filled)):
            return len(filled) == span > 2 * values and not any(c.endswith(":") for c in filled)
        return (
            has_twins
            or not row.cells[0]
            or len(filled) >= min(len(names), self.width)
            or not all(row.cells)
        )


def _is_aside(shape: RowShape) -> bool:
    return shape.is_comment or bool(_LEAD_IN.match(shape.cells[0] and " ".join(shape.cells[:2])))


def _sums_up(shape: RowShape) -> bool:
    return shape.is_total and shape.values > 0 and not all(map(is_unit, shape.filled))


def _unquoted(cell: str) -> str:
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] in "\"'" else cell


def _listed(text: list[RowShape], width: int) -> list[_HeaderRow]:
    """Return the names that settings like ``Column 1: Time`` give, if each column has one."""
    lists: dict[str, dict[int, tuple[int, list[str]]]] = {}
    for shape in text:
        if found := _LISTED.fullmatch("\t".join(shape.filled)):
            lists.setdefault(found[1], {})[int(found[2])] = shape.line, found[3].split("\t")
    for entries in lists.values():
        if len(entries) == width > 1 and max(entries) - min(entries) < width and min(entries) < 2:
            lines, words = zip(*(entries[number] for number in sorted(entries)), strict=True)
            units = [own[-1] if len(own) > 1 and is_unit(own[-1]) else "" for own in words]
            names = [
                _unquoted(" ".join(own[: len(own) - bool(unit)]))
                for own, unit in zip(words, units, strict=True)
            ]
            if not any(map(is_value, names)):
                return [_HeaderRow(max(lines), cells) for cells in (names, units) if any(cells)]
    return []
