"""A file's rows, parted into blocks of readings and the text between them."""

from __future__ import annotations

import contextlib
import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, takewhile
from typing import NamedTuple

from oed import InputError
from studies.loggers.block import KEPT_ROWS, RowBlock
from studies.loggers.cells import (
    MOMENT,
    SPACES,
    WIDE_SPACES,
    Row,
    is_comment,
    is_total,
    is_unit,
    tidy,
)
from studies.loggers.header import DECLARATION, read_header
from studies.loggers.layout import ColumnLayout
from studies.loggers.shapes import BLANK, VALUE, WORD, RowShape

MAX_ROWS = 10_000_000

SAMPLE_ROWS = 40
"""So many of a block's first rows show its columns."""

_BATCH = 10_000
_NUMBER_STARTS = frozenset("0123456789+-.")
_LIKE_READINGS = re.compile(r"[-+.]?\d[-+\d\s.,;:|/eET]*")
_PROSE = re.compile(r"[^\W\d_]{2}")


class Note(NamedTuple):
    """A sentence about some lines. It ``is_title`` if above the table it needs no mention."""

    line: int
    text: str
    is_title: bool = False
    is_warning: bool = False


def find_blocks(
    rows: Iterable[Row], separator: str | None, lead: int, open_line: int | None = None
) -> tuple[list[RowBlock], list[Note]]:
    """Return the blocks of readings, and notes on the rows that are in none.

    Parameters
    ----------
    separator
        What the rows were split at, or None for a workbook, whose cells cannot slip.
    lead
        How many columns of words may stand before a reading's first value.
    open_line
        The number of the file's last line, if no line end follows it.
    """
    scan = _Scan(rows, separator, lead)
    scan.run(open_line)
    return scan.blocks, scan.notes


def lines_named(first: int, last: int) -> str:
    """Return "line 3", or "lines 3 to 5"."""
    return f"line {first}" if first == last else f"lines {first} to {last}"


def number_in(cell: str) -> float:
    """Return roughly the number in a cell, or else NaN. It serves to compare rows."""
    with contextlib.suppress(ValueError):
        return float(tidy(cell).replace(",", "."))
    return math.nan


