"""The last matrix of numbers in a file, as cameras save their frames."""

from __future__ import annotations

import os
import re
from itertools import chain, groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from oed import InputError
from studies.decoding import decode, plain_signs
from studies.errors import warn
from studies.loggers import workbook
from studies.loggers.cells import (
    NAN_WORDS,
    NOTATIONS,
    SPACES,
    CellError,
    is_comment,
    is_fault,
    is_gap,
    is_total,
    is_unit,
)
from studies.loggers.delimited import USUAL_MARKS, split
from studies.loggers.numerals import DecimalHints, read_numbers
from studies.loggers.reader import MAX_BYTES, opened

_NO_MATRIX = "there is no matrix of numbers. Expected a row of numbers for each row of pixels."
_COMMAS_BETWEEN_SPACES = re.compile(r"\d,\d+(?:[eE][+-]?\d+)? +[^\s,]|[^\s,] +-?\d+,\d")


class Matrix(NamedTuple):
    """A frame's numbers, with NaN where one is lost, and the lines of text above them."""

    values: np.ndarray
    above: list[str]


class _Line(NamedTuple):
    number: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def read_matrix(
    path: str | os.PathLike[str], worksheet: str | None = None, decimal: str | None = None
) -> Matrix:
    """Read the last matrix of a text file, or of a workbook's first sheet that has one.

    Raises
    ------
    InputError
        If there is none, or its rows differ in length. The message names the file.
    """
    path = Path(path)
    with opened(path) as data:
        if not workbook.is_workbook(data):
            lines = plain_signs(decode(data).text).split("\n")
            if not (separator := _separator(lines)):
                raise InputError(_NO_MATRIX)
            return _read(
                path, lines, separator, DecimalHints((), USUAL_MARKS.get(separator), decimal)
            )
        for rows in workbook.worksheets(data, MAX_BYTES, worksheet).values():
            cells = [row[1] for row in rows]
            width = max(map(len, cells), default=0)
            lines = [plain_signs("\t".join(row + [""] * (width - len(row)))) for row in cells]
            if _separator(lines):
                # Its numbers always have points. A stated comma can only be meant for text.
                stated = decimal if any("," in line for line in lines[-1:]) else None
                return _read(path, lines, "\t", DecimalHints((), ".", stated))
        raise InputError(_NO_MATRIX)


def _is_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in NOTATIONS.values())


def _is_word(cell: str) -> bool:
    return not (_is_number(cell) or is_gap(cell) or is_fault(cell))


def _cells(line: str, separator: str) -> list[str]:
    cells = split(line, separator)
    return list(map(str.strip, cells)) if " " in line else cells


def _separator(lines: list[str]) -> str | None:
    """Return what separates the cells of the last line that is mostly numbers."""
    fallback = None
    for line in reversed(lines):
        separator = next((sign for sign in "\t;|" if sign in line.strip(" ")), None)
        if not separator:
            has_commas = "," in line and not _COMMAS_BETWEEN_SPACES.search(line)
            separator = "," if has_commas or '","' in line or line.count(", ") > 1 else SPACES
            if separator == SPACES and "," in line and " " not in NAN_WORDS.sub("", line).strip():
                separator = ","
        cells = [cell for cell in _cells(line, separator) if cell]
        numbers, words = sum(map(_is_number, cells)), set(filter(_is_word, cells))
        if numbers and len(cells) > 1 and len(words) <= 1 and not is_comment(cells[0]):
            if not _is_word(cells[0]):
                return separator
            fallback = fallback or (separator if numbers > 1 or separator != SPACES else None)
    return fallback


def _read(path: Path, lines: list[str], separator: str, hints: DecimalHints) -> Matrix:
    split_lines = [_Line(n, _cells(line, separator)) for n, line in enumerate(lines, 1)]
    rows = _last_matrix(split_lines)
    above = [line.strip(f" {separator}") for line in lines[: rows[0].number - 1]]
    grid = _without_margins(_of_one_length(rows))
    width = len(grid[0].cells)
    cells = list(chain.from_iterable(row.cells for row in grid))

    def place(index: int) -> str:
        return (
            f"line {grid[index // width].number}, column {index % width + 1}: {cells[index]!r:.80}"
        )

    try:
        values = read_numbers(cells, hints, lambda n, why: warn(f"{path}: {place(n)} {why}"), True)
    except CellError as error:
        raise InputError(f"{place(error.row)} {error}") from None
    values[np.isinf(values)] = np.nan
    return Matrix(values.reshape(-1, width), list(filter(None, above)))


