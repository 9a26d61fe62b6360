"""What a file's first rows show: its separator, and whether its readings start with words."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import groupby, islice
from typing import NamedTuple, TypeVar

from studies.loggers import delimited
from studies.loggers.block import RowBlock, weight
from studies.loggers.cells import WIDE_SPACES, Row
from studies.loggers.scan import SAMPLE_ROWS, find_blocks
from studies.loggers.shapes import VALUE, RowShape

HEAD_ROWS = 1000
"""The table must start within this many rows that are not blank."""

_ENOUGH, _LONGEST_SEARCH = 300, 20_000
_STARTS_WITH_A_NUMBER = re.compile(r'[\s,;|"]*[-+. ]*\d')

_TWO_NUMBERS = re.compile(r"[-+.,\deE]+(?: [-+.,\deE]+)+")

_T = TypeVar("_T")


class Survey(NamedTuple):
    """One way to split a file into cells.

    Attributes
    ----------
    separator
        None for a workbook.
    lead
        How many columns of words may stand before a reading's first value.
    fit
        How well the rows then make tables: their values count, and more so under a header of
        their own width.
    is_full
        Whether there is a header above several columns of numbers.
    width
        The number of columns of the largest table.
    """

    separator: str | None
    lead: int
    fit: float
    is_full: bool
    width: int


def of_text(text: str) -> Survey | None:
    """Return the way of splitting under which the text is most like a table, if it is at all."""
    filled = (entry for entry in delimited.records(text) if entry[1].strip())
    head = _thinned(filled, lambda entry: _look(entry[1]))
    surveys = [
        _survey([Row(n, delimited.split(line, separator), line) for n, line in head], separator)
        for separator in delimited.SEPARATORS
        if separator == "\t" or any(separator in line for _, line in head)
    ]
    # Under a header that splits as well, 20,5 is two numbers.
    return max(
        filter(None, surveys), key=lambda one: (round(one.fit, 6), one.width > 1), default=None
    )


def of_cells(rows: list[Row]) -> Survey | None:
    """Return what a worksheet's first rows show, if they hold a table."""
    return _survey(_thinned(rows, lambda row: _look("\t".join(row.cells))), None)


def _look(line: str) -> tuple[int, ...]:
    """Return something that rows of readings share. It is empty for those led by a number."""
    if _STARTS_WITH_A_NUMBER.match(line):
        return ()
    return (*map(line.count, "\t;,"), line.rstrip()[-1:].isdigit())


def _thinned(rows: Iterable[_T], look: Callable[[_T], tuple[int, ...]]) -> list[_T]:
    """Return the first rows, but only the ends of a long run of rows that look alike."""
    head: list[_T] = []
    for key, run in groupby(islice(rows, _LONGEST_SEARCH), look):
        alike = list(islice(run, None if key else _ENOUGH))
        head += alike[:SAMPLE_ROWS] + (alike[SAMPLE_ROWS:][-SAMPLE_ROWS:] if key else [])
        if len(head) >= HEAD_ROWS or (not key and len(alike) == _ENOUGH):
            break
    return head


def _survey(rows: list[Row], separator: str | None) -> Survey | None:
    shapes = {shape.line: shape for shape in map(RowShape.of, rows)}
    starts: dict[tuple[bool, int], list[RowShape]] = {}
    for shape in shapes.values():
        if shape.cells and not shape.is_comment:
            start = shape.is_labelled, max(shape.kinds.find(VALUE), 0)
            starts.setdefault(start, []).append(shape)
    _, lead = max(starts, key=lambda start: weight(starts[start]), default=(False, 0))
    blocks, _ = find_blocks(rows, separator, lead)
    fit = sum(_fit(block, [shapes[line] for line in block.lines]) for block in blocks)
    if not fit or (separator == WIDE_SPACES and any(map(_holds_two_numbers, blocks))):
        return None
    largest = max(blocks, key=lambda block: block.weight)
    columns = Counter(shape.values for shape in largest.sample).most_common(1)[0][0]
    return Survey(separator, lead, fit, bool(largest.layout.heading) and columns > 1, largest.width)


def _holds_two_numbers(block: RowBlock) -> bool:
    """Tell whether single spaces part some of its columns, where numbers fill their widths."""
    return any(_TWO_NUMBERS.fullmatch(word) for shape in block.sample for word in shape.words)


def _fit(block: RowBlock, rows: list[RowShape]) -> float:
    if not block.layout.heading:
        factor = 1.0
    elif block.fault and len(rows[0].cells) > block.width:
        factor = 2
    else:
        factor = 2.5 if block.layout.is_guess else 3
    return factor * weight(rows, by_width=False)
