"""Make a script draw its shape larger.

OpenCASCADE takes points within 1e-7 of each other for one, whatever the unit. A micrometre part
that is drawn in metres loses its gaps and films to that, in the script's own Boolean operations
too. So each length in the script is multiplied by a power of two, which is later divided out.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

Span = tuple[int, int]

WORD = r"(?<![\w.])"
"""Matches where a word of a script can start."""

#: For each shape, how many of its first numbers are lengths, by the count of all its numbers.
_SHAPES = {
    "Point": {3: 3, 4: 4},
    "Rectangle": {5: 5, 6: 6},
    "Box": {6: 6},
    "Disk": {4: 4, 5: 5},
    "Circle": {3: 0, 4: 4, 5: 4, 6: 4},
    "Ellipse": {3: 0, 4: 0, 5: 5, 6: 5, 7: 5},
    "Sphere": {4: 4, 5: 4, 6: 4, 7: 4},
    "Cylinder": {7: 7, 8: 7},
    "Cone": {8: 8, 9: 8},
    "Torus": {5: 5, 6: 5},
    "Wedge": {6: 6, 7: 7},
}

#: For each operation, which entries of its first list are lengths, by the count of the entries.
_OPERATIONS: dict[str, dict[int, tuple[int, ...]]] = {
    "Translate": {3: (0, 1, 2)},
    "Rotate": {3: (1,)},
    "Dilate": {2: (0,)},
    "Symmetry": {4: (3,)},
    "Extrude": {3: (0, 1, 2), 4: (0, 2)},
    "BoundingBox": {6: (0, 1, 2, 3, 4, 5)},
}

#: These have lengths in the last of so many lists.
_ROUNDINGS = {"Fillet": 3, "Chamfer": 4}

_COMMAND = re.compile(
    WORD + rf"(?:(?P<shape>{'|'.join(_SHAPES)})\s*[(\[][^=;]*=\s*"
    rf"|(?P<operation>{'|'.join([*_OPERATIONS, *_ROUNDINGS])})\s*)"
)

# These read lengths from the model or from a file, or state them in a way that is not followed.
_UNKNOWN = re.compile(
    WORD + r"(?:Merge\w*|ShapeFromFile|Mass|CenterOfMass|MatrixOfInertia|Affine|ThickSolid"
    r"|HealShapes|PolarSphere|Coordinates|Parametric|Geometry\s*\.\s*(?:Tol|Scal|OCCScal)\w*)\b"
    r"|[=,(+\-*/]\s*Point\s*\{(?!\s*:)|Include\s*[^\s\"]"
)
_LIST = re.compile(r"[\[(]\s*[\])]|[\[(]\s*\{|:")


def find_lengths(code: str) -> list[Span] | None:
    """Return where each length stands in a script's code, or None if some may be missed."""
    if _UNKNOWN.search(code):
        return None
    lengths: list[Span] = []
    for match in _COMMAND.finditer(code):
        name, lists = match["shape"] or match["operation"], list(_lists(code, match.end()))
        if code[: match.start()].rstrip().endswith("Physical"):
            continue
        if len(lists) < _ROUNDINGS.get(name, 1):
            return None
        entries = _entries(code, *lists[_ROUNDINGS.get(name, 1) - 1])
        texts = [code[start:end].strip() for start, end in entries]
        if name == "Extrude" and ";" in texts[0]:  # It follows a wire.
            continue
        chosen = _length_entries(name, texts)
        if chosen is None:
            return None
        for index in chosen:
            start, end = entries[index]
            is_vector = texts[index][:1] == "{"
            own = _entries(code, *next(_lists(code, start))) if is_vector else [(start, end)]
            if any(_LIST.search(code[slice(*span)]) for span in own):
                return None
            lengths += own
    return lengths


def _length_entries(command: str, entries: list[str]) -> Sequence[int] | None:
    """Return which entries of a command's list are lengths, or None for an unknown form."""
    if command in _SHAPES:
        count = _SHAPES[command].get(len(entries))
        return None if count is None else range(count)
    if command in _ROUNDINGS:
        return range(len(entries))
    if command == "Extrude" and len(entries) == 3 and entries[0][0] == "{":  # It revolves.
        return (1,)
    return _OPERATIONS[command].get(len(entries))


def _lists(code: str, start: int) -> Iterator[Span]:
    """Yield the insides of the lists in braces that follow one another from `start`."""
    while opening := re.compile(r"\s*\{").match(code, start):
        depth = 0
        for brace in re.compile(r"[{}]").finditer(code, start):
            depth += 1 if brace[0] == "{" else -1
            if not depth:
                yield opening.end(), brace.start()
                start = brace.end()
                break
        else:
            return


def _entries(code: str, start: int, end: int) -> list[Span]:
    """Split a list at the commas that are in no bracket."""
    depth, commas = 0, [start - 1]
    for mark in re.compile(r"[(\[{}\]),]").finditer(code, start, end):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        commas += [mark.start()] * (mark[0] == "," and not depth)
    return [(a + 1, b) for a, b in zip(commas, [*commas[1:], end], strict=True)]
