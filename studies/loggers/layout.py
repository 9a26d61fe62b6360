"""The columns of a table: their names, their labels, and which of them hold numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

from studies.loggers.cells import is_unit, is_value
from studies.loggers.lookup import UNIT_SUFFIX, squeezed

_TIME = re.compile(r"(?i:time|zeit|temps\b|tiempo)|^t\b|^X_Value")


@dataclass(frozen=True)
class ColumnLayout:
    """The columns of a table.

    Attributes
    ----------
    heading
        The rows of groups, names and units, each as wide as the table. There may be none.
    numeric
        For each column, whether it holds values rather than words.
    lines
        The lines that the heading was read from.
    is_guess
        Whether the heading may be a mere title, so that the columns keep their numbers too.
    is_listed
        Whether the names stood one below the other, among the settings.
    """

    heading: tuple[tuple[str, ...], ...]
    numeric: tuple[bool, ...]
    lines: tuple[int, ...] = ()
    is_guess: bool = False
    is_listed: bool = False

    @cached_property
    def _row_of_names(self) -> int:
        return row_of_names(self.heading)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Each column's name. A nameless one has its number."""
        row = self.heading[self._row_of_names] if self.heading else ("",) * len(self.numeric)
        return tuple(name or str(number) for number, name in enumerate(row, 1))

    @cached_property
    def labels(self) -> tuple[tuple[str, ...], ...]:
        """The texts above each column. A group's name holds for the columns to its right."""
        groups, own = self.heading[: self._row_of_names], self.heading[self._row_of_names :]
        rows = [*(tuple(accumulate(row, _own_or_left)) for row in groups), *own]
        return tuple(tuple(row[n] for row in rows if row[n]) for n in range(len(self.numeric)))

    @cached_property
    def time(self) -> int | None:
        """The first column that is named like a time, if there is one."""
        return next((n for n, own in enumerate(self.labels) if any(map(_TIME.search, own))), None)

    def unit(self, index: int) -> str:
        """Return what follows a column's name, in brackets or in the rows below."""
        suffix = UNIT_SUFFIX.search(self.names[index])
        below = [row[index] for row in self.heading[self._row_of_names + 1 :]]
        return " ".join([suffix[1] if suffix else "", *below]).strip()

    def places(self, other: ColumnLayout) -> dict[int, int]:
        """Return the place here of each of another header's columns that has one."""
        found: dict[int, int] = {}
        for own, others in zip(self._spellings(), other._spellings(), strict=True):
            taken, free = set(found.values()), dict[str, list[int]]()
            for place in reversed([n for n in range(len(own)) if n not in taken]):
                free.setdefault(own[place], []).append(place)
            for index, name in enumerate(others):
                if index not in found and free.get(name):
                    found[index] = free[name].pop()
        return found

    def is_continued_by(self, other: ColumnLayout) -> bool:
        """Tell whether another header has this one's first name."""
        if not (self.heading and other.heading):
            return False
        first = next((n for n, name in enumerate(self.heading[self._row_of_names]) if name), 0)
        return first in self.places(other).values()

    def widened(self, other: ColumnLayout, columns: Sequence[int]) -> ColumnLayout:
        """Return this layout with some of another's columns at its right."""
        heading = [[*row, *[""] * len(columns)] for row in self.heading]
        heading.append([""] * len(heading[0]))
        for place, index in enumerate(columns, len(self.numeric)):
            heading[self._row_of_names][place] = name = other.names[index]
            heading[-1][place] = "" if UNIT_SUFFIX.search(name) else other.unit(index)
        numeric = (*self.numeric, *(other.numeric[index] for index in columns))
        return ColumnLayout(tuple(map(tuple, heading)), numeric, self.lines, self.is_guess)

    def _spellings(self) -> list[list[str]]:
        """Return the columns' names, from the fullest form to the barest."""
        bare = [UNIT_SUFFIX.sub("", name) or name for name in self.names]
        forms = (
            [" ".join(own) or name for own, name in zip(self.labels, bare, strict=True)],
            self.names,
            bare,
        )
        folded = [name.casefold() if len(name) > 1 else name for name in bare]  # t is not T
        return [list(map(squeezed, form)) for form in (*forms, folded)]


def _own_or_left(left: str, own: str) -> str:
    return own or left


def names_in(cells: Sequence[str]) -> list[str]:
    """Return the cells of a header's row that are neither blank nor units."""
    return [cell for cell in cells if cell and not is_unit(cell)]


def row_of_names(heading: Sequence[Sequence[str]]) -> int:
    """Return which row of a heading names most columns, and of those tells most apart."""

    def merit(row: int) -> tuple[bool, float, int, int]:
        names = names_in(heading[row])
        count = sum(0.9 if is_value(name) else 1 for name in names)
        return len(set(names)) > 1, count, len(set(names)), row if names else -row

    return max(range(len(heading)), key=merit, default=0)
