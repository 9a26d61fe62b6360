"""Changes to a mesh that keep its shape: thin layers, split faces, and cracks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np

from meshes.mesh import Mesh, linearized
from meshes.simplex import (
    Floats,
    Indices,
    basis,
    components,
    distinct_rows,
    find_rows,
    lattice,
    name_nodes,
    number_rows,
)

#: Each layer is this share of the last one's distance. Cubic cells follow a threefold change well.
LAYER_RATIO = 1 / 3


def add_layers(mesh: Mesh, faces: Indices, count: int, ratio: float = LAYER_RATIO) -> Mesh:
    """Return the mesh with `count` layers of ever thinner cells towards `faces`.

    `faces` are vertices, edges or facets, one row of vertices for each.
    """
    if not (count and len(faces)):
        return mesh
    return layer_towards(isolate(mesh, faces), faces, count, ratio)


def layer_towards(mesh: Mesh, targets: Indices, count: int, ratio: float = LAYER_RATIO) -> Mesh:
    """Cut `count` layers into each cell that has some of the vertices `targets`, but not all."""
    distances = np.array([0.0, *ratio ** np.arange(count, -1, -1)])
    return slice_cells(mesh, ~np.isin(mesh.vertices, targets), distances)


def slice_cells(mesh: Mesh, is_far: np.ndarray, distances: Floats) -> Mesh:
    """Cut each cell with near and far vertices at `distances` between them, from 0 to 1.

    Such a cell is the join of a near face and a far one, so each slice of it between two distances
    is a product of simplices. Cutting that along staircases in the order of the vertices' numbers
    makes neighbours agree.
    """
    vertices, corners, count = mesh.vertices, mesh.dim + 1, len(distances) - 2
    order = np.lexsort((vertices, is_far))
    parents, weights, names = [], [], []
    for near in range(corners + 1):
        cells = np.flatnonzero((~is_far).sum(axis=1) == near)
        i, j, k = _staircases(near, corners - near, count)
        start, end = order[cells][:, i], order[cells][:, j]
        share = distances[k][..., None]
        weights.append((1 - share) * np.eye(corners)[start] + share * np.eye(corners)[end])
        ends = [vertices[cells[:, None, None], side] for side in (start, end)]
        names.append(np.stack([*ends, np.broadcast_to(k * (i != j), start.shape)], axis=-1))
        parents.append(np.repeat(cells, len(i)))
    labels = np.concatenate([part.reshape(-1, 3) for part in names])
    return _children(
        mesh,
        np.concatenate(parents),
        np.concatenate([part.reshape(-1, corners, corners) for part in weights]),
        number_rows(labels)[1].reshape(-1, corners),
    )


def cut_edges(
    mesh: Mesh, edges: Indices, level: Callable[[Floats], Floats], tolerance: float
) -> Mesh:
    """Split those of `edges` on which a function passes zero by more than `tolerance`."""
    edges = distinct_rows(edges)
    ends = level(mesh.points[edges])
    is_crossed = (ends.min(axis=1) < -tolerance) & (ends.max(axis=1) > tolerance)
    if not is_crossed.any():
        return mesh
    edges, signs = edges[is_crossed], np.sign(ends[is_crossed, 0])
    lines = linearized(mesh.restrict(edges))
    nodes, shares = mesh.points[lines.cells], np.full(len(edges), 0.5)
    for halving in range(2, 54):
        where = np.column_stack([1 - shares, shares])
        points = (basis(lines.degree, where)[:, None] @ nodes)[:, 0]
        shares += signs * np.sign(level(points)) / 2**halving
    return split_faces(mesh, edges, where)


def split_faces(mesh: Mesh, faces: Indices, where: Floats | None = None) -> Mesh:
    """Put a new vertex into each of `faces`, and join it to the cells around.

    `faces` are rows of ascending vertices, and `where` the new ones' barycentric coordinates in
    them, by default the middle. Later faces are split first. Old vertices keep their numbers.
    """
    size, corners = faces.shape[1], mesh.dim + 1
    where = np.full(faces.shape, 1 / size) if where is None else where
    parents, vertices = np.arange(len(mesh.cells)), mesh.vertices.copy()
    weights = np.tile(np.eye(corners), (len(parents), 1, 1))
    local = np.array(list(combinations(range(corners), size)))
    while True:
        near = np.flatnonzero(np.isin(vertices, faces).sum(axis=1) >= size)
        found = find_rows(faces, np.sort(vertices[near][:, local]).reshape(-1, size))
        found = found.reshape(len(near), len(local))
        if found.max(initial=-1) < 0:
            return _children(mesh, parents, weights, vertices)
        # A face is split in this round if every cell around it has it as its first choice.
        choice = found.max(axis=1)
        waiting = np.append(found[found != choice[:, None]], -1)
        cells, face = near[~np.isin(choice, waiting)], choice[~np.isin(choice, waiting)]
        is_corner = faces[face][:, :, None] == vertices[cells][:, None, :]
        middle = (where[face][:, None] @ is_corner) @ weights[cells]
        new_vertices = np.where(is_corner, len(mesh.points) + face[:, None, None], 0)
        new_vertices += ~is_corner * vertices[cells][:, None]
        new_weights = np.where(is_corner[..., None], middle[:, None], weights[cells][:, None])
        parents = np.append(np.delete(parents, cells), np.repeat(parents[cells], size))
        vertices = np.vstack([np.delete(vertices, cells, 0), new_vertices.reshape(-1, corners)])
        weights = np.vstack([np.delete(weights, cells, 0), *new_weights])


def bisect(mesh: Mesh, cells: Indices) -> Mesh:
    """Halve the longest edge of `cells`, and first that of any cell which is cut by this.

    Cutting longest edges first keeps the cells in shape, however often it is done (Rivara, 1984).
    """
    ranked = RankedEdges.of(mesh)
    return split_faces(mesh, ranked.edges[ranked.closure(ranked.longest[cells], np.True_)])


class RankedEdges(NamedTuple):
    """The edges of a mesh, as `number_rows` numbers them.

    Attributes
    ----------
    numbers, longest
        Those of each cell's edges, and of its longest.
    order
        All numbers, from the shortest edge to the longest.
    """

    edges: Indices
    numbers: Indices
    longest: Indices
    order: Indices

    @classmethod
    def of(cls, mesh: Mesh) -> RankedEdges:
        """Rank them by length."""
        first, numbers = number_rows(edges := mesh.faces(1))
        lengths = np.linalg.norm(np.diff(mesh.points[edges[first]], axis=1), axis=2)[:, 0]
        order = np.argsort(lengths.round(12 - int(np.log10(mesh.size))), kind="stable")
        numbers = numbers.reshape(len(mesh.cells), -1)
        return cls(edges[first], numbers, order[np.argsort(order)[numbers].max(axis=1)], order)

    def closure(self, marked: Indices, is_kept: Any) -> Indices:
        """Return `marked` in `order`, with the longest edge of each cut cell that `is_kept`."""
        is_cut = np.isin(np.arange(len(self.edges)), marked)
        while not is_cut[more := self.longest[is_cut[self.numbers].any(axis=1) & is_kept]].all():
            is_cut[more] = True
        return self.order[is_cut[self.order]]


def largest_sines(mesh: Mesh) -> Floats:
    """Return, for each cell, the largest volume that unit vectors along its edges span.

    It is near 1 however thin a cell with right angles is, and near 0 for one with flat angles,
    whose gradients are poor (Jamet, 1976).
    """
    pairs = np.array(list(combinations(range(mesh.dim + 1), 2)))
    edges = np.diff(mesh.points[mesh.vertices[:, pairs]], axis=2)[:, :, 0]
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    sets = np.array(list(combinations(range(len(pairs)), mesh.dim)))
    return np.asarray(np.abs(np.linalg.det(edges[:, sets])).max(axis=1))


def crack(mesh: Mesh, facets: Indices) -> Mesh:
    """Return the same cells, with nodes of their own on either side of `facets`, and no groups."""
    if not len(facets):
        return Mesh(mesh.points, mesh.cells, mesh.dim, mesh.degree)
    pairs, shared = mesh.neighbours()
    pairs = pairs[np.isin(shared, facets).any(axis=1) & (find_rows(np.sort(facets), shared) < 0)]
    # Each cell's use of a node is a point of a graph, linked across the facets that stay whole.
    link, ours, theirs = np.nonzero(mesh.cells[pairs[:, 0], :, None] == mesh.cells[pairs[:, 1:]])
    uses = pairs[link].T * mesh.cells.shape[1] + [ours, theirs]
    sides = components(mesh.cells.size, uses)
    nodes = mesh.cells.ravel()
    is_cut = np.isin(nodes, mesh.restrict(facets).cells)
    first, numbers = number_rows(np.column_stack([nodes, is_cut * sides]))
    return Mesh(mesh.points[nodes[first]], numbers.reshape(mesh.cells.shape), mesh.dim, mesh.degree)


def renumber(mesh: Mesh) -> Mesh:
    """Return the same cells, with the nodes that they have on a common face merged."""
    whole = np.tile(np.eye(mesh.dim + 1), (len(mesh.cells), 1, 1))
    return _children(mesh, np.arange(len(mesh.cells)), whole, mesh.vertices)


def compact(mesh: Mesh) -> Mesh:
    """Return the same cells without the points that none of them has."""
    used, cells = np.unique(mesh.cells, return_inverse=True)
    groups = {name: np.searchsorted(used, faces) for name, faces in mesh.groups.items()}
    return replace(
        mesh, points=mesh.points[used], cells=cells.reshape(mesh.cells.shape), groups=groups
    )


def lowered(mesh: Mesh, degree: int) -> Mesh:
    """Return the mesh interpolated by cells of at most this degree, with no unused points."""
    if mesh.degree <= degree:
        return compact(mesh)
    nodes = lattice(mesh.dim, degree)
    first, numbers = number_rows(name_nodes(mesh.vertices, nodes, mesh.dim + 1))
    cells = len(mesh.points) + numbers.reshape(len(mesh.cells), -1)
    cells[:, : mesh.dim + 1] = mesh.vertices
    points = np.vstack([mesh.points, mesh.sample(nodes / degree).reshape(-1, mesh.dim)[first]])
    return compact(Mesh(points, cells, mesh.dim, degree, mesh.groups, mesh.regions))


def isolate(mesh: Mesh, faces: Indices) -> Mesh:
    """Split each edge, facet or cell that has all its vertices on `faces`, but is not in them."""
    for size in range(2, mesh.dim + 2):
        candidates = mesh.faces(size - 1)
        chords = candidates[np.isin(candidates, faces).all(axis=1)]
        if size <= faces.shape[1]:
            own = faces[:, list(combinations(range(faces.shape[1]), size))].reshape(-1, size)
            chords = chords[find_rows(np.sort(own), chords) < 0]
        if len(chords):
            mesh = split_faces(mesh, distinct_rows(chords))
    return mesh


def _staircases(near: int, far: int, count: int) -> Indices:
    """Return (near vertex, far vertex, layer) for each vertex of each piece of a cell.

    Vertices are counted with the near ones first. Where a point is a vertex of the cell itself,
    both of its entries are that vertex.
    """
    if not (near and far):
        return np.array([[range(near + far)], [range(near + far)], [[0] * (near + far)]])
    pieces = set()
    for moves in set(permutations([0] * (near - 1) + [1] * (far - 1) + [2])):
        path = np.cumsum([[0, near, 0], *np.eye(3, dtype=np.int64)[list(moves)]], axis=0)
        for layer in range(count + 1):
            i, j, k = (path + np.array([0, 0, layer])).T
            i, j = np.where(k > count, j, i), np.where(k == 0, i, j)
            piece = tuple(zip(i.tolist(), j.tolist(), k.tolist(), strict=True))
            if len(set(piece)) == near + far:
                pieces.add(piece)
    return np.array(sorted(pieces)).transpose(2, 0, 1)


def _children(mesh: Mesh, parents: Indices, weights: Floats, labels: Indices) -> Mesh:
    """Return the mesh of cells that each lie in one parent, on the parents' own curved maps.

    Parameters
    ----------
    weights : (cells, dim + 1, dim + 1)
        The barycentric coordinates of each cell's vertices in its parent.
    labels : (cells, dim + 1)
        Equal for the vertices that cells share.
    """
    corners, nodes = mesh.dim + 1, lattice(mesh.dim, mesh.degree)
    # Old vertices keep their numbers, and all other nodes are added after the old points.
    numbers = len(mesh.points) + number_rows(name_nodes(labels, nodes, corners))[1]
    cells = numbers.reshape(len(parents), -1)
    old = np.take_along_axis(mesh.vertices[parents], weights.argmax(axis=2), axis=1)
    cells[:, :corners] = np.where(weights.max(axis=2) == 1, old, cells[:, :corners])
    points = np.vstack([mesh.points, np.tile(mesh.points[0], (numbers.max() + 1, 1))])
    points = points[: max(cells.max() + 1, len(mesh.points))]
    is_whole = (weights == np.eye(corners)).all(axis=(1, 2))
    points[cells[is_whole]] = mesh.points[mesh.cells[parents[is_whole]]]
    maps = linearized(mesh)
    for batch in np.array_split(np.flatnonzero(~is_whole), 1 + (~is_whole).sum() // 512):
        where = nodes / mesh.degree @ weights[batch]
        own = maps.points[maps.cells[parents[batch]]]
        points[cells[batch]] = own[:, :1] + basis(maps.degree, where) @ (own - own[:, :1])

    groups = {}
    for name, faces in mesh.groups.items():
        size = faces.shape[1]
        near = np.flatnonzero(np.isin(mesh.vertices[parents], faces).sum(axis=1) >= size)
        local = np.array(list(combinations(range(corners), size)))
        # A face lies in the face of its parent that is spanned by the vertices it has weight on.
        spans = (weights[near][:, local] > 0).any(axis=2)
        cell, side = np.nonzero(spans.sum(axis=2) == size)
        holders = mesh.vertices[parents[near[cell]]][spans[cell, side]].reshape(-1, size)
        kept = np.sort(cells[near[cell, None], local[side]])
        kept = kept[find_rows(np.sort(faces), np.sort(holders)) >= 0]
        groups[name] = distinct_rows(kept)
    regions = {name: np.flatnonzero(np.isin(parents, own)) for name, own in mesh.regions.items()}
    return Mesh(points, cells, mesh.dim, mesh.degree, groups, regions)
