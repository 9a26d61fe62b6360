"""Find the cells that hold many points at once."""

from __future__ import annotations

from itertools import chain
from typing import NamedTuple

import numpy as np

from meshes.mesh import Mesh
from meshes.simplex import Floats, Indices, basis, basis_gradients, lattice

_BATCH = 2**15
_NEWTON_STEPS = 12

#: A curved cell may bulge this many times as far as it does at the places that are looked at.
_BULGE = 1.5


class Hits(NamedTuple):
    """Pairs of a point and a cell.

    Attributes
    ----------
    where : (pairs, dim + 1)
        The point's barycentric coordinates.
    depth
        About how far it lies from the cell's nearest facet; negative if it is just outside.
    """

    points: Indices
    cells: Indices
    where: Floats
    depth: Floats

    def best(self, scores: Floats | None = None) -> Hits:
        """Return one pair for each point: that with the highest score, by default the deepest."""
        order = np.lexsort((-(self.depth if scores is None else scores), self.points))
        first = order[np.diff(self.points[order], prepend=-1) > 0]
        return Hits(*(column[first] for column in self))


def find_cells(mesh: Mesh, points: Floats, reach: float) -> Hits:
    """Return each pair of one of the `points` and a cell that it is in, or within `reach` of."""
    from scipy.spatial import KDTree

    nodes = mesh.sample(lattice(mesh.dim, 2 * mesh.degree) / (2 * mesh.degree))
    centres, corners = nodes.mean(axis=1), mesh.points[mesh.vertices]
    radii = 1.05 * np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1) + reach
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = _slopes(inverses)
    least = _complete((nodes - corners[:, :1]) @ inverses).min(axis=1)
    straight = mesh.lattice / mesh.degree @ corners
    is_curved = abs(mesh.points[mesh.cells] - straight).max(axis=(1, 2)) > reach / 100

    found = []
    for start in range(0, max(len(points), 1), _BATCH):
        near = KDTree(points[start : start + _BATCH]).query_ball_point(centres, radii)
        cells = np.repeat(np.arange(len(near)), list(map(len, near)))
        rows = start + np.fromiter(chain.from_iterable(near), np.int64, len(cells))
        offsets = points[rows] - corners[cells, 0]
        where = _complete(np.einsum("pi,pij->pj", offsets, inverses[cells]))
        is_near = (where >= _BULGE * least[cells] - reach * slopes[cells]).all(axis=1)
        rows, cells, where = rows[is_near], cells[is_near], where[is_near]
        depth, bent = (where / slopes[cells]).min(axis=1), is_curved[cells]
        where[bent], depth[bent] = _invert(mesh, cells[bent], points[rows[bent]], where[bent])
        found.append([column[depth >= -reach] for column in (rows, cells, where, depth)])
    return Hits(*map(np.concatenate, zip(*found, strict=True)))


def _invert(mesh: Mesh, cells: Indices, points: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """Return `where` and `depth` in curved cells, by Newton's method."""
    nodes, where = mesh.points[mesh.cells[cells]] - points[:, None], guess.clip(0)
    where /= where.sum(axis=1, keepdims=True)
    depth, rows = np.full(len(cells), -np.inf), np.arange(len(cells))
    for _ in range(_NEWTON_STEPS):
        gaps = (basis(mesh.degree, where[rows])[:, None] @ nodes[rows])[:, 0]
        tangents = basis_gradients(mesh.degree, where[rows]) @ nodes[rows]
        is_regular = np.linalg.det(tangents) != 0
        rows, gaps, inverses = (
            rows[is_regular],
            gaps[is_regular],
            np.linalg.inv(tangents[is_regular]),
        )
        steps = -np.einsum("pi,pij->pj", gaps, inverses)
        where[rows] += _complete(steps) - np.eye(mesh.dim + 1)[0]
        is_done = abs(steps).max(axis=1) < 1e-6
        depth[rows[is_done]] = (where[rows] / _slopes(inverses)).min(axis=1)[is_done]
        if not len(rows := rows[~is_done & (where[rows].min(axis=1) > -2)]):
            break
    return where, depth


def _complete(coordinates: Floats) -> Floats:
    return np.concatenate([1 - coordinates.sum(axis=-1, keepdims=True), coordinates], axis=-1)


def _slopes(inverses: Floats) -> Floats:
    """Return the length of each barycentric coordinate's gradient."""
    gradients = np.concatenate([inverses.sum(axis=2, keepdims=True), inverses], axis=2)
    return np.asarray(np.linalg.norm(gradients, axis=1))
