"""What the text of a cell is: a number in some country's notation, a time, a gap or a word."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from oed import InputError
from studies.decoding import plain_signs


class Row(NamedTuple):
    """The cells of a row, the line of the file on which it starts, and the text of that line."""

    line: int
    cells: list[str]
    text: str = ""


class CellError(InputError):
    """The cell in ``row`` cannot be read. The message goes on from its quoted text."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


SPACES, WIDE_SPACES = " ", "  "
"""Two of the separators. Between wide spaces, names and dates may hold single ones."""


def _notation(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groups}'\u2019 ]\d{{3}})+)"
    return re.compile(rf"(?:[+-] *)?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?")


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

NAN_WORDS = re.compile(
    r"(?i)[+-]?(?:[qs]?nan(?: ?\([^()]*\))?|1[.,]#(?:ind|[qs]nan)0*)|n\. ?def\.|neun|not a number"
    r"|non un numero reale|non num\xe9rique|niet-een-getal|nen\xed \u010d\xedslo|ep\xe4luku"
    r"|nie jest liczb\u0105|\u043d\u0435 \u0447\u0438\u0441\u043b\u043e"
    r"|\u975e[\u6570\u6578][\u5b57\u5024\u503c]"
)
"""What programs print for NaN under various locales."""

_GAP = re.compile(rf"{NAN_WORDS.pattern}||#?n/?a|#nv|null|none|missing|[-\u2014]+|[?.]")
_FAULT = re.compile(
    r"(?i)(?:[+-] *)?(?:inf(?:inity)?|1[.,]#inf0*|\u221e|over(?:flow|load|range)?|ovld|ol"
    r"|under(?:flow|range)?)|err(?:or)?|open|burnout|invalid|\+{3,}|\*{3,}|#[a-z/0]+[!?]"
)
_COMMENT = re.compile(r"#|%|//|```")
_PREFIXED = "s|m|V|A|W|J|N|Pa|K|Hz|g|Ohm|\u03a9|\u03b5|strain|bar|rad"
_UNIT = re.compile(
    rf"[\[(].*[\])]|[-%1hd]|(?:[cmunkMG\xb5\u03bc]?(?:{_PREFIXED})|1)(?:[\xb2\xb3]|\^\d|/.+)?"
    r"|(?:\xb0|\xba|[dD]eg\.? ?)[CFK]?|[CF\u2103]|(?i:units?|m?secs?|seconds?|min|hrs?|px|pixels?"
    r"|in|inch|lbf|[kp]si|volts?|celsius|kelvin|microstrain|float|double|real)"
)
_TOTAL = re.compile(
    r"(?i)(grand )?(total|sum(me)?|mean|average|avg|median|m(in|ax)(imum)?|count|mittel(wert)?"
    r"|moyenne|st[d.]? ?dev|std|sd)s?\.?:?"
)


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


def is_unit(cell: str) -> bool:
    """Tell whether a tidy cell of a header looks like a unit, rather than a name."""
    return bool(_UNIT.fullmatch(cell))


def is_total(cell: str) -> bool:
    """Tell whether a tidy cell labels a sum, a mean or the like."""
    return bool(_TOTAL.fullmatch(cell))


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