class _Scan:
    def __init__(self, rows: Iterable[Row], separator: str | None, lead: int) -> None:
        self._rows, self._separator, self._lead = iter(rows), separator, lead
        self._is_spaced = separator in (SPACES, WIDE_SPACES)
        self._ahead: deque[Row] = deque()
        self._titles: set[str] = set()
        self.blocks: list[RowBlock] = []
        self.notes: list[Note] = []

    def run(self, open_line: int | None) -> None:
        text: list[RowShape] = []
        recent: list[Row] = []
        size, key = -1, 0
        for row in self._all_rows():
            # Nearly every row is like the one before it, and needs no closer look.
            cells = row[1]
            is_alike = len(cells) == size and cells[key].lstrip()[:1] in _NUMBER_STARTS
            if is_alike and not (key and _is_aside(cells[0].strip())):
                recent.append(row)
            elif not (shape := RowShape.of(row)).cells:
                size = -1 if key else size  # what follows may be settings, with values there
                continue
            elif self._is_reading(shape, is_after_text=bool(text) or not self.blocks):
                is_apart = len(cells) != self._size() and self._is_apart(shape)
                if (text or is_apart or not self.blocks) and not self._resume(text, shape):
                    text.append(shape)
                    continue
                text, recent = [], self.blocks[-1].recent
                recent.append(row)
                size, key = len(row.cells), max(shape.kinds.find(VALUE), 0)
            else:
                text.append(shape)
                size = -1
            if len(recent) > _BATCH:
                self._pack(KEPT_ROWS)
        if self.blocks:
            self._end(text, open_line)

    def _all_rows(self) -> Iterator[Row]:
        for row in self._rows:
            yield row
            while self._ahead:
                yield self._ahead.popleft()

    def _pack(self, keep: int = 0) -> None:
        self.blocks[-1].pack(keep)
        if len(self.blocks[-1].lines) > MAX_ROWS:
            raise InputError(
                f"the table is over the limit of {MAX_ROWS:,} rows. Keep the part that you "
                "need, or average neighbouring rows."
            )

    def _is_reading(self, shape: RowShape, is_after_text: bool) -> bool:
        if shape.is_labelled:
            is_late = shape.kinds[self._lead : self._lead + 1] not in (WORD, "") and self._lead > 0
            if not (is_late and shape.values) or shape.is_comment or shape.is_total:
                return False
            has_margin = self.blocks and not self.blocks[-1].sample[0].cells[0]
            if has_margin and (is_after_text or self._is_apart(shape)):
                return False
            return shape.pattern not in self._titles or len(shape.row.cells) == self._size()
        if not shape.values:
            is_gap = len(shape.row.cells) == self._size() and max(map(len, shape.cells)) < 4
            return not shape.words and not (shape.is_rule and (is_after_text or not is_gap))
        if WORD not in shape.kinds:
            return True
        if self._is_spaced and len(shape.words) > shape.values and self._size() > 0:
            return not all(self.blocks[-1].layout.numeric) or shape.is_lost or is_after_text
        return not (is_after_text and all(map(is_unit, shape.filled)))

    def _is_apart(self, shape: RowShape) -> bool:
        """Tell whether any line stands between the last reading and a row."""
        return bool(self.blocks) and shape.line > self.blocks[-1].recent[-1].line + 1

    def _size(self) -> int:
        """Return the number of cells in the last reading."""
        return len(self.blocks[-1].recent[-1].cells) if self.blocks else -1

    def _sample(self, first: RowShape) -> list[RowShape]:
        """Return a reading and those that follow it, which stay to be read."""
        self._ahead.extend(islice(self._rows, max(SAMPLE_ROWS - len(self._ahead), 0)))
        shapes = (s for s in map(RowShape.of, self._ahead) if s.cells and not s.is_comment)
        rows = takewhile(lambda s: s.is_lost or self._is_reading(s, True), shapes)
        may_be_prose = self._is_spaced and WORD not in first.kinds
        return [first, *(s for s in rows if not (may_be_prose and len(s.words) > s.values))]

    def _resume(self, text: list[RowShape], first: RowShape) -> bool:
        """Settle what the text before a reading is. Return False if that is no reading either."""
        sample = self._sample(first)
        lost = self._lost_at_the_end(text, sample)
        above = text[: len(text) - len(lost)]
        layout = read_header(above, [s for s in sample if s.values] or sample, self._separator)
        if self.blocks and not self._starts_anew(above, sample, layout):
            block = self.blocks[-1]
            is_again = [s.pattern in self._titles and _PROSE.search(s.pattern) for s in above]
            block.restarts += any(is_again) and not block.layout.heading
            self._leave_out([shape for shape in text if not self._keep(shape, self._is_remark)])
            return True
        if not lost and self._is_count(sample, layout):
            said = f"Line {first.line} was left out, above the table: {_quoted(first)}."
            self.notes.append(Note(first.line, said))
            return False
        self._start(above, sample, layout)
        self.blocks[-1].recent += [shape.row for shape in lost]
        return True

    def _start(self, above: list[RowShape], sample: list[RowShape], layout: ColumnLayout) -> None:
        titles = [shape for shape in above if shape.line not in layout.lines]
        if self.blocks:
            titles = self._close(titles)
            if len(self.blocks[-1].recent) > 3 and self.blocks[-1].lacks_cells():
                self._cut()
            self._pack()
        self._leave_out(titles)
        self._titles.update(shape.pattern for shape in titles)
        for shape in above:
            if (
                shape.line in layout.lines[1:]
                and shape.values > len(shape.words)
                and not all(map(is_unit, shape.filled))
            ):
                said = f"Line {shape.line} was taken as part of the header: {_quoted(shape)}."
                self.notes.append(Note(shape.line, said))
        self.blocks.append(RowBlock(layout, sample, self._separator))

    def _end(self, text: list[RowShape], open_line: int | None) -> None:
        self._leave_out(self._close(text))
        block = self.blocks[-1]
        if block.recent[-1].line == open_line and block.breaks_off():
            self._cut()
        self._pack()

    def _cut(self) -> None:
        line = self.blocks[-1].recent.pop().line
        said = f"line {line} breaks off, so it was left out."
        self.notes.append(Note(line, said, is_warning=True))

    def _close(self, text: list[RowShape]) -> list[RowShape]:
        """Give the last block the damaged readings that adjoin it, and return the other text."""
        for count, shape in enumerate(text):
            is_next = shape.is_lost or not self._is_apart(shape)
            if not is_next or not self._keep(shape, self._is_footer):
                return text[count:]
        return []

    def _keep(self, shape: RowShape, is_other: Callable[[RowShape], bool]) -> bool:
        """Add a row to the last block, where its cells will be refused, unless it is no reading."""
        if shape.is_comment or shape.is_rule or shape.is_total or is_other(shape):
            return False
        self.blocks[-1].recent.append(shape.row)
        self.blocks[-1].strays += not shape.is_lost
        return True

    def _is_remark(self, shape: RowShape) -> bool:
        width = self.blocks[-1].width
        if shape.pattern in self._titles and not shape.is_lost:
            return True
        if width == 1 or shape.is_lost or not any(map(_PROSE.search, shape.words)):
            return False
        if self._is_spaced:
            return len(shape.cells) != width or len(shape.words) > max(shape.values, 1)
        return len(shape.filled) == 1 or (len(shape.cells) < width and not shape.values)

    def _is_footer(self, shape: RowShape) -> bool:
        block = self.blocks[-1]
        if shape.is_lost:
            return len(shape.cells) < min(len(other.cells) for other in block.sample)
        is_known = any(shape.words[:1] == other.words[:1] != [] for other in block.sample)
        return not (_is_damaged(shape, block.width) or is_known) or shape.pattern in self._titles

    def _lost_at_the_end(self, text: list[RowShape], sample: list[RowShape]) -> list[RowShape]:
        """Return the last rows of a text that are readings, for all that they start with a word."""
        width = min(len(shape.cells) for shape in sample)
        known = {word for shape in sample for word in shape.words}
        count = len(text)
        while count and len((shape := text[count - 1]).cells) >= width and not shape.is_comment:
            above = text[count - 2] if count > 1 else None
            has_names = above and not above.values and len(above.cells) == len(shape.cells) > 1
            is_known = shape.values and shape.words and set(shape.words) <= known
            is_whole = BLANK not in shape.kinds or shape.values
            if not (
                (shape.is_lost and is_whole)
                or is_known
                or (has_names and _is_damaged(shape, width))
            ):
                break
            known.update(shape.words)
            count -= 1
        return text[count:]

    def _is_count(self, sample: list[RowShape], layout: ColumnLayout) -> bool:
        """Tell whether a first row is a lone number or the table's size, rather than a reading."""
        first, *others = sample
        others = others[1:] or others
        if not others or (layout.heading and not self._is_spaced) or not first.values:
            return False
        is_short = len(first.row.cells) < min(len(shape.row.cells) for shape in others)
        is_alone = len(first.cells) == 1 < min(len(shape.filled) for shape in others)
        return is_alone or (is_short and not layout.heading)

    def _starts_anew(
        self, text: list[RowShape], sample: list[RowShape], layout: ColumnLayout
    ) -> bool:
        """Tell whether readings are another block than the last, after this text or a blank."""
        block, first = self.blocks[-1], sample[0]
        last = block.recent[-1]
        if block.layout.is_continued_by(layout) or layout.is_listed:
            return True
        if any(DECLARATION.match(shape.row.text) for shape in text):
            return True
        goes_on = _goes_on(block.recent, first) and bool(block.layout.heading or block.recent[1:])
        sizes = {len(shape.row.cells) for shape in sample}
        is_title = not block.layout.heading and len(block.recent) == 1
        if not layout.heading:
            if is_title:
                return len(last.cells) not in sizes
            if text and self._is_apart(text[0]) and _goes_back(block, sample):
                return text[-1].pattern not in self._titles
            is_narrower = max(sizes) < min(len(last.cells), block.width)
            is_wider = min(len(shape.cells) for shape in sample) > block.width
            return not goes_on and (is_narrower or (is_wider and not block.layout.heading))
        if len(last.cells) not in sizes and not (goes_on and layout.is_guess):
            return True
        header = [shape for shape in text if shape.line in layout.lines]
        is_apart = self._is_apart(text[0])
        if header[-1].is_comment:
            return is_apart and not goes_on
        if block.width == 1:
            return is_title
        if all(s.values >= len(s.words) for s in header) and not is_title:
            return is_apart and not (goes_on or header[-1].is_total)
        # Between spaces, a remark may have as many words as the table has columns.
        is_prose = self._is_spaced and len(header) == 1 and any(map(str.islower, header[0].words))
        if is_prose and not is_apart:
            return not goes_on and _is_earlier(block, first)
        return not goes_on or (not is_prose and (len(text) > 1 or is_apart))

    def _leave_out(self, text: list[RowShape]) -> None:
        if text := [s for s in text if not (s.is_comment or s.is_rule)]:
            lines = lines_named(text[0].line, text[-1].line).capitalize()
            verb, more = ("was", "") if len(text) == 1 else ("were", " and what follows")
            said = f"{lines} {verb} left out: {_quoted(text[0])}{more}."
            # Readings under another separator, or in a notation that is not known, end up here.
            alike = sum(bool(_LIKE_READINGS.fullmatch(" ".join(s.filled))) for s in text)
            is_warning = alike >= (2 if self.blocks else SAMPLE_ROWS / 4)
            self.notes.append(Note(text[0].line, said, True, is_warning))


