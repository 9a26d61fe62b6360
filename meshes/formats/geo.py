"""gmsh scripts."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from meshes.elements import Elements
from meshes.errors import GeometryError
from meshes.formats import Format
from meshes.formats.script import MESHING, STRUCTURE, Script, set_constants
from meshes.geometry import Geometry, Reading
from meshes.limits import KERNEL_TOLERANCE

if TYPE_CHECKING:
    from meshes.model import GmshBody

_SUFFIXES = (".geo", ".geo_unrolled")

#: A script that fails as it stands is tried with its lengths times this.
_RESCUE = 2.0**14


def read(reading: Reading) -> Elements | Geometry:
    """Run the script, and mesh its shape unless the script's own mesh is the point of it."""
    import gmsh

    from meshes.build import from_drawing
    from meshes.model import find_body, start_gmsh

    scripts = _collect(reading.path, ())
    copies = {path: reading.scratch / f"{i}.geo" for i, path in enumerate(scripts)}
    edit = next(filter(None, (script.mesh_edit() for script in scripts.values())), None)

    def run(factor: float, drop: list[re.Pattern[str]]) -> GmshBody:
        set_constants(list(scripts.values()), reading.parameters)  # Each variant has its own.
        for path, script in scripts.items():
            copies[path].write_text(
                script.render(drop, scripts, copies, factor), "utf-8", "surrogateescape"
            )
        gmsh.clear()
        try:
            gmsh.open(str(next(iter(copies.values()))))
        except Exception as error:  # gmsh raises nothing more specific.
            # It quotes a single byte of a character that it does not expect.
            is_garbled = isinstance(error, UnicodeDecodeError)
            message = error.args[1].decode(errors="replace") if is_garbled else str(error)
            for path, copy in copies.items():
                message = message.replace(str(copy), path.name)
            gmsh.finalize()  # After an error it would read no further script.
            start_gmsh()
            raise GeometryError(f"gmsh reports: {message}") from None
        return find_body()

    if edit or any(script.lengths is None for script in scripts.values()):
        magnification, body = 1.0, run(1.0, [] if edit else [MESHING])
    else:
        magnification, body = _magnify(lambda factor: run(factor, [MESHING]))
    reading.scale /= magnification
    load = partial(run, magnification)
    factor = gmsh.option.getNumber("Mesh.ScalingFactor")
    if not factor > 0:
        raise GeometryError(f"Mesh.ScalingFactor must be positive, got {factor:g}.")
    if factor != 1:
        reading.scale *= factor
        reading.notes.append(f"Mesh.ScalingFactor multiplies its coordinates by {factor:g}.")

    kinds = {gmsh.model.getType(*entity) for entity in gmsh.model.getEntities()}
    is_discrete = any(kind.startswith(("Discrete", "Partition")) for kind in kinds)
    if edit and body.count_cells():
        reading.notes.append(f"{edit} changes the script's mesh, so that mesh is used as it is.")
    elif not is_discrete:
        is_mapped = any(STRUCTURE.search(script.code) for script in scripts.values())
        load_free = partial(load, [MESHING, STRUCTURE]) if is_mapped else None
        return from_drawing(body, reading, partial(load, [MESHING]), load_free)
    elif not body.is_meshed():
        body = load([])
        gmsh.model.mesh.generate(body.dim)
        reading.notes.append("its shape is made of facets, so it is meshed with its own sizes.")
    reading.warnings += body.omissions()
    return body.elements()


def _magnify(draw: Callable[[float], GmshBody]) -> tuple[float, GmshBody]:
    """Draw a small shape at about the size 1, if that gives the same; return the factor too."""
    try:
        factor, body = 1.0, draw(1.0)
    except GeometryError as error:  # Some of its lines may be too short to be drawn.
        try:
            factor, body = _RESCUE, draw(_RESCUE)
        except GeometryError:
            raise error from None
    box, size = body.box() / factor, body.size() / factor
    if size < 1:
        with suppress(GeometryError):
            larger = draw(chosen := 2.0 ** math.ceil(-math.log2(size)))
            if np.abs(larger.box() / chosen - box).max() <= 1e-3 * size + 5 * KERNEL_TOLERANCE:
                return chosen, larger
        body = draw(factor)
    return factor, body


def references(path: Path) -> list[Path]:
    """Return the files that a script includes or merges by name."""
    return [other for other, _ in Script(path).references()]


def _collect(path: Path, callers: tuple[Path, ...]) -> dict[Path, Script]:
    """Return a script and those that it runs, having checked the other files that it reads."""
    if path in callers:
        raise GeometryError(f"{path.name} includes itself.")
    scripts = {path: Script(path)}
    for other, is_included in scripts[path].references():
        if not other.is_file():  # gmsh will say so, unless the script does not get that far.
            continue
        from meshes.formats import cad, msh

        try:
            if is_included or other.suffix.lower() in _SUFFIXES:
                scripts |= _collect(other, (*callers, path))
            elif other.suffix.lower() in msh.FORMAT.suffixes:
                msh.check_mergeable(other)
            elif other.suffix.lower() in cad.FORMAT.suffixes:
                cad.check_complete(other)
        except GeometryError as error:
            raise GeometryError(f"{other.name}: {error}") from None
    return scripts


def _is_closed(path: Path) -> bool:
    return Script(path).is_closed()


FORMAT = Format(_SUFFIXES, read, references, has_parameters=True, is_closed=_is_closed)
