"""Turn gmsh's elements, of any type and order, into simplices. Runs in the gmsh process."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import gmsh
import numpy as np

from meshes.errors import GeometryError
from meshes.mesh import Mesh
from meshes.simplex import Floats, Indices, find_rows, lattice, name_nodes, number_rows

MAX_CELLS = 250_000
MAX_DEGREE = 6

# The faces of pyramids, prisms and hexahedra in gmsh's numbering, by the count of vertices.
_FACES = {
    5: ((0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
    6: ((0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    8: ((0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
}


@dataclass(frozen=True)
class _Block:
    """Elements of one type that are cut into simplices in the same way."""

    type: int
    degree: int  # of the element's map, restricted to a simplex
    nodes: Indices  # (elements, nodes), as gmsh tags
    corners: Indices  # (simplices, dim + 1), as local vertices
    reference: Floats  # (vertices, 3)

    @property
    def vertices(self) -> Indices:
        return self.nodes[:, self.corners].reshape(-1, self.corners.shape[1])

    def shape_functions(self, degree: int) -> Floats:
        """Evaluate the element's basis at the nodes of its simplices."""
        where = lattice(self.corners.shape[1] - 1, degree) / degree @ self.reference[self.corners]
        values = gmsh.model.mesh.getBasisFunctions(self.type, where.ravel(), "Lagrange")[1]
        return np.reshape(values, (-1, self.nodes.shape[1]))


def extract_mesh(dim: int, body: Sequence[int]) -> Mesh:
    """Return the elements of the entities `body`, and the physical groups that lie on them."""
    blocks = list(_blocks(dim, body))
    if not blocks:
        raise GeometryError(f"it has no {dim}-D cells. Mesh it in {dim}-D before saving it.")
    degree = min(max(block.degree for block in blocks), MAX_DEGREE)
    vertices = np.concatenate([block.vertices for block in blocks])

    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    tags, coordinates = tags[order].astype(np.int64), coordinates.reshape(-1, 3)[order]
    mapped = [b.shape_functions(degree) @ coordinates[tags.searchsorted(b.nodes)] for b in blocks]
    points = np.concatenate([part.reshape(-1, 3) for part in mapped])
    if dim == 2 and np.ptp(points[:, 2]) > 1e-8 * np.ptp(points, axis=0).max():
        raise GeometryError(
            "it has no volume, and its surfaces do not lie in the x-y plane. Draw a 2-D specimen "
            "in that plane, and give a 3-D one a Physical Volume."
        )

    first, numbers = number_rows(name_nodes(vertices, lattice(dim, degree), dim + 1))
    cells = numbers.reshape(len(vertices), -1)
    # Format 2.2 repeats an element for each group that it belongs to.
    distinct = np.sort(number_rows(np.sort(vertices))[0])
    mesh = Mesh(points[first, :dim], cells[distinct], dim, degree)
    for name, faces in _groups(dim):
        found = find_rows(vertices.reshape(-1, 1), faces.reshape(-1, 1)).reshape(faces.shape)
        faces = np.sort(cells[:, : dim + 1].ravel()[found[(found >= 0).all(axis=1)]])
        faces = faces[find_rows(mesh.faces(faces.shape[1] - 1), faces) >= 0]
        if len(faces):
            mesh.groups.setdefault(name, faces[number_rows(faces)[0]])
    for name, members in _groups(dim + 1):
        if members.shape[1] == dim + 1:
            found = find_rows(np.sort(vertices[distinct]), np.sort(members))
            mesh.regions[name] = np.unique(found[found >= 0])
    return mesh


def _groups(body_dim: int) -> Iterator[tuple[str, Indices]]:
    """Yield the name and simplices of each group below the body's dimension, facets first."""
    for dim in reversed(range(body_dim)):
        for _, tag in gmsh.model.getPhysicalGroups(dim):
            entities = gmsh.model.getEntitiesForPhysicalGroup(dim, tag)
            known = {entity for _, entity in gmsh.model.getEntities(dim)}
            parts = [block.vertices for block in _blocks(dim, sorted(known & set(entities)))]
            if parts:
                yield gmsh.model.getPhysicalName(dim, tag) or str(tag), np.concatenate(parts)


def _blocks(dim: int, entities: Sequence[int]) -> Iterator[_Block]:
    by_type: dict[int, list[np.ndarray]] = {}
    count = 0
    for entity in entities:
        for kind, tags, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            by_type.setdefault(int(kind), []).append(nodes.reshape(len(tags), -1))
            count += len(tags)
    if count > MAX_CELLS:
        raise GeometryError(
            f"it has {count:,} cells, and the limit is {MAX_CELLS:,}. Supply a coarse mesh: "
            "it is refined as far as needed."
        )
    for kind, parts in by_type.items():
        nodes = np.concatenate(parts).astype(np.int64)
        _, _, order, _, local, corners = gmsh.model.mesh.getElementProperties(kind)
        reference = np.zeros((corners, 3))
        reference[:, :dim] = np.reshape(local[: corners * dim], (corners, dim))
        if corners == dim + 1:
            yield _Block(kind, order, nodes, np.arange(corners)[None], reference)
            continue
        ranks = nodes[:, :corners].argsort(axis=1).argsort(axis=1)
        alike: dict[tuple[tuple[int, ...], ...], list[int]] = {}
        for element, rank in enumerate(ranks.tolist()):
            alike.setdefault(_split(dim, tuple(rank)), []).append(element)
        for simplices, elements in alike.items():
            yield _Block(kind, order * dim, nodes[elements], np.array(simplices), reference)


@cache
def _split(dim: int, ranks: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """Cut an element into simplices that all meet at its lowest-ranked vertex.

    Each face is cut by the same rule, so two elements agree on the face that they share.
    """

    def fan(polygon: Sequence[int]) -> list[tuple[int, ...]]:
        start = min(range(len(polygon)), key=lambda i: ranks[polygon[i]])
        apex, *rim = *polygon[start:], *polygon[:start]
        return [(apex, *rim[i : i + 2]) for i in range(len(rim) - 1)]

    if dim == 2:
        return tuple(fan(range(len(ranks))))
    apex = ranks.index(0)
    opposite = [face for face in _FACES[len(ranks)] if apex not in face]
    return tuple((apex, *triangle) for face in opposite for triangle in fan(face))
