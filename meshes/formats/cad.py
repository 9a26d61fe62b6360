"""STEP, IGES and BREP files, through gmsh's OpenCASCADE kernel."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from meshes.errors import GeometryError, damaged
from meshes.formats import Format
from meshes.geometry import Geometry, Reading

if TYPE_CHECKING:
    from meshes.model import GmshBody

_KINDS = {".step": "STEP", ".stp": "STEP", ".iges": "IGES", ".igs": "IGES", ".brep": "BREP"}

# What each kind of file starts with, and ends with.
_MARKS = {
    "STEP": (rb"ISO-10303-21", rb"END-ISO-10303-21\s*;"),
    "IGES": (rb"(?m)^.{72}[SG][ 0]*1\s", rb"S[ \d]{7}G[ \d]{7}D[ \d]{7}P[ \d]{7}"),
    "BREP": (rb"CASCADE Topology", rb"\*\s+[-+ie]\d+ \d+\s*(0\s*)?\Z"),
}
_MARK_BYTES = 2**16  # leaves room for comments and signatures

_METRES = {
    "metres": 1.0,
    "millimetres": 1e-3,
    "centimetres": 1e-2,
    "decimetres": 0.1,
    "micrometres": 1e-6,
    "nanometres": 1e-9,
    "kilometres": 1e3,
    "inches": 0.0254,
    "feet": 0.3048,
    "mils": 2.54e-5,
    "microinches": 2.54e-8,
    "miles": 1609.344,
}
#: IGES states a unit by its flag, or with the flag 3 by its name.
_IGES_UNITS = {
    word: unit
    for unit, words in {
        "inches": b"1 IN INCH",
        "millimetres": b"2 MM",
        "feet": b"4 FT",
        "miles": b"5 MI",
        "metres": b"6 M",
        "kilometres": b"7 KM",
        "mils": b"8 MIL",
        "micrometres": b"9 UM",
        "centimetres": b"10 CM",
        "microinches": b"11 UIN",
    }.items()
    for word in words.split()
}
_CONVERTED_UNITS = {"inch": "inches", "foot": "feet", "mil": "mils"}
_DEFAULT_LABEL = r"Open CASCADE|SOLID$|COMPOUND$|=>"

SEWING = 1e-5
"""Loose faces whose edges are this near, relative to the size, are sewn together."""


def read(reading: Reading) -> Geometry:
    """Mesh the solids of a CAD file, or its faces if it is flat."""
    import gmsh

    from meshes.build import from_drawing

    kind = check_complete(reading.path)
    if kind != "BREP":
        unit = (_step_unit if kind == "STEP" else _iges_unit)(reading.path.read_bytes())
        reading.notes.append(_describe_unit(unit, reading.scale))
        # OpenCASCADE converts to millimetres, and this goes back to the file's own numbers.
        reading.scale *= _METRES["millimetres"] / _METRES[unit or "millimetres"]
    body = _load(reading, kind)
    if kind != "BREP" and body.size() < 1:  # The kernel's tolerance does not shrink with the part.
        gmsh.option.setString("Geometry.OCCTargetUnit", "UM")
        size, body = body.size(), _load(reading, kind)
        reading.scale /= 1e3 if body.size() > 30 * size else 1.0
    return from_drawing(body, reading, lambda: _load(reading, kind), None)


def check_complete(path: Path) -> str:
    """Return the kind of a CAD file, and refuse one that lacks its start or its end."""
    kind, data = _KINDS[path.suffix.lower()], path.read_bytes()
    start, end = _MARKS[kind]
    if not re.search(start, data[:_MARK_BYTES]):
        raise damaged(f"it does not start as {kind} files do")
    if not re.search(end, data[-_MARK_BYTES:]):
        raise damaged(f"the closing record of the {kind} format is missing")
    return kind


def _load(reading: Reading, kind: str) -> GmshBody:
    import gmsh

    from meshes.extract import FLATNESS
    from meshes.model import NOUNS, find_body

    gmsh.clear()
    gmsh.model.occ.importShapes(str(reading.path), highestDimOnly=False, format=kind.lower())
    gmsh.model.occ.synchronize()
    if not gmsh.model.getEntities(2):
        raise GeometryError("there is no surface or volume in it. Export the solid or its faces.")
    body = find_body()
    low, high = gmsh.model.getBoundingBox(-1, -1)[2::3]
    # OpenCASCADE pads every bounding box by 1e-7 on each side.
    if body.dim == 2 and len(body.parts) > 1 and high - low > FLATNESS * body.size() + 3e-7:
        _sew(body)
        body = find_body()
        if body.dim == 2:
            raise GeometryError(
                "its faces do not close around a volume, nor do they lie in the x-y plane. "
                "Export it as a solid, preferably in STEP."
            )
        reading.notes.append("it holds loose faces, which were sewn into a solid.")
    if body.dim == 3 and any(
        not len(gmsh.model.getAdjacencies(*face)[0]) for face in gmsh.model.getEntities(2)
    ):
        reading.warnings.append("it has faces that bound no solid, and they are left out.")

    names = {}
    for number, part in enumerate(body.parts, 1):
        label = gmsh.model.getEntityName(*part).rpartition("/")[2].strip()
        is_own = kind == "STEP" and label and not re.match(_DEFAULT_LABEL, label)
        if is_own or len(body.parts) > 1:
            names[part] = [label if is_own else f"{NOUNS[body.dim]}_{number}"]
    return replace(body, names=names)


def _sew(body: GmshBody) -> None:
    """Make solids of loose faces. A face that is there twice lies between two, and goes."""
    import gmsh

    occ, size = gmsh.model.occ, body.size()
    marks = np.array(
        [
            (*occ.getCenterOfMass(*face), occ.getMass(*face) ** 0.5, *occ.getBoundingBox(*face))
            for face in body.parts
        ]
    )
    twins = [(np.abs(marks - mark).max(axis=1) < SEWING * size).sum() for mark in marks]
    occ.remove([face for face, count in zip(body.parts, twins, strict=True) if count == 2], True)
    occ.healShapes([], SEWING * size, False, False, False, True, True)
    occ.synchronize()


def _describe_unit(unit: str | None, scale: float) -> str:
    if unit is None:
        stated, metres = "no unit of length that is known here, so they are in millimetres", 1e-3
    else:
        stated, metres = f"{unit}, and they are taken as they stand", _METRES[unit]
    times = "" if scale == 1 else f", times the scale of {scale:g}"
    advice = "" if scale == metres else f" If that unit is right, scale = {metres:g} gives metres."
    return f"its coordinates declare {stated}{times}.{advice}"


def _step_unit(data: bytes) -> str | None:
    """Return the unit of length that the first geometric context assigns."""
    context = re.search(rb"GLOBAL_UNIT_ASSIGNED_CONTEXT\s*\(\s*\(([^)]*)", data)
    for number in re.findall(rb"#\d+", context[1] if context else b""):
        entity = re.search(number + rb"\s*=([^;]*LENGTH_UNIT[^;]*);", data)
        text = re.sub(r"\s", "", entity[1].decode("latin-1")).lower() if entity else ""
        if match := re.search(r"conversion_based_unit\('([^']*)'", text):
            name = _CONVERTED_UNITS.get(match[1], match[1].replace("meter", "metre") + "s")
        elif match := re.search(r"si_unit\((?:\.(\w+)\.|\$),\.metre\.", text):
            name = f"{match[1] or ''}metres"
        else:
            continue
        return name if name in _METRES else None
    return None


def _iges_unit(data: bytes) -> str | None:
    """Return the unit that the fourteenth and fifteenth fields of the global section stand for."""
    text = b"".join(re.findall(rb"(?m)^(.{72})G[ \d]{7}", data[:_MARK_BYTES]))
    fields: list[bytes] = []
    while text and len(fields) < 15:
        # A string is its length, an H and its characters, among which there may be commas.
        string = re.match(rb"\s*(\d+)H", text)
        start, end = (string.end(), string.end() + int(string[1])) if string else (0, 0)
        rest, _, following = text[end:].partition(b",")
        fields.append((text[start:end] + rest).strip().upper())
        text = following
    flag, name = [*fields, *[b""] * 15][13:15]
    return _IGES_UNITS.get(name if flag == b"3" else flag)


def _is_closed(path: Path) -> bool:
    """Tell whether a file has all its parts: a STEP assembly may name other files for them."""
    return not re.search(rb"DOCUMENT_FILE|EXTERNAL_IDENTIFICATION", path.read_bytes())


FORMAT = Format(tuple(_KINDS), read, is_closed=_is_closed)