def _is_aside(label: str) -> bool:
    return is_total(label) or is_comment(label)


def _is_damaged(shape: RowShape, width: int) -> bool:
    """Tell whether a row is a reading but for its first cell, which is nearly a number."""
    words = shape.words
    is_whole = len(shape.cells) == width and len(words) == 1 and shape.values > 0
    return is_whole and any(map(str.isdigit, words[0]))


def _goes_on(rows: list[Row], shape: RowShape) -> bool:
    """Tell whether a reading's first value follows from those of the rows before it."""
    key = shape.kinds.find(VALUE)
    cells = [row.cells[key] for row in rows[-3:] if 0 <= key < len(row.cells)]
    if not cells:
        return False
    if MOMENT.fullmatch(shape.cells[key]):
        return bool(MOMENT.fullmatch(tidy(cells[-1])))
    first, last, new = map(number_in, (cells[0], cells[-1], shape.cells[key]))
    return 0 <= new - last <= (1.5 * (last - first) if cells[1:] else math.inf)


def _is_earlier(block: RowBlock, shape: RowShape) -> bool:
    key, last = shape.kinds.find(VALUE), block.recent[-1].cells
    return 0 <= key < len(last) and number_in(shape.cells[key]) < number_in(last[key])


def _goes_back(block: RowBlock, sample: list[RowShape]) -> bool:
    """Tell whether a few rows return to times within a block, as its peaks would."""
    key, first = block.layout.time, block.sample[0]
    if key != sample[0].kinds.find(VALUE) or key is None or key >= len(first.cells):
        return False
    is_later = number_in(first.cells[key]) < number_in(sample[0].cells[key])
    return is_later and _is_earlier(block, sample[0]) and len(sample) < SAMPLE_ROWS / 2


def _quoted(shape: RowShape) -> str:
    return f"`{' '.join(shape.filled):.60}`"
