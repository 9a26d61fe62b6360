"""The syntax of an Abaqus or CalculiX deck: keywords, each with its options and data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from meshes.errors import GeometryError, damaged
from meshes.formats.text import parse_numbers, read_text, tidy_path

_COMMENT = re.compile(r"\n[ \t]*\*\*[^\n]*")
_KEYWORD = re.compile(r"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][^\n,]*=))*[^\n]*)")
_INPUT = re.compile(
    r'\n[ \t]*\*[ \t]*(include|node|element)[ \t]*,[^\n]*?\binp(?:ut?)? *= *"?([^"\n,]+)[^\n]*',
    re.I,
)
_ENTRY = re.compile(r'(?:"[^"\n]*"|[^,\n"])+')
_OPTIONS = ("elset", "generate", "instance", "internal", "name", "nset", "part", "system", "type")


@dataclass(frozen=True)
class Card:
    """A keyword and its options' names, without case or blanks, and the data under it."""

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

    def rows(self) -> Iterator[list[float]]:
        """Yield the numbers on each line of data. A blank field before the last is zero."""
        for line in self.data.lower().replace("d", "e").split("\n"):
            if line := line.rstrip(", \t"):
                yield [float(field.strip() or 0) for field in line.split(",")]

    def lines(self) -> list[list[str]]:
        """Return the entries of each line of data."""
        return [entries for line in self.data.split("\n") if (entries := _entries(line))]


def squeeze(name: str) -> str:
    """Return a keyword or a name as a solver compares it: without blanks, in any case."""
    return "".join(name.lower().split())


def read_cards(path: Path) -> Iterator[Card]:
    """Yield the cards of a deck and of the files that it includes."""
    _, *pieces = _KEYWORD.split(_expand(path, ()))
    for head, data in zip(pieces[::2], pieces[1::2], strict=True):
        keyword, *entries = _entries(head) or [""]
        pairs = (entry.partition("=") for entry in entries)
        options = {_in_full(squeeze(name)): value.strip() for name, _, value in pairs}
        yield Card(squeeze(keyword), options, data)


def references(path: Path) -> list[Path]:
    """Return the files that a deck includes, and those that they do."""
    files = [path]
    for file in files:
        others = (_locate(path, file, match) for match in _INPUT.finditer(_read(file)))
        files += [other for other in others if other.is_file() and other not in files]
    return files[1:]


def _in_full(option: str) -> str:
    """Abaqus takes any start of an option's name that tells it from the others."""
    known = [name for name in _OPTIONS if name.startswith(option)]
    return known[0] if len(known) == 1 else option


def _read(path: Path) -> str:
    return _COMMENT.sub("", "\n" + read_text(path))


def _expand(path: Path, callers: tuple[Path, ...]) -> str:
    def include(match: re.Match[str]) -> str:
        other = _locate((*callers, path)[0], path, match)
        if other in (*callers, path):
            raise GeometryError(f"{other.name} includes itself.")
        if not other.is_file():
            raise GeometryError(f"it includes {other}, which is missing. Copy that file too.")
        head = "" if squeeze(match[1]) == "include" else match[0]
        return head + _expand(other, (*callers, path))

    return _INPUT.sub(include, _read(path))


def _locate(job: Path, includer: Path, match: re.Match[str]) -> Path:
    """Solvers look from the job's folder. A file that is not there may lie beside its includer."""
    places = [
        tidy_path(one.parent / match[2].strip().replace("\\", "/")) for one in (job, includer)
    ]
    return next((place for place in places if place.is_file()), places[0])


def _entries(line: str) -> list[str]:
    return [entry.replace('"', "").strip() for entry in _ENTRY.findall(line) if entry.strip()]
