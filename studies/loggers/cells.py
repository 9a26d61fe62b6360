"""What the text of a cell is: a number in some country's notation, a time, a gap or a word."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from oed import InputError
from studies.decoding import plain_signs


class Row(NamedTuple):
    """The cells of a row, and the line of the file on which it starts."""

    line: int
    cells: list[str]


class CellError(InputError):
    """The cell in ``row`` cannot be read. The message goes on from its quoted text."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


def _notation(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groups}'\u2019 ]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?")


NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}
"""The form of a number under each decimal mark."""

DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?"
    r"|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    r"|\d\d?\.?[- ][a-z]{3,9}\.?[- ]\d\d(?:\d\d)?"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4}"
)
MOMENT = re.compile(
    rf"(?=.)(?:(?P<date>{DATE})(?:$|,? +|[T_]))?"
    r"(?:(?P<first>\d+):(?P<second>\d\d)(?::(?P<third>\d\d))?(?:[.,:](?P<fraction>\d+))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)? ?(?:Z|UTC|GMT)?(?P<zone>[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
"""A date, a clock time, or both."""

_GAP = re.compile(r"|[+-]?nan|#?n/?a|#nv|null|none|missing|[-\u2014]+|[?.]", re.IGNORECASE)
_FAULT = re.compile(
    r"[+-]?(?:inf(?:inity)?|\u221e|over(?:flow|load|range)?|under(?:flow|range)?|ovld|ol)"
    r"|err(?:or)?|open|burnout|\+{3,}|\*{3,}|#[a-z/0]+[!?]",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"#|%|//|```")


def tidy(cell: str) -> str:
    """Return a cell without padding, and with typographic signs and digits as plain ones."""
    return plain_signs(cell).strip()


def is_value(cell: str) -> bool:
    """Tell whether a tidy cell holds a number, a date or a time."""
    return any(form.fullmatch(cell) for form in (*NOTATIONS.values(), MOMENT))


def is_gap(cell: str) -> bool:
    """Tell whether a tidy cell says that nothing was read."""
    return bool(_GAP.fullmatch(cell))


def is_fault(cell: str) -> bool:
    """Tell whether a tidy cell is an instrument's or a spreadsheet's sign of a failed reading."""
    return bool(_FAULT.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Tell whether a tidy cell holds text that no column of readings would."""
    return not (is_gap(cell) or is_value(cell) or is_fault(cell))


def is_comment(cell: str) -> bool:
    """Tell whether a row that starts with this tidy cell is a comment."""
    return bool(_COMMENT.match(cell)) and is_word(cell)


def decimal_marks(cells: Iterable[str]) -> dict[str, int]:
    """Return each decimal mark that a tidy cell proves, with the first such cell's index.

    ``1,5`` and ``1.234,5`` prove the comma. ``12`` and ``1,234`` prove nothing.
    """
    proofs: dict[str, int] = {}
    for index, cell in enumerate(cells):
        marks = [mark for mark, form in NOTATIONS.items() if form.fullmatch(cell)]
        if len(marks) == 1:
            proofs.setdefault(marks[0], index)
    return proofs
