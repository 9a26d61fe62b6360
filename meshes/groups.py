"""What a set of nodes stands for: faces, edges, points or cells."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from meshes.mesh import Mesh
from meshes.simplex import Indices, distinct_rows, find_rows, number_rows


def faces_among(mesh: Mesh, dim: int, vertices: Indices) -> Indices:
    """Return the faces of dimension `dim` that have only these vertices, once for each cell."""
    is_given = np.zeros(len(mesh.points), dtype=bool)
    is_given[vertices] = True
    cells = mesh.vertices[is_given[mesh.vertices].sum(axis=1) > dim]
    faces = cells[:, list(combinations(range(mesh.dim + 1), dim + 1))].reshape(-1, dim + 1)
    return np.sort(faces[is_given[faces].all(axis=1)])


def interpret_node_set(
    mesh: Mesh, name: str, vertices: Indices, quadrilaterals: Indices
) -> list[str]:
    """Add the group or region that a set of nodes spans, and return any warning.

    A condition on nodes alone would come apart when the mesh is refined. So the set becomes the
    first of these that uses all its vertices: boundary facets, cells, inner facets, edges, points.

    Parameters
    ----------
    quadrilaterals : (faces, 4)
        Faces that were cut in two. Three of their vertices do not make a facet.
    """
    vertices = np.unique(vertices)
    # Exporters write the nodes of a set of elements under the same name.
    is_region = name in mesh.regions and np.isin(mesh.vertices[mesh.regions[name]], vertices).all()
    if name in mesh.groups or is_region or not len(vertices):
        return []

    def spans(faces: Indices) -> bool:
        return len(np.unique(faces)) == len(vertices)

    facets = faces_among(mesh, mesh.dim - 1, vertices)
    if mesh.dim == 3:
        is_given = np.isin(quadrilaterals, vertices)
        partial = is_given.sum(axis=1) == 3
        halves = np.sort(quadrilaterals[partial][is_given[partial]].reshape(-1, 3))
        facets = facets[find_rows(halves, facets) < 0]
    first, numbers = number_rows(facets)
    outer = facets[first[np.bincount(numbers, minlength=len(first)) == 1]]
    cells = np.flatnonzero(np.isin(mesh.vertices, vertices).all(axis=1))
    if not spans(outer) and spans(mesh.vertices[cells]):
        mesh.regions.setdefault(name, cells)
        return []

    choices = [outer, facets[first]]
    if mesh.dim == 3:
        edges = faces_among(mesh, 1, vertices)
        choices.append(distinct_rows(edges))
    exact = [faces for faces in choices if spans(faces)]
    mesh.groups[name] = next(f for f in [*exact, *choices, vertices[:, None]] if len(f))
    if left := len(vertices) - len(np.unique(mesh.groups[name])):
        return [
            f"{left:,} of the nodes of {name!r} are not on the faces or edges that the others "
            "span, and are left out. Give those a set of their own."
        ]
    return []
