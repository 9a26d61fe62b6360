"""Turn elements of any type and order into simplices. Runs in the gmsh process."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import gmsh
import numpy as np

from meshes.elements import SIDES, ElementBlock, Elements
from meshes.errors import GeometryError, damaged, no_body, unsupported
from meshes.groups import faces_among, interpret_node_set
from meshes.limits import check_cells
from meshes.mesh import Mesh
from meshes.simplex import (
    Floats,
    Indices,
    distinct_rows,
    find_rows,
    lattice,
    name_nodes,
    number_rows,
)

MAX_DEGREE = 6

FLATNESS = 1e-6
"""A body or a face this near to a plane, relative to its size, is flat: seven digits of text."""

_NOUNS = ("points", "edges", "faces")


@dataclass(frozen=True)
class ElementType:
    """What gmsh knows of one type of element."""

    dim: int
    order: int
    nodes: int
    reference: Floats  # (vertices, 3)


@cache
def element_type(kind: int) -> ElementType:
    """Look up one of gmsh's element types."""
    try:
        name, dim, order, nodes, local, corners = gmsh.model.mesh.getElementProperties(kind)
    except Exception:  # gmsh raises nothing more specific.
        raise unsupported(str(kind)) from None
    if corners != dim + 1 and (dim, corners) not in SIDES:
        raise unsupported(name)
    reference = np.zeros((corners, 3))
    reference[:, :dim] = np.reshape(local[: corners * dim], (corners, dim))
    return ElementType(dim, order, nodes, reference)


@dataclass(frozen=True)
class _Cut:
    """The elements of a block that are cut into simplices in the same way."""

    block: ElementBlock
    rows: Indices
    corners: Indices  # (simplices, dim + 1), as local vertices

    @property
    def vertices(self) -> Indices:
        return self.block.nodes[self.rows][:, self.corners].reshape(-1, self.corners.shape[1])

    def members(self) -> Iterator[tuple[str, Indices]]:
        """Yield each set's name, and its rows of `vertices`."""
        for name, rows in self.block.sets.items():
            inside = np.zeros(len(self.block.nodes), dtype=bool)
            inside[rows] = True
            yield name, np.flatnonzero(inside[self.rows].repeat(len(self.corners)))

    def nodes(self, points: Floats, degree: int) -> Floats:
        """Return where the elements' own maps put the nodes of their simplices."""
        reference = element_type(self.block.type).reference
        where = lattice(self.corners.shape[1] - 1, degree) / degree @ reference[self.corners]
        values = gmsh.model.mesh.getBasisFunctions(self.block.type, where.ravel(), "Lagrange")[1]
        shape_functions = np.reshape(values, (-1, self.block.nodes.shape[1]))
        # These sum to one only roughly, which would move a part that is far from the origin.
        own = points[self.block.nodes[self.rows]]
        return (own[:, :1] + shape_functions @ (own - own[:, :1])).reshape(-1, points.shape[1])


def extract_mesh(elements: Elements, scale: float) -> tuple[Mesh, list[str]]:
    """Return the body as simplices with their groups, and warnings of what is not on the body."""
    blocks = [block for block in elements.blocks if len(block.nodes)]
    dim = max((element_type(block.type).dim for block in blocks), default=0)
    if dim < 2:
        raise no_body()
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(elements.points) for b in blocks):
        raise damaged("a cell uses a node that is not defined")
    body = [block for block in blocks if element_type(block.type).dim == dim]
    check_cells(sum(len(block.nodes) for block in body))
    mesh, numbers = _mesh_body(body, scale * _coordinates(elements.points, body, dim))
    lower = [block for block in blocks if element_type(block.type).dim < dim]
    warnings = _add_groups(mesh, lower, numbers)
    quadrilaterals = numbers[_quadrilaterals(body)] if elements.node_sets else numbers[:0]
    for name, nodes in elements.node_sets.items():
        vertices = numbers[nodes]
        warnings += interpret_node_set(mesh, name, vertices[vertices >= 0], quadrilaterals)
    return mesh, warnings


def _coordinates(points: Floats, body: Sequence[ElementBlock], dim: int) -> Floats:
    """Return `dim` coordinates of each point, however many the file stores."""
    points = np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))
    is_used = np.zeros(len(points), dtype=bool)
    for block in body:
        is_used[block.nodes] = True
    if not np.isfinite(points[is_used]).all():
        raise damaged("a node's coordinate is not a finite number")
    extent = np.ptp(points[is_used], axis=0)
    if dim == 2 and extent[2] > FLATNESS * extent.max():
        raise GeometryError(
            "it has no volume, and its surfaces do not lie in the x-y plane. Draw a 2-D specimen "
            "in that plane. A 3-D one needs solid cells, and in gmsh a Physical Volume; shells "
            "are not supported."
        )
    return points[:, :dim]


