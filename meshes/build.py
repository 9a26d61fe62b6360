"""From elements or a drawing to a checked geometry. Runs in the gmsh process."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from meshes import joining
from meshes.elements import Elements
from meshes.errors import GeometryError
from meshes.extract import extract_mesh
from meshes.generate import Coarse, mesh_freely, mesh_structured
from meshes.geometry import Geometry, Reading
from meshes.limits import KERNEL_TOLERANCE, MAX_REDRAWING_ERROR
from meshes.model import GmshBody
from meshes.parts import CONTACT, ConnectedParts, check_parts

PROBES_PER_EDGE = 6
"""Where a coarse facet is searched for a part that touches it."""

#: In a smaller drawing, the kernel's tolerance is over 1e-5 of the size.
_LEAST_SIZE = 2e5 * KERNEL_TOLERANCE

_JOINED = "its parts touch without sharing their faces, and were joined."


def from_elements(elements: Elements, reading: Reading) -> Geometry:
    """Return the geometry of the user's own cells."""
    if reading.variants:
        raise GeometryError(
            "it gives cells and not a drawing, so its shape cannot be uncertain. Draw the shape "
            "in the script, and leave the meshing out."
        )
    mesh, warnings = extract_mesh(elements, reading.scale)
    reading.warnings += warnings
    check_parts(mesh, reading)
    if mesh.degree > 1 and not mesh.distortion() > 1e-10:
        raise GeometryError(
            "the mesh has flat or tangled cells. Repair it, or supply a .geo or CAD file."
        )
    return reading.finish(mesh, is_drawn=False)


def from_drawing(
    body: GmshBody,
    reading: Reading,
    load: Callable[[], GmshBody],
    load_free: Callable[[], GmshBody] | None,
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
    free, mapped, morph = load_free or load, None, None
    if reading.planes:
        draw: Callable[[], GmshBody] = partial(_cut, reading, free)
        coarse = mesh_freely(draw(), reading.scale)
        coarse.mesh.groups.pop(joining.CUTS, None)
    elif has_parts and can_cut and not is_apart and joining.needs_fusing(body):
        coarse = mesh_freely((draw := lambda: joining.fuse(free()))(), reading.scale)
        reading.notes.append(_JOINED)
    else:
        body = load() if has_parts and can_cut else body
        mapped = mesh_structured(body, reading.scale) if load_free else None
        coarse = mapped or mesh_freely(load_free() if load_free else body, reading.scale)
        draw = load if mapped else free
        if has_parts and not can_cut and _has_contacts(coarse):
            (coarse, draw), mapped = _join_built_in(coarse, reading, free), None
    reading.warnings += coarse.warnings
    if reading.variants:
        from meshes.following import follow

        mesher = partial(mesh_structured if mapped else mesh_freely, scale=reading.scale)
        coarse, morph = follow(draw, mesher, reading)
    if not coarse.is_exact():
        reading.warnings.append(
            f"its mesh follows the boundary only to about {coarse.gap:.2g}. A tip or a sliver of a "
            "face is the usual cause."
        )
    check_parts(coarse.mesh, reading)
    geometry = reading.finish(coarse.mesh, is_drawn=True, gap=coarse.gap, morph=morph)
    return geometry if morph else replace(geometry, facet_gaps=coarse.facet_gaps)


def _cut(reading: Reading, load: Callable[[], GmshBody]) -> GmshBody:
    """Load the shape, cut along the planes and with its parts joined."""
    body = load()
    body = body if joining.is_opencascade(body) else joining.redraw(reading.scratch)
    planes = [np.reshape(plane, (2, -1)) / [[reading.scale], [1]] for plane in reading.planes]
    return joining.fuse(body, planes)


def _has_contacts(coarse: Coarse) -> bool:
    # Two meshes of one curved face may each be off by the gap, which is only an estimate.
    reach = CONTACT + 4 * coarse.gap / coarse.mesh.size
    return bool(len(ConnectedParts(coarse.mesh).contacts(PROBES_PER_EDGE, reach)[0]))


def _join_built_in(
    apart: Coarse, reading: Reading, load: Callable[[], GmshBody]
) -> tuple[Coarse, Callable[[], GmshBody]]:
    """Join the parts of the kernel that can merge equal faces, but cannot cut unequal ones.

    Also returns what loads the shape so joined.
    """

    def merge() -> GmshBody:
        load()
        return joining.merge_duplicates()

    def fuse() -> GmshBody:
        merge()
        return joining.fuse(joining.redraw(reading.scratch))

    parts = ConnectedParts(apart.mesh)
    parts.refuse_folds()
    parts.refuse_overlaps()
    coarse = mesh_freely(merge(), reading.scale)
    if is_unequal := _has_contacts(coarse):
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
    return coarse, fuse if is_unequal else merge
