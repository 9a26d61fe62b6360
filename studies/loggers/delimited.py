"""Text files as rows of cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator

from studies.loggers.cells import NAN_WORDS, SPACES, WIDE_SPACES, Row

SEPARATORS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES)
"""In the order that settles a tie."""

USUAL_MARKS = {";": ",", ",": "."}
"""Semicolons are what spreadsheets put between numbers that have decimal commas."""

LINES_IN_A_CELL = 8
"""A quote that is still open after this many lines is a stray one."""

_BLOCK = 2**20
_BETWEEN_SPACES = re.compile(r'"([^"]*)"|(\S+(?: [\[(][^\])]*[\])])?)')
_NOT_PLAIN = re.compile(r"[^-+\d\s.,:eE]")
_OPENS = re.compile(r'(?:^|[\t;,|]) *"(?:[^"]|"")*$')
_CLOSES = re.compile(r'(?:[^"]|"")*"(?:[\t;,|]|$)')


def split_rows(text: str, separator: str) -> Iterator[Row]:
    """Yield every row of the text."""
    for number, record in records(text):
        yield Row(number, split(record, separator), record)


def split(record: str, separator: str) -> list[str]:
    """Return the cells of a line."""
    if separator == WIDE_SPACES:
        return re.split(r"\s{2,}|\t", record.strip())
    if separator == SPACES:
        if not _NOT_PLAIN.search(record.replace("nan", "").replace("NaN", "")):
            return record.split()
        record = NAN_WORDS.sub(lambda word: "NaN" if " " in word[0] else word[0], record)
        return [quoted or bare for quoted, bare in _BETWEEN_SPACES.findall(record)]
    if '"' in record and len(record) < csv.field_size_limit():
        return next(csv.reader([record], delimiter=separator, skipinitialspace=True))
    return record.split(separator)


def records(text: str) -> Iterator[tuple[int, str]]:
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
