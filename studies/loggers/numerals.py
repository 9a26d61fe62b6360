"""A column's text as numbers."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection

import numpy as np

from studies.loggers.cells import MOMENT, NOTATIONS, CellError, decimal_marks, is_fault, is_gap

SENTINELS = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, 9.9e37, -9.9e37, 9.91e37)
"""What loggers write for a failed reading. The last three are those of SCPI instruments."""

SENTINEL_GAP = 5.0
"""A sentinel is this many times larger than every reading. Otherwise it may be one itself."""


def read_numbers(cells: list[str], marks: Collection[str]) -> np.ndarray:
    """Return tidy cells as numbers, with NaN for a gap and infinity for a failed reading.

    ``marks`` are the decimal marks that the rest of the file uses. They decide what ``1,234`` is
    when no other cell of the column does.
    """
    values = _plain_numbers(cells, "," if set(marks) == {","} else ".")
    if values is None:
        mark = _decimal_mark(cells, marks)
        values = np.array([_number(cell, row, mark) for row, cell in enumerate(cells)])
    suspect = np.isin(values, SENTINELS)
    readings = np.abs(values[~suspect & np.isfinite(values)])
    if readings.size:
        values[suspect & (np.abs(values) > SENTINEL_GAP * readings.max())] = math.inf
    return values


def _plain_numbers(cells: list[str], mark: str) -> np.ndarray | None:
    """Take the usual column at the speed of `float`, which would also accept ``1_0``."""
    text = "\0".join(cells)
    if "_" not in text and (mark == "." or "." not in text):
        with contextlib.suppress(ValueError):
            return np.array([float(cell or "nan") for cell in text.replace(mark, ".").split("\0")])
    return None


def _decimal_mark(cells: list[str], marks: Collection[str]) -> str:
    joined = "".join(cells)
    if "," not in joined and "." not in joined:
        return "."
    proofs = decimal_marks(cells)
    if len(proofs) == 2:
        first, row = sorted(proofs.values())
        raise CellError(
            row, f"has another decimal mark than {cells[first]!r} above it. Use one throughout."
        )
    if proofs:
        return next(iter(proofs))
    for row, cell in enumerate(cells):
        if not NOTATIONS["."].fullmatch(cell):
            continue
        if ("," in cell and len(marks) != 1) or ("." in cell and set(marks) == {","}):
            whole = cell.replace(",", "").replace(".", "")
            raise CellError(
                row,
                f"may mean {cell.replace(',', '.')} or {whole}. Save the numbers with decimal "
                "points throughout, and without thousands separators.",
            )
    return "," if set(marks) == {","} else "."


_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '\u2019"),
    ",": str.maketrans("dD,", "ee.", ". '\u2019"),
}


def _number(cell: str, row: int, mark: str) -> float:
    if NOTATIONS[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    if is_gap(cell):
        return math.nan
    if is_fault(cell):
        return math.inf
    if MOMENT.fullmatch(cell):
        raise CellError(
            row,
            "is a date or a time, not a number. Name another column, or, if a spreadsheet "
            "turned a number into a date, format the column as numbers.",
        )
    raise CellError(
        row,
        "is not a number. Write the number alone, leave the cell blank if the reading is "
        "missing, or start the line with # to leave it out.",
    )
