"""Refine a mesh where a load's shape is too narrow for it, as under a laser's spot."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem.box import ParameterBox
from fem.formulas import Formula
from fem.formulas.cubature import Integrand, Subcells
from fem.keys import AXES, TIME
from fem.loads.meshing import follow_shape
from fem.loads.sites import Site
from fem.loads.sources import SeparatedFormula, fixed_shape
from fem.specimen import Specimen, applied_loads
from meshes import Mesh
from meshes.cutting import bisect
from meshes.simplex import Indices, basis, lattice

LOADED = "\0loaded "
"""Before a group's name, it names its facets with a flux above `_FAINT` of its peak."""
_FAINT = 1e-6

#: A face is fine enough if a parabola through the shape misses by less than this share of its peak.
_MISFIT = 0.1

#: Shapes are looked at on a lattice of this degree, by the dimension of the face.
_SAMPLING = {1: 64, 2: 16, 3: 6}

#: A sharp edge never fits, so refinement ends at these halvings, or at this many added cells.
_MAX_HALVINGS, _MAX_ADDED = 6, 400

#: A shape that moves, or is uncertain, is looked at in this many states.
_STATES = 24


def shape_names(specimen: Specimen) -> frozenset[str]:
    """Return the names that the shapes of the loads depend on."""
    return frozenset().union(*(SeparatedFormula.of(load).shape.names for _, load in specimen.loads))


def refine_under_loads(specimen: Specimen, mesh: Mesh, box: ParameterBox, end: float) -> Mesh:
    """Return the mesh with cells that follow each shape, for the values in `box` up to `end`."""
    for key, load, site, *_ in applied_loads(specimen):
        if (shape := fixed_shape(SeparatedFormula.of(load).shape, box)) is not None and shape.names:
            mesh = follow_shape(mesh, key, shape, site)
    values = box.fixing({TIME: 0.0})._replace(high=(*box.high, end)).sample(_STATES)
    values[TIME] = np.linspace(0, end, _STATES)
    most = len(mesh.cells) + _MAX_ADDED
    for _ in range(_MAX_HALVINGS * mesh.dim):
        marked = [np.empty(0, np.int64)]
        for shape, faces in _varying_shapes(specimen, mesh, box):
            part = mesh.restrict(faces)
            where = lattice(part.dim, _SAMPLING[part.dim]) / _SAMPLING[part.dim]
            points = part.sample(np.vstack([lattice(part.dim, 2) / 2, where]))
            misfits, peak = np.zeros(len(faces)), 0.0
            for state in range(_STATES):
                at = {name: x[state] for name, x in values.items()}
                found = np.nan_to_num(shape(at | dict(zip(AXES, points.T, strict=False)))).T
                nodal, sampled = np.hsplit(found, [-len(where)])
                misfit = np.abs(sampled - nodal @ basis(2, where).T).max(axis=1)
                misfits, peak = np.maximum(misfits, misfit), max(peak, np.abs(found).max())
            marked.append(mesh.owners(faces[misfits > _MISFIT * peak])[1])
        cells = np.unique(np.concatenate(marked))
        if not len(cells) or len(mesh.cells) > most:
            break
        mesh = bisect(mesh, cells)
    return _mark_loaded(specimen, mesh, box)


def _mark_loaded(specimen: Specimen, mesh: Mesh, box: ParameterBox) -> Mesh:
    """Name the facets of each group that its heat flux reaches, if nothing else acts there."""
    for group in {one.group for one in specimen.boundaries}:
        first, *others = (one for one in specimen.boundaries if one.group == group)
        heaters = first.conditions.heaters
        if others or first.exchanges or len(heaters) != 1:
            continue
        shape = fixed_shape(SeparatedFormula.of(heaters[0].schedule).shape, box)
        if shape and shape.names:
            part = Site(group).part(mesh)
            found = Integrand(shape, part, AXES).examine(Subcells.of(part))
            is_reached = np.maximum(found.high, -found.low) > _FAINT * found.largest.max()
            mesh = replace(
                mesh, groups=mesh.groups | {LOADED + group: mesh.groups[group][is_reached]}
            )
    return mesh


def _varying_shapes(
    specimen: Specimen, mesh: Mesh, box: ParameterBox
) -> Iterator[tuple[Formula, Indices]]:
    """Yield each shape that moves or is uncertain, with the faces that it acts on."""
    for _, load, site, *_ in applied_loads(specimen):
        if fixed_shape(shape := SeparatedFormula.of(load).shape, box) is None:
            yield shape, site.faces(mesh)
