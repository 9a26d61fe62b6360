"""From elements or a drawing to a checked geometry. Runs in the gmsh process."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from meshes import joining
from meshes.elements import Elements
from meshes.errors import GeometryError
from meshes.extract import extract_mesh
from meshes.generate import Coarse, mesh_freely, mesh_structured
from meshes.geometry import Geometry, Reading
from meshes.limits import KERNEL_TOLERANCE, MAX_REDRAWING_ERROR
from meshes.model import Body
from meshes.parts import CONTACT, Parts, check_parts

PROBES_PER_EDGE = 6
"""Where a coarse facet is searched for a part that touches it."""

#: In a smaller drawing, the kernel's tolerance is over 1e-5 of the size.
_LEAST_SIZE = 2e5 * KERNEL_TOLERANCE

_JOINED = "its parts touch without sharing their faces, and were joined."


def from_elements(elements: Elements, reading: Reading) -> Geometry:
    """Return the geometry of the user's own cells."""
    mesh, warnings = extract_mesh(elements, reading.scale)
    reading.warnings += warnings
    check_parts(mesh, reading)
    if mesh.degree > 1 and not mesh.distortion() > 1e-10:
        raise GeometryError(
            "the mesh has flat or tangled cells. Repair it, or supply a .geo or CAD file."
        )
    return reading.finish(mesh, is_drawn=False)


def from_drawing(
    body: Body, reading: Reading, load: Callable[[], Body], load_free: Callable[[], Body] | None
) -> Geometry:
    """Join the parts of the shape in gmsh's model, and mesh it coarsely with curved cells.

    Parameters
    ----------
    load
        Loads the shape again.
    load_free
        Loads it without its transfinite curves and layers. None if it has none.
    """
    reading.warnings += body.omissions()
    has_parts, can_cut = len(body.parts) > 1, joining.is_opencascade(body)
    is_blurred = can_cut and body.size() < _LEAST_SIZE
    if is_blurred and (has_parts or body.size() < _LEAST_SIZE / 100):
        reading.warnings.append(
            f"it is only {body.size():.2g} across, and gaps or films below {KERNEL_TOLERANCE:g} "
            "are lost as it is drawn. If it has any, draw it in a smaller unit, and give scale."
        )
    # The kernel would close a narrow gap, which the parts' own meshes keep.
    is_apart = is_blurred and has_parts and not _has_contacts(mesh_freely(body, reading.scale))
    body = load() if is_blurred and has_parts else body
    if reading.planes:
        coarse = _cut(reading, load_free or load)
    elif has_parts and can_cut and not is_apart and joining.needs_fusing(body):
        coarse = mesh_freely(joining.fuse((load_free or load)()), reading.scale)
        reading.notes.append(_JOINED)
    else:
        body = load() if has_parts and can_cut else body
        mapped = mesh_structured(body, reading.scale) if load_free else None
        coarse = mapped or mesh_freely(load_free() if load_free else body, reading.scale)
        if has_parts and not can_cut and _has_contacts(coarse):
            coarse = _join_built_in(coarse, reading, load_free or load)
    reading.warnings += coarse.warnings
    if not coarse.is_exact():
        reading.warnings.append(
            f"its mesh follows the boundary only to about {coarse.gap:.2g}. A tip or a sliver of a "
            "face is the usual cause."
        )
    check_parts(coarse.mesh, reading)
    return reading.finish(coarse.mesh, is_drawn=True, gap=coarse.gap)


def _cut(reading: Reading, load: Callable[[], Body]) -> Coarse:
    """Mesh the shape, cut along the planes and with its parts joined."""
    body = load()
    body = body if joining.is_opencascade(body) else joining.redraw(reading.scratch)
    planes = [np.reshape(plane, (2, -1)) / [[reading.scale], [1]] for plane in reading.planes]
    coarse = mesh_freely(joining.fuse(body, planes), reading.scale)
    coarse.mesh.groups.pop(joining.CUTS, None)
    return coarse


def _has_contacts(coarse: Coarse) -> bool:
    parts = Parts(coarse.mesh)
    # Two meshes of one curved face may each be off by the gap, which is only an estimate.
    reach = CONTACT + 4 * coarse.gap / parts.size
    return bool(len(parts.contacts(PROBES_PER_EDGE, reach)[0]))


def _join_built_in(apart: Coarse, reading: Reading, load: Callable[[], Body]) -> Coarse:
    """Join the parts of the kernel that can merge equal faces, but cannot cut unequal ones."""
    parts = Parts(apart.mesh)
    parts.refuse_folds()
    parts.refuse_overlaps()
    load()
    coarse = mesh_freely(joining.merge_duplicates(), reading.scale)
    if _has_contacts(coarse):
        redrawn = None
        # The kernels differ in what they can draw, and in the shape of a spline.
        with suppress(Exception):
            redrawn = joining.redraw(reading.scratch)
        if redrawn is not None:
            coarse = mesh_freely(joining.fuse(redrawn), reading.scale)
        change = abs(coarse.mesh.measure() / apart.mesh.measure() - 1)
        if redrawn is None or change > MAX_REDRAWING_ERROR:
            raise GeometryError(
                "its parts touch or overlap without sharing their faces, and gmsh's built-in "
                'kernel cannot join them. Start the script with SetFactory("OpenCASCADE");'
            )
    reading.notes.append(_JOINED)
    return coarse
