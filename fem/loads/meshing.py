"""Make a mesh follow a load whose shape is fixed, however narrow that is."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from fem.formulas import Formula
from fem.formulas.cubature import Integrand, Subcells
from fem.keys import AXES
from fem.loads.sites import Site
from fem.selection.features import MAX_ADDED, grade_features, refine_beforehand
from meshes import Mesh
from meshes.cutting import split_faces
from meshes.grading import STEEP, diameters, refine_towards
from meshes.mesh import linearized
from meshes.simplex import number_rows
from oed.errors import InputError

SUPPORT = "\0support"
"""Starts the names of the groups and regions on which a load is not negligible."""

#: The pieces that integrate a shape to this accuracy tell how large its details are.
_TOLERANCE = 1e-3
_MAX_DETAILS = 200

#: A cell may be this many times as wide as a detail of the load in it.
_COARSER = {2: 1.5, 3: 2.5}


def follow_shape(mesh: Mesh, key: str, shape: Formula, site: Site) -> Mesh:
    """Cut the mesh along the flat edges of a shape in x, y and z, and refine it at curved ones.

    Each term of a sum is followed on its own, so a weak spot counts beside a strong background.

    Raises
    ------
    InputError
        If no mesh of a bearable size follows it.
    """
    for term in (term for term in shape.terms() if term.names):
        name = f"{SUPPORT}{len(mesh.groups) + len(mesh.regions)}"
        cut = _cut_along_edges(mesh := linearized(mesh), term, site, name)
        if (finer := refine_beforehand(mesh, cut, [name], [name])) is not mesh:
            cut = _cut_along_edges(finer, term, site, name)
        mesh = grade_features(cut, [name], [name])
        integrand = Integrand(term, site.part(mesh), AXES)
        rule = integrand.rule(4, _TOLERANCE)
        corners = integrand.place(
            *rule.details.only(slice(None, None, 1 + len(rule.details.cells) // _MAX_DETAILS))
        )
        sizes = _COARSER[mesh.dim] * diameters(corners)
        mesh, excess = refine_towards(mesh, corners.mean(axis=1), sizes, MAX_ADDED[mesh.dim])
        if excess > STEEP or not rule.error <= 30 * _TOLERANCE:
            raise InputError(
                f'the shape of {key}, "{term}", has more fine detail than a mesh can follow. Draw '
                "its outline in the geometry, and give that group a uniform load",
                key=key,
            )
    return mesh


def _cut_along_edges(whole: Mesh, term: Formula, site: Site, name: str) -> Mesh:
    """Cut along each flat switch, unless there are too many, and `name` what is loaded."""
    mesh = whole
    while len(mesh.cells) <= len(whole.cells) + MAX_ADDED[mesh.dim]:
        part = site.part(mesh)
        found = Integrand(term, part, AXES).examine(Subcells.of(part))
        pairs = np.array(list(combinations(range(part.dim + 1), 2)))
        is_crossed = np.sign(found.levels[:, pairs]).prod(axis=2) < 0
        if not is_crossed.any():
            break
        edges, ends = part.vertices[:, pairs][is_crossed], found.levels[:, pairs][is_crossed]
        ends = np.take_along_axis(np.abs(ends), edges.argsort(axis=1), axis=1)
        first = number_rows(edges := np.sort(edges))[0]
        mesh = split_faces(
            mesh, edges[first], (ends[:, ::-1] / ends.sum(axis=1, keepdims=True))[first]
        )
    else:
        return whole
    if mesh is whole:
        return whole
    is_loaded = found.largest > 1e-3 * found.largest.max()
    if site.is_region:
        return replace(mesh, regions=mesh.regions | {name: mesh.regions[site.name][is_loaded]})
    return replace(mesh, groups=mesh.groups | {name: site.faces(mesh)[is_loaded]})