def _mesh_body(body: Sequence[ElementBlock], points: Floats) -> tuple[Mesh, Indices]:
    """Return the mesh with its regions, and the new number of each vertex, or -1."""
    dim, degree = points.shape[1], _degree(body, points)
    cuts = [cut for block in body for cut in _cuts(block)]
    vertices = np.concatenate([cut.vertices for cut in cuts])
    # Format 2.2 repeats an element for each of its groups, and partitions repeat their rims.
    ordered = np.sort(vertices)
    first, twins = number_rows(ordered)
    kept = np.sort(first[np.diff(ordered[first]).all(axis=1)])
    if not len(kept):
        raise damaged("every cell has collapsed")
    cell_of = np.full(len(vertices), -1)
    cell_of[kept] = np.arange(len(kept))
    cell_of, vertices = cell_of[first[twins]], vertices[kept]

    numbers = np.full(len(points), -1)
    if degree == 1:
        used = np.flatnonzero(np.bincount(vertices.ravel()))
        numbers[used] = np.arange(len(used))
        mesh = Mesh(points[used], numbers[vertices], dim, degree)
    else:
        weights = lattice(dim, degree)
        nodes = np.concatenate([cut.nodes(points, degree) for cut in cuts])
        nodes = nodes.reshape(-1, len(weights), dim)[kept].reshape(-1, dim)
        first, cells = number_rows(name_nodes(vertices, weights, dim + 1))
        mesh = Mesh(nodes[first], cells.reshape(len(kept), -1), dim, degree)
        numbers[vertices] = mesh.vertices

    regions: dict[str, list[Indices]] = {}
    start = 0
    for cut in cuts:
        for name, rows in cut.members():
            regions.setdefault(name, []).append(cell_of[start + rows])
        start += len(cut.rows) * len(cut.corners)
    for name, parts in regions.items():
        cells = np.concatenate(parts)
        if (cells >= 0).any():
            mesh.regions[name] = np.flatnonzero(np.bincount(cells[cells >= 0]))
    return mesh, numbers


def _degree(body: Sequence[ElementBlock], points: Floats) -> int:
    """Return the lowest degree of simplices that keeps the shape of the elements' sides."""
    types = [element_type(block.type) for block in body]
    order = max(kind.order for kind in types)
    if order > 1:
        # On a triangle, a quadrilateral's map has twice its order.
        are_simplices = all(len(kind.reference) == kind.dim + 1 for kind in types)
        return min(order if are_simplices else 2 * order, MAX_DEGREE)
    faces = _quadrilaterals(body)
    # A cell with a collapsed edge has a singular map, but its straight simplices are sound.
    if not np.diff(np.sort(faces)).all() or not len(faces):
        return 1
    edges = points[faces[:, 1:]] - points[faces[:, :1]]
    warp = np.abs(np.linalg.det(edges)) / np.linalg.norm(edges, axis=-1).prod(axis=1)
    return 1 if warp.max() < FLATNESS else 2


def _quadrilaterals(body: Sequence[ElementBlock]) -> Indices:
    """Return the vertices of the four-sided faces of solid elements."""
    faces = [np.empty((0, 4), dtype=np.int64)]
    for block in body:
        kind = element_type(block.type)
        faces += [block.nodes[:, s] for s in SIDES[kind.dim, len(kind.reference)] if len(s) == 4]
    return np.concatenate(faces)


def _add_groups(mesh: Mesh, blocks: Sequence[ElementBlock], numbers: Indices) -> list[str]:
    """Make groups of the sets of lower elements, facets first, and warn of strays."""
    warnings = []
    for dim in reversed(range(mesh.dim)):
        cuts = [c for block in blocks if element_type(block.type).dim == dim for c in _cuts(block)]
        if not cuts:
            continue
        given = np.sort(np.concatenate([cut.vertices for cut in cuts]))
        faces = np.sort(numbers[given])
        is_found = find_rows(faces_among(mesh, dim, faces[faces >= 0]), faces) >= 0
        is_astray = ~is_found & np.diff(given).all(axis=1)
        is_named = np.zeros(len(faces), dtype=bool)
        sets: dict[str, list[Indices]] = {}
        start = 0
        for cut in cuts:
            for name, rows in cut.members():
                rows = start + rows
                is_named[rows] = True
                if cut.block.is_skin:
                    rows = rows[find_rows(mesh.boundary, faces[rows]) >= 0]
                sets.setdefault(name, []).append(rows)
            start += len(cut.rows) * len(cut.corners)

        for name, parts in sets.items():
            rows = np.concatenate(parts)
            found = faces[rows[is_found[rows]]]
            if is_astray[rows].any():
                warnings.append(
                    f"{'some' if len(found) else 'the'} {_NOUNS[dim]} of {name!r} are not part of "
                    "the body's mesh, and are left out. Embed them in the body if they matter."
                )
            if name in mesh.groups:
                if not np.isin(found, mesh.groups[name]).all():
                    warnings.append(
                        f"{name!r} names {_NOUNS[mesh.groups[name].shape[1] - 1]} and also "
                        f"{_NOUNS[dim]}, which are left out. Give those a name of their own."
                    )
            elif len(found):
                mesh.groups[name] = distinct_rows(found)
        if dim and (count := np.count_nonzero(is_astray & ~is_named)):
            warnings.append(
                f"{count:,} {('line', 'surface')[dim - 1]} cells are not part of the body's mesh, "
                "and are left out: beams and shells are not supported."
            )
    return warnings


def _cuts(block: ElementBlock) -> Iterator[_Cut]:
    kind = element_type(block.type)
    corners = len(kind.reference)
    if corners == kind.dim + 1:
        yield _Cut(block, np.arange(len(block.nodes)), np.arange(corners)[None])
        return
    ranks = block.nodes[:, :corners].argsort(axis=1).argsort(axis=1)
    first, patterns = number_rows(ranks)
    ways: dict[tuple[tuple[int, ...], ...], int] = {}
    splits = (_split(kind.dim, rank) for rank in ranks[first].tolist())
    way_of = np.array([ways.setdefault(split, len(ways)) for split in splits])[patterns]
    for simplices, way in ways.items():
        yield _Cut(block, np.flatnonzero(way_of == way), np.array(simplices))


def _split(dim: int, ranks: list[int]) -> tuple[tuple[int, ...], ...]:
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
    opposite = [face for face in SIDES[dim, len(ranks)] if apex not in face]
    return tuple((apex, *triangle) for face in opposite for triangle in fan(face))
