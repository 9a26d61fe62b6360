"""The syntax of an Abaqus or CalculiX deck: keywords, each with its options and data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from meshes.errors import GeometryError, damaged
from meshes.formats.text import parse_numbers, read_text

_COMMENT = re.compile(r"\n[ \t]*\*\*[^\n]*")
_KEYWORD = re.compile(r"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][^\n,]*=))*[^\n]*)")
_INPUT = re.compile(
    r'\n[ \t]*\*(include|node|element)[ \t]*,[^\n]*?\binput *= *"?([^"\n,]+)[^\n]*', re.I
)
_ENTRY = re.compile(r'(?:"[^"\n]*"|[^,\n"])+')


@dataclass(frozen=True)
class Card:
    """A keyword and its options' names in lower case, and the lines of data under it."""

    keyword: str
    options: dict[str, str]
    data: str

    def option(self, name: str) -> str:
        """Return an option that the keyword must have."""
        if not self.options.get(name):
            raise damaged(f"*{self.keyword.title()} lacks its option {name}")
        return self.options[name]

    def numbers(self, dtype: type) -> np.ndarray:
        """Return the data, which must all be numbers."""
        text = self.data.replace(",", " ")
        if dtype is float:  # Fortran writes an exponent with a D.
            text = text.replace("D", "e").replace("d", "e")
        return parse_numbers(text, dtype, f"*{self.keyword.title()}")

    def lines(self) -> list[list[str]]:
        """Return the entries of each line of data."""
        return [entries for line in self.data.split("\n") if (entries := _entries(line))]


def read_cards(path: Path) -> Iterator[Card]:
    """Yield the cards of a deck and of the files that it includes."""
    _, *pieces = _KEYWORD.split(_expand(path, ()))
    for head, data in zip(pieces[::2], pieces[1::2], strict=True):
        keyword, *entries = _entries(head) or [""]
        pairs = (entry.partition("=") for entry in entries)
        options = {name.strip().lower(): value.strip() for name, _, value in pairs}
        yield Card(" ".join(keyword.lower().split()), options, data)


def references(path: Path) -> list[Path]:
    """Return the files that a deck includes."""
    return [_locate(path, match) for match in _INPUT.finditer("\n" + read_text(path))]


def _expand(path: Path, callers: tuple[Path, ...]) -> str:
    def include(match: re.Match[str]) -> str:
        other = _locate(path, match)
        if other in (*callers, path):
            raise GeometryError(f"{other.name} includes itself.")
        if not other.is_file():
            raise GeometryError(f"it includes {other}, which is missing. Copy that file too.")
        head = "" if match[1].lower() == "include" else match[0]
        return head + _expand(other, (*callers, path))

    return _INPUT.sub(include, _COMMENT.sub("", "\n" + read_text(path)))


def _locate(path: Path, match: re.Match[str]) -> Path:
    return (path.parent / match[2].strip().replace("\\", "/")).resolve()


def _entries(line: str) -> list[str]:
    return [entry.replace('"', "").strip() for entry in _ENTRY.findall(line) if entry.strip()]
