"""The words of a header between spaces, each given to the column that it belongs to."""

from __future__ import annotations

import re
from typing import NamedTuple

from studies.decoding import plain_signs
from studies.loggers.shapes import RowShape

Span = tuple[int, int]

_PHRASE = re.compile(r'"[^"]*"|\S+(?: [^\s"]\S*)*')
_WORD = r'"[^"]*"|[\[(][^\])]*[\])]\S*|\S+(?: / \S+| +[\[(][^\])]*[\])]{})?'
_NAME = re.compile(_WORD.format(""))
_NUMBERED_NAME = re.compile(_WORD.format(r"| \d+\b(?: [\[(][^\])]*[\])])?"))


class Arranged(NamedTuple):
    """A cell for each column, and whether they were found by their positions."""

    cells: list[str]
    by_position: bool = False


def column_spans(readings: list[RowShape], width: int) -> list[Span] | None:
    """Return where each column starts and ends, if they are padded to stand one above another."""
    rows = [shape for shape in readings if len(shape.cells) == width]
    if not any("  " in shape.row.text for shape in rows):
        return None
    spans = []
    for shape in rows:
        text, end, own = plain_signs(shape.row.text).expandtabs(), 0, []
        for cell in shape.cells:
            start = max(text.find(cell, end), end)
            own.append((start, end := start + len(cell)))
        spans.append(own)
    columns = [(min(a for a, _ in c), max(b for _, b in c)) for c in zip(*spans, strict=True)]
    return columns if all(columns[n - 1][1] < columns[n][0] for n in range(1, width)) else None


def arrange(text: str, width: int, spans: list[Span] | None) -> Arranged | None:
    """Return a line as a row of a header, or None if it is a title, or its places are in doubt."""
    text = plain_signs(text).replace("\t", "  " if spans is None else "\t").expandtabs()
    phrases = list(_PHRASE.finditer(text))
    if not phrases or any(phrase[0] in ("/", "|") for phrase in phrases):
        return None
    is_set_out = len(phrases) > 1
    # With nothing above the first column, as many words as columns are a matter of chance.
    is_inset = spans and phrases[0].start() >= spans[0][1] and phrases[-1].end() <= spans[-1][1] + 2
    if not is_inset:
        for form in (_PHRASE, _NAME, _NUMBERED_NAME):
            if len(words := form.findall(text)) == width and "/" not in words:
                if form is _PHRASE or not (is_set_out and spans):
                    return Arranged(list(map(_name, words)))
                return _by_position(phrases, spans) or Arranged(list(map(_name, words)))
    if spans and (is_set_out or is_inset or " " not in phrases[0][0]):
        return _by_position(phrases, spans)
    return None


def _by_position(phrases: list[re.Match[str]], spans: list[Span]) -> Arranged | None:
    cells = [""] * len(spans)
    for phrase in phrases:
        is_shared = sum(gap < 0 for gap in _gaps(phrase.span(), spans)) > 1
        for word in _NAME.finditer(phrase.string, *phrase.span()) if is_shared else [phrase]:
            gaps = _gaps(word.span(), spans)
            least, second, *_ = *sorted(gaps), 10**6
            if second < 0 or (least >= 0 and second < 2 * least + 1):
                return None
            column = gaps.index(least)
            if cells[column] and least > 0 and not word[0].startswith(("(", "[")):
                if word.start() > spans[-1][1]:
                    continue  # the name of a last column that stayed empty
                return None
            cells[column] = f"{cells[column]} {_name(word[0])}".strip()
    return Arranged(cells, by_position=True)


def _gaps(word: Span, spans: list[Span]) -> list[int]:
    """Return how far a word is from each column. It is negative where they overlap."""
    return [max(start - word[1], word[0] - end) for start, end in spans]


def _name(text: str) -> str:
    return " ".join(text.strip('"').split())
