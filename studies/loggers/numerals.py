"""Cells' text as numbers, under the decimal mark that they or their file prove."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from oed import InputError
from studies.loggers.cells import MOMENT, NOTATIONS, CellError, decimal_marks, is_fault, is_gap

_SETTLE = 'Set \'decimal\' to "." or ",", or save the numbers without thousands separators.'
_OTHER = {".": ",", ",": "."}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '\u2019"),
    ",": str.maketrans("dD,", "ee.", ". '\u2019"),
}
_NUMBER_OR_FORMULA = re.compile(r"[-+ .,]*\d|=")
_WORD = re.compile(r"\0(?![-+ .,]*\d|=)[^\0]*")


class DecimalHints(NamedTuple):
    """What tells the meaning of ``1,050`` where no other cell of its column does.

    Attributes
    ----------
    proved
        The decimal marks that the rest of the file uses.
    usual
        The mark that goes with the file's separator, if any.
    stated
        The mark that the user gave, which overrules all else.
    """

    proved: Collection[str]
    usual: str | None
    stated: str | None


def read_numbers(
    cells: list[str], hints: DecimalHints, doubt: Callable[[int, str], None], lenient: bool = False
) -> np.ndarray:
    """Return tidy cells as numbers, with NaN for a gap and an infinity for a failed reading.

    ``doubt`` is told the row and the reason, if the decimal mark had to be assumed. ``lenient``
    takes any word for a gap.
    """
    if hints.stated not in (None, *NOTATIONS):
        raise InputError(f'\'decimal\' must be "." or ",", and not {hints.stated!r}.')
    text = "\0".join(cells)
    if lenient:
        text = _WORD.sub("\0nan", f"\0{text}")[1:]
    mark = hints.stated or _decimal_mark(cells, text, hints, doubt)
    # The usual column goes at the speed of `float`, which would also accept 1_0.
    if "_" not in text and _OTHER[mark] not in text:
        with contextlib.suppress(ValueError):
            return np.array([float(cell or "nan") for cell in text.replace(mark, ".").split("\0")])
    return np.array([_number(cell, row, mark, lenient) for row, cell in enumerate(cells)])


def _decimal_mark(
    cells: list[str], text: str, hints: DecimalHints, doubt: Callable[[int, str], None]
) -> str:
    signs = [sign for sign in NOTATIONS if sign in text]
    if not signs:
        return "."
    # Under one sign, the first rows do: a later cell that disagrees is refused as it is read.
    proofs = decimal_marks(cells[:100]) if len(signs) == 1 else {}
    if list(proofs) != signs[:1]:
        proofs = decimal_marks(cells)
    if len(proofs) == 2:
        first, row = sorted(proofs.values())
        raise CellError(
            row, f"has another decimal mark than {cells[first]!r} above it. Use one throughout."
        )
    if proofs:
        return next(iter(proofs))
    numbers = {row: cell for row, cell in enumerate(cells) if NOTATIONS["."].fullmatch(cell)}
    marked = {row: cell for row, cell in numbers.items() if "." in cell or "," in cell}
    if not marked:
        return "."
    row, cell = next(iter(marked.items()))
    sign = "." if "." in cell else ","
    meanings = f"may mean {cell.replace(sign, '.')} or {cell.replace(sign, '')}"
    proved = "".join(hints.proved)
    if len(signs) == 1 and (proved == sign or sign == hints.usual == "."):
        return sign
    if len(signs) == 1 and proved == ".":
        return "."
    is_grouped = _suggests_thousands(marked.values(), numbers.values())
    if sign == hints.usual or not hints.usual:  # then a bare 0 is no more than an abbreviation
        others = [cell for cell in numbers.values() if cell != "0"]
        is_grouped = _suggests_thousands(marked.values(), others)
    is_open = sign == "," and (not hints.usual or len(proved) == 2)
    if len(signs) == 2 or proved == "," or is_grouped or is_open:
        raise CellError(row, f"{meanings}. {_SETTLE}")
    if hints.usual not in (None, sign):
        doubt(
            row, f"{meanings}. It is taken as the {'first' if sign == '.' else 'second'}. {_SETTLE}"
        )
        return "."
    return sign


def _suggests_thousands(marked: Collection[str], numbers: Collection[str]) -> bool:
    """Tell whether 1.050 stands among whole numbers, as no format with decimals has it."""
    whole = [cell.lstrip("+- 0") for cell in numbers if cell.lstrip("+- ").isdigit()]
    if not whole or any(len(cell) > 3 for cell in whole):
        return False
    has_hundreds = any(len(cell) == 3 for cell in whole)
    return any(cell.endswith("0") for cell in marked) or (
        has_hundreds and all(len(cell.lstrip("+- ")) < 7 for cell in marked)
    )


def _number(cell: str, row: int, mark: str, lenient: bool) -> float:
    if NOTATIONS[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    if is_gap(cell):
        return math.nan
    if is_fault(cell):
        return -math.inf if cell.startswith("-") else math.inf
    if lenient and not _NUMBER_OR_FORMULA.match(cell):
        return math.nan
    if NOTATIONS[_OTHER[mark]].fullmatch(cell):
        raise CellError(row, f"does not have the decimal mark {mark!r}. {_SETTLE}")
    if MOMENT.fullmatch(cell):
        raise CellError(
            row,
            "is a date or a time, not a number. Name another column, or, if a spreadsheet "
            "turned a number into a date, format the column as numbers.",
        )
    if cell.startswith("="):
        raise CellError(
            row,
            "is a formula that was never calculated. Open the file in a spreadsheet program, "
            "recalculate it, and save it again.",
        )
    raise CellError(
        row,
        "is not a number. Write the number alone, leave the cell blank if the reading is "
        "missing, or start the line with # to leave it out.",
    )
