"""Join the parts of a drawing that touch. Runs in the gmsh process."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import gmsh
import numpy as np

from meshes.errors import GeometryError
from meshes.model import NOUNS, Entity, GmshBody, find_body
from meshes.parts import CONTACT, join_names
from meshes.simplex import Floats

CUTS = "\0cuts"
"""The group that keeps the cuts flat while cells are curved. No file can name it."""

_AFTER_LOOPS = re.compile(r"Surface|Volume|Physical")


def is_opencascade(body: GmshBody) -> bool:
    """Tell whether the kernel that can cut shapes holds the whole body."""
    return set(body.parts) <= set(gmsh.model.occ.getEntities())


def needs_fusing(body: GmshBody) -> bool:
    """Tell whether parts touch without sharing their faces. This spoils the model."""
    before = _count_faces(body.parts)
    pieces = _fragment(body, [])
    return _count_faces([piece for own in pieces for piece in own]) != before


def fuse(body: GmshBody, planes: Sequence[Floats] = ()) -> GmshBody:
    """Make the parts share the faces where they touch, keeping groups and embedded entities.

    The parts are also cut along `planes`, each a point and a normal, and the cuts are named `CUTS`.
    """
    occ = gmsh.model.occ
    hosts = sorted({*body.parts, *gmsh.model.getEntities(2)})
    embedded = {entity for host in hosts for entity in gmsh.model.mesh.getEmbedded(*host)}
    gmsh.model.mesh.removeEmbedded(hosts)
    lower = {entity for entity in body.names if entity[0] < body.dim}
    followed = sorted((lower | embedded).intersection(occ.getEntities()))
    # gmsh loses track of the faces of a shape that it cuts, but not of copies that cut it too.
    knives = [_knife(body, *plane) for plane in planes]
    outputs = _fragment(body, [*(occ.copy([entity])[0] for entity in followed), *knives])
    names: dict[Entity, list[str]] = {}
    for entity, pieces in zip([*body.parts, *followed], outputs, strict=False):
        if not pieces:
            raise GeometryError(
                f"joining its parts loses {_label(body, entity)}. Join them in the script, with "
                "Coherence or BooleanFragments, before naming the groups."
            )
        for piece in pieces if entity in body.names else ():
            names.setdefault(piece, []).extend(body.names[entity])
    parts = [piece for pieces in outputs[: len(body.parts)] for piece in pieces]
    blades = sorted({piece for pieces in outputs[len(outputs) - len(knives) :] for piece in pieces})
    for blade in blades:
        if len(gmsh.model.getAdjacencies(*blade)[0]):
            names.setdefault(blade, []).append(CUTS)
        else:
            occ.remove([blade], recursive=True)
    occ.synchronize()
    return GmshBody(body.dim, sorted(parts), names, [])


def _knife(body: GmshBody, point: Floats, normal: Floats) -> Entity:
    """Draw a line or a square in a plane, large enough to pass through the whole body."""
    occ, centre = gmsh.model.occ, body.box().mean(axis=0)
    normal, point = (np.pad(vector, (0, 3 - body.dim)) for vector in (normal, point))
    centre -= (centre - point) @ normal * normal
    if body.dim == 2:
        reach = body.size() * np.cross(normal, [0, 0, 1])
        return 1, occ.addLine(occ.addPoint(*centre - reach), occ.addPoint(*centre + reach))
    a, b = 2 * body.size() * np.linalg.svd(normal[None])[2][1:]
    corners = [occ.addPoint(*centre + way) for way in (a, b, -a, -b)]
    lines = [occ.addLine(corners[i - 1], corners[i]) for i in range(4)]
    return 2, occ.addPlaneSurface([occ.addCurveLoop(lines)])


def merge_duplicates() -> GmshBody:
    """Merge the entities of the built-in kernel that are drawn twice."""
    gmsh.model.mesh.clear()
    gmsh.model.geo.removeAllDuplicates()
    gmsh.model.geo.synchronize()
    return find_body()


def redraw(scratch: Path) -> GmshBody:
    """Draw a model of the built-in kernel again with OpenCASCADE."""
    script = scratch / "redrawn.geo_unrolled"
    gmsh.model.mesh.clear()
    gmsh.write(str(script))
    lines = script.read_text("utf-8").splitlines()
    flat = tuple(f"Surface({tag})" for _, tag in gmsh.model.getEntities(2) if _is_flat(tag))
    lines = [f"Plane {line}" if line.startswith(flat) else line for line in lines]
    lines = [line for line in lines if not line.startswith(("Transfinite", "Recombine"))]
    # OpenCASCADE takes new loop numbers as it makes surfaces, so the script's loops come first.
    lines.sort(key=lambda line: bool(_AFTER_LOOPS.search(line)))
    script.write_text("\n".join(['SetFactory("OpenCASCADE");', *lines, ""]), "utf-8")
    gmsh.clear()
    gmsh.open(str(script))
    return find_body()


def _is_flat(surface: int) -> bool:
    """Tell whether a surface's curves lie in a plane."""
    curves = [abs(tag) for _, tag in gmsh.model.getBoundary([(2, surface)])]
    points = np.reshape([gmsh.model.getValue(1, c, np.linspace(0, 1, 7)) for c in curves], (-1, 3))
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(spreads[-1] < CONTACT * spreads[0])


def _fragment(body: GmshBody, tools: list[Entity]) -> list[list[Entity]]:
    """Cut the parts and the tools by each other, and return the pieces of each."""
    gmsh.option.setNumber("Geometry.ToleranceBoolean", CONTACT * body.size())
    outputs = gmsh.model.occ.fragment(body.parts[:1], [*body.parts[1:], *tools])[1]
    gmsh.model.occ.synchronize()
    owners: dict[Entity, Entity] = {}
    for part, pieces in zip(body.parts, outputs, strict=False):
        for piece in pieces:
            if owners.setdefault(piece, part) != part:
                raise GeometryError(
                    f"two parts overlap: {_label(body, owners[piece])} and {_label(body, part)}. "
                    "Cut one out of the other, or unite them (in gmsh, BooleanDifference or "
                    "BooleanUnion)."
                )
    return outputs


def _count_faces(parts: list[Entity]) -> tuple[int, int]:
    """Count the faces of the parts, with repeats and without."""
    faces = [abs(tag) for _, tag in gmsh.model.getBoundary(parts, combined=False)]
    return len(faces), len(set(faces))


def _label(body: GmshBody, entity: Entity) -> str:
    names = join_names(body.names.get(entity, []))
    return f"{NOUNS[entity[0]]} {entity[1]}" + (f" ({names})" if names else "")
