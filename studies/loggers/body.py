"""The largest table of a file, joined from the blocks that continue each other."""

from __future__ import annotations

import re
from array import array
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from oed import InputError
from studies.loggers.block import RowBlock
from studies.loggers.layout import ColumnLayout
from studies.loggers.lookup import squeezed
from studies.loggers.scan import Note, lines_named, number_in

NOTABLE_ROWS = 10
"""Another table gets a warning if it has this many rows, or half as many as the one read."""

MOST_NOTES = 30

_NEGATIVE_AND_WHOLE = re.compile(r"-[1-9](?:[.,]0*)?(?:[eE][+-]?0+)?")


@dataclass
class _Table:
    """Blocks, each with the index there of each of the table's columns that it has."""

    layout: ColumnLayout
    parts: list[tuple[RowBlock, dict[int, int]]]
    notes: list[Note] = field(default_factory=list)
    conflicts: dict[int, str] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return sum(len(block.lines) for block, _ in self.parts)

    @property
    def weight(self) -> float:
        return sum(block.weight for block, _ in self.parts)

    @property
    def lines(self) -> tuple[int, int]:
        first = self.parts[0][0]
        return min((first.lines[0], *first.layout.lines)), self.parts[-1][0].lines[-1]

    def takes(self, block: RowBlock) -> bool:
        """Tell whether a block goes on with this table, after a restart or in a new segment."""
        if not self.layout.is_continued_by(block.layout):
            return False
        last, own = self.parts[-1]
        places = self.layout.places(block.layout)
        is_whole = set(own) <= set(places.values())
        indices = {place: index for index, place in places.items()}
        place = min(indices) if self.layout.time is None else self.layout.time
        if place not in own or place not in indices:
            return is_whole
        cells = last.column(own[place], 1)[0], last.last(own[place])
        first, end, new = map(number_in, (*cells, block.column(indices[place], 1)[0]))
        # A table of peaks goes back to earlier times. It is short, or lacks some of the columns.
        is_short = self.layout.time is not None and 2 * len(block.lines) <= len(last.lines)
        return not (first < new < end and is_short) if is_whole else not new < end

    def add(self, block: RowBlock) -> None:
        places = self.layout.places(block.layout)
        new = [index for index in range(block.width) if index not in places]
        line = block.layout.lines[0]
        for index, place in places.items():
            units = self.layout.unit(place), block.layout.unit(index)
            if all(units) and squeezed(units[0]) != squeezed(units[1]):
                self.conflicts.setdefault(
                    place,
                    f"the column {self.layout.names[place]!r} changes from {units[0]!r} to "
                    f"{units[1]!r} at line {line}. Convert one part, or split the file there.",
                )
        if block.layout.names == self.parts[-1][0].layout.names:
            said = f"The header comes again on line {line}, and the rows below it were joined."
        else:
            said = f"The header changes on line {line}. Each column was joined by its name."
        self.notes.append(Note(line, said))
        if new:
            places |= {index: place for place, index in enumerate(new, len(self.layout.names))}
            self.layout = self.layout.widened(block.layout, new)
        self.parts.append((block, {place: index for index, place in places.items()}))