def _last_matrix(lines: list[_Line]) -> list[_Line]:
    """Return the last run of rows, with those above it that only blank lines set apart."""
    plain = [line for line in lines if _starts_with_a_number(line)]
    lengths = [len(line.cells) for line in (plain or [ln for ln in lines if ln.filled])[-5:]]
    width = sorted(lengths)[len(lengths) // 2]
    kinds = [_kind(line, width) for line in lines]
    # A spreadsheet pads its titles, and then a line of separators alone is no row of lost points.
    if not any(k == "text" and not ln.cells[-1] for k, ln in zip(kinds, lines, strict=True)):
        is_row = [
            k == "blank" and len(ln.cells) == width > 1 for k, ln in zip(kinds, lines, strict=True)
        ]
        kinds = ["row" if row else kind for row, kind in zip(is_row, kinds, strict=True)]
    pairs = groupby(zip(kinds, lines, strict=True), key=lambda pair: pair[0])
    runs = [(kind, [line for _, line in run]) for kind, run in pairs]
    while runs and not (runs[-1][0] == "row" and _is_matrix(runs[-1][1])):
        runs.pop()
    if not runs:
        raise InputError(_NO_MATRIX)
    rows = _without_padding(runs.pop()[1])
    height = len(rows)
    while [kind for kind, _ in runs[-2:]] == ["row", "blank"]:
        (_, gap), (_, higher) = runs.pop(), runs.pop()
        has_names = runs and runs[-1][0] == "text" and len(runs[-1][1][-1].filled) >= width - 1 > 1
        is_another = has_names or len(higher) == height > 1
        if is_another or len(higher[-1].cells) != len(rows[0].cells):
            break
        rows = [*higher, *(line for line in gap if len(line.cells) == width), *rows]
    return rows[1:] if len(rows) > 1 and _is_size(rows[0], rows[1:]) else rows


def _without_padding(rows: list[_Line]) -> list[_Line]:
    """Leave out several last lines of separators alone, unless blanks stand for lost points."""
    end = max(n for n, row in enumerate(rows, 1) if row.filled)
    has_blanks = len({len(row.filled) for row in rows[:end]}) > 1
    return rows if has_blanks or len(rows) - end < 2 else rows[:end]


def _starts_with_a_number(line: _Line) -> bool:
    return len(line.cells) > 1 and all(map(_is_number, line.cells[:2]))


def _kind(line: _Line, width: int) -> str:
    """Tell a row of the matrix from text and from a blank line."""
    if _starts_with_a_number(line):
        return "row"
    if not (filled := line.filled):
        return "blank"
    first, others = filled[0], set(filled[1:])
    if not _is_word(first):
        is_rule = len(line.cells) < width and not any(map(_is_number, filled))
        is_title = len(line.cells) != width and sum(map(_is_word, filled)) * 2 > len(filled)
        return "text" if is_rule or is_title else "row"
    words = {first, *filter(_is_word, others)}
    if len(words) > 1 or is_comment(first) or is_total(first) or is_unit(first):
        return "text"
    if first in others:
        return "row"
    # One word for NaN in the first cell, or the name of the frame there; but not a setting.
    is_full = len(line.cells) == width and len(filled) >= max(width - 1, 2)
    is_label = re.search(r"[:=]$|^[A-Z]+\d+$", first) or (len(filled) == 2 and width > 2)
    return "row" if (is_full or len(filled) > max(width / 2, 3)) and not is_label else "text"


def _is_matrix(rows: list[_Line]) -> bool:
    """Tell a matrix from a lone number or a rule at the foot of the file."""
    return any(len(row.filled) > 1 for row in rows)


def _is_size(first: _Line, rows: list[_Line]) -> bool:
    """Tell whether a line is a lone number above the rows, or their count and their length."""
    size = sorted(map(str, (len(rows), len(rows[0].filled))))
    is_short = len(first.cells) < len(rows[0].cells)
    return is_short and (len(first.filled) == 1 or sorted(first.filled) == size)


def _of_one_length(rows: list[_Line]) -> list[_Line]:
    """Return the rows without their closing separators, or refuse the one that differs."""
    lengths = [len(row.cells) for row in rows]
    usual = max(lengths, key=lengths.count)
    width, regular = usual, [row for row in rows if len(row.cells) == usual]
    while width > 1 and not any(row.cells[width - 1] for row in regular):
        width -= 1
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            count = len(row.cells) - (not row.cells[-1] and usual > width)
            raise InputError(
                f"line {row.number} has {count} cells, but the matrix has {width} columns. "
                "Export the frame again, with NaN for each lost point."
            )
    return [_Line(row.number, row.cells[:width]) for row in rows]


def _without_margins(rows: list[_Line]) -> list[_Line]:
    """Leave out the numbers of the rows and columns, or a first column that names the frame."""
    corner, *top = rows[0].cells
    side = [row.cells[0] for row in rows[1:]]
    if _is_number(corner) or not side or not top:
        return rows
    if _counts(top) and _counts(side):
        return [_Line(row.number, row.cells[1:]) for row in rows[1:]]
    if _is_word(corner) and not any(side):
        return [_Line(row.number, row.cells[1:]) for row in rows]
    if _is_word(corner) and any(map(str.isdigit, corner)):
        if all(_is_word(cell) for cell in side):
            return [_Line(row.number, row.cells[1:]) for row in rows]
        raise InputError(f"line {rows[0].number} starts with {corner!r}: remove that, or the line.")
    return rows


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))
