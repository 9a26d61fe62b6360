"""Text files as rows of cells, split at whichever separator makes them a table."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from itertools import islice

from studies.loggers.cells import Row
from studies.loggers.layout import HEAD_ROWS, Layout, find_layout

SPACES, WIDE_SPACES = " ", "  "
SEPARATORS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES)
"""In the order that settles a tie. Between wide spaces, names and dates may hold single ones."""

USUAL_MARKS = {";": ",", ",": "."}
"""Semicolons are what spreadsheets put between numbers that have decimal commas."""

LINES_IN_A_CELL = 8
"""A quote that is still open after this many lines is a stray one."""

_BLOCK = 2**20
_BETWEEN_SPACES = re.compile(r'"([^"]*)"|(\S+(?: [\[(][^\])]*[\])])?)')
_OPENS = re.compile(r'(?:^|[\t;,|]) *"(?:[^"]|"")*$')
_CLOSES = re.compile(r'(?:[^"]|"")*"(?:[\t;,|]|$)')


def find_table(text: str) -> tuple[str, Layout] | None:
    """Return the separator under which the text is most like a table, and that table's layout."""
    head = list(islice((entry for entry in _records(text) if entry[1].strip()), HEAD_ROWS))
    used = [s for s in SEPARATORS if s == SEPARATORS[0] or any(s in line for _, line in head)]
    tables = [
        (separator, layout)
        for separator in used
        if (layout := find_layout([Row(n, split(line, separator)) for n, line in head]))
    ]
    # Under a header that splits as well, 20,5 is two numbers.
    return max(tables, key=lambda table: (table[1].fit, len(table[1].numeric) > 1), default=None)


def split_rows(text: str, separator: str) -> Iterator[Row]:
    """Yield every row of the text."""
    for number, record in _records(text):
        yield Row(number, split(record, separator))


def split(record: str, separator: str) -> list[str]:
    if separator == WIDE_SPACES:
        return re.split(r"\s{2,}|\t", record.strip())
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _BETWEEN_SPACES.findall(record)]
    if '"' in record and len(record) < csv.field_size_limit():
        return next(csv.reader([record], delimiter=separator, skipinitialspace=True))
    return record.split(separator)


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Yield numbered lines, joining those that a quoted cell spans."""
    held: list[tuple[int, str]] = []
    for entry in enumerate(_lines(text), 1):
        line = entry[1]
        if held and _CLOSES.match(line):
            held = [(held[0][0], " ".join(part for _, part in (*held, entry)))]
            if held[0][1].count('"') % 2 == 0:
                yield held.pop()
        elif held and '"' not in line.replace('""', "") and len(held) < LINES_IN_A_CELL:
            held.append(entry)
        else:
            yield from held
            held = [entry] if line.count('"') % 2 and _OPENS.search(line) else []
            if not held:
                yield entry
    yield from held


def _lines(text: str) -> Iterator[str]:
    """Split a block at a time, so that a long file is never held as lines."""
    start = 0
    while (end := text.find("\n", start + _BLOCK)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")