class TableBody:
    """The text of the cells of a file's largest table, by column.

    Attributes
    ----------
    layout
        Its columns, from all of its headers.
    lines
        The line of the file that each row stands on.
    segments
        How many separately headed blocks it was joined from.
    conflicts
        Why a column cannot be read, by its index.
    notes, warnings
        What was left out or joined.
    """

    def __init__(self, blocks: list[RowBlock], notes: list[Note]) -> None:
        tables = _tables(blocks)
        main = max(tables, key=lambda table: table.weight)
        self.layout, self.conflicts, self._parts = main.layout, main.conflicts, main.parts
        self.segments = sum(1 + block.restarts for block, _ in main.parts)
        self.lines = array("q")
        for block, _ in main.parts:
            if block.fault:
                raise InputError(block.fault)
            self.lines.extend(block.lines)
        self._kept: list[bool] | None = None
        others = [_left_out(table, main) for table in tables if table is not main]
        start = self.lines[0] if self.layout.is_listed else main.lines[0]
        notes = sorted([*notes, *main.notes, *others, *self._without_segment_marks()])
        self.warnings = [note.text for note in notes if note.is_warning][:MOST_NOTES]
        notes = [n for n in notes if not (n.is_warning or (n.is_title and n.line < start))]
        self.notes = [note.text for note in notes[:MOST_NOTES]]
        if more := notes[MOST_NOTES:]:
            lines = lines_named(more[0].line, more[-1].line)
            self.notes.append(f"There are {len(more):,} more such places, on {lines}.")

    def column(self, index: int, rows: int | None = None) -> list[str]:
        """Return the tidy cells of a column, or of its first ``rows``."""
        cells: list[str] = []
        limit = None if self._kept else rows
        for block, own in self._parts:
            cells += block.column(own[index], limit) if index in own else [""] * len(block.lines)
            if limit and len(cells) >= limit:
                break
        return (list(compress(cells, self._kept)) if self._kept else cells)[:rows]

    def _without_segment_marks(self) -> list[Note]:
        """Leave out the rows in which a time like -1 interrupts rising times, to mark a segment."""
        cells = [] if self.layout.time is None else self.column(self.layout.time)
        if "\0-" not in "\0".join(["", *cells]):
            return []
        is_mark = np.array([bool(_NEGATIVE_AND_WHOLE.fullmatch(cell)) for cell in cells])
        others = np.array([number_in(cell) for cell in compress(cells, ~is_mark)])
        steps, is_listed = np.diff(others), self.layout.is_listed
        if not (is_mark.any() and steps.size and np.all(others >= 0)):
            return []
        # Before the first reading alone, such a time is a baseline's, unless it is out of step.
        first = int(np.argmin(is_mark))
        is_far = is_listed and first == 1 and others[0] - number_in(cells[0]) > 1.5 * steps[0]
        if not (is_far or (is_mark[first:].any() and np.all(steps >= 0))):
            return []
        if first > 1 and len(set(cells[:first])) > 1:
            is_mark[:first] = False
        marked = list(compress(self.lines, is_mark))
        self._kept = (~is_mark).tolist()
        self.lines = array("q", compress(self.lines, self._kept))
        lines = ", ".join(map(str, marked[:10])) + (" and others" if marked[10:] else "")
        said = f"A negative time marks a segment, so these lines were left out: {lines}."
        return [Note(marked[0], said)]


def _tables(blocks: list[RowBlock]) -> list[_Table]:
    tables: list[_Table] = []
    for block in blocks:
        # Tables may take turns, as readings and their peaks do, but only a few of them.
        if table := next((table for table in reversed(tables[-8:]) if table.takes(block)), None):
            table.add(block)
        else:
            tables.append(_Table(block.layout, [(block, {n: n for n in range(block.width)})]))
    return tables


def _left_out(table: _Table, main: _Table) -> Note:
    first, sample = table.lines[0], table.parts[0][0].sample
    is_above = first < main.lines[0]
    is_settings = is_above and all(shape.is_labelled for shape in sample)
    is_notable = table.rows >= NOTABLE_ROWS or 2 * table.rows >= main.rows > 0
    is_title = is_settings or (table.rows < 3 and not table.layout.heading)
    is_alike = sample[0].values == len(main.layout.names)
    if (is_notable or main.layout.is_continued_by(table.layout)) and not is_title:
        said = (
            f"the table on {lines_named(*main.lines)} was read, and not that on "
            f"{lines_named(*table.lines)}. To read the other, save it in a file of its own."
        )
        return Note(first, said, is_warning=True)
    is_lone_number = table.rows == 1 and not np.isnan(number_in(" ".join(sample[0].filled)))
    said = f"The numbers on {lines_named(*table.lines)} are not of this table, and were left out."
    return Note(first, said, is_title=is_title and not (is_lone_number or is_alike))
