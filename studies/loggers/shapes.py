"""A row as the kinds of its cells, by which readings are told from the text around them."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from studies.loggers.cells import Row, is_comment, is_total, is_unit, is_value, is_word, tidy

VALUE, WORD, GAP, BLANK = "v", "w", "g", " "

_ALL_ONES = str.maketrans("023456789", "1" * 9)
_DIGITS = re.compile(r"\d+")
_RULE = re.compile(r"[-=*_+:~\u2014]+")
_FORMULA = re.compile(r"=[-+(.$']*\w|=\.\.\.")
_LONGEST_VALUE = 400


class RowShape(NamedTuple):
    """A row, its tidy cells without the blanks at its end, and a letter for the kind of each."""

    row: Row
    cells: list[str]
    kinds: str

    @classmethod
    def of(cls, row: Row) -> RowShape:
        """Look at a row."""
        text = tidy("\0".join(row.cells))
        kinds = "".join(map(_kind, text.translate(_ALL_ONES).split("\0"))).rstrip()
        return cls(row, [cell.strip() for cell in text.split("\0")[: len(kinds)]], kinds)

    @property
    def line(self) -> int:
        """Its line in the file."""
        return self.row.line

    @property
    def filled(self) -> list[str]:
        """Its cells that are not blank."""
        return list(filter(None, self.cells))

    @property
    def words(self) -> list[str]:
        """Its cells that no column of readings would hold."""
        return [cell for cell, kind in zip(self.cells, self.kinds, strict=True) if kind == WORD]

    @property
    def values(self) -> int:
        """How many numbers, dates and times it holds."""
        return self.kinds.count(VALUE)

    @property
    def is_labelled(self) -> bool:
        """Whether it starts with a word."""
        return self.kinds.lstrip().startswith(WORD)

    @property
    def is_comment(self) -> bool:
        """Whether it starts with the sign of a comment, and not with the unit %."""
        if not (self.cells and is_comment(self.cells[0])):
            return False
        return not (self.cells[0] == "%" and self.cells[1:] and all(map(is_unit, self.filled)))

    @property
    def is_rule(self) -> bool:
        """Whether it is a line of dashes or the like."""
        return bool(_RULE.fullmatch("".join(self.cells).replace(" ", "")))

    @property
    def is_total(self) -> bool:
        """Whether its label says that it sums up other rows."""
        return self.is_labelled and is_total(self.words[0])

    @property
    def is_lost(self) -> bool:
        """Whether it repeats one word in place of readings, as for a point that was lost."""
        words = self.words
        is_repeated = len(words) > 1 and len(set(words)) == 1
        return is_repeated and not (is_unit(words[0]) or self.is_comment)

    @property
    def pattern(self) -> str:
        """Its text without its numbers, which a title keeps when it comes again."""
        return _DIGITS.sub("", " ".join(self.filled))


@lru_cache(maxsize=4096)
def _kind(cell: str) -> str:
    if not (cell := cell.strip()):
        return BLANK
    if _FORMULA.match(cell):  # one that was never calculated
        return GAP
    if len(cell) > _LONGEST_VALUE or is_word(cell):
        return WORD
    return VALUE if is_value(cell) else GAP
