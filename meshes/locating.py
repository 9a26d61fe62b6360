"""Find the cells that hold many points at once."""

from __future__ import annotations

from itertools import chain
from typing import NamedTuple

import numpy as np

from meshes.mesh import Mesh, bends
from meshes.simplex import Floats, Indices, barycentric, basis_gradients, lattice, pull_back

_BATCH = 2**15
_MAX_PAIRS = 2_000_000  # Fewer distances than this take less time than importing SciPy.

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

    def best(self) -> Hits:
        """Return one pair for each point: the deepest."""
        order = np.lexsort((-self.depth, self.points))
        first = order[np.diff(self.points[order], prepend=-1) > 0]
        return Hits(*(column[first] for column in self))


def find_cells(mesh: Mesh, points: Floats, reach: float) -> Hits:
    """Return each pair of one of the `points` and a cell that it is in, or within `reach` of."""
    nodes = mesh.sample(lattice(mesh.dim, 2 * mesh.degree) / (2 * mesh.degree))
    centres, corners = nodes.mean(axis=1), mesh.points[mesh.vertices]
    radii = 1.05 * np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1) + reach
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = _slopes(inverses)
    least = barycentric((nodes - corners[:, :1]) @ inverses).min(axis=1)
    is_curved = bends(mesh) > reach / 100

    found = []
    for start in range(0, max(len(points), 1), _BATCH):
        rows, cells = pairs_within(points[start : start + _BATCH], centres, radii)
        rows = rows + start
        offsets = points[rows] - corners[cells, 0]
        where = barycentric(np.einsum("pi,pij->pj", offsets, inverses[cells]))
        is_near = (where >= _BULGE * least[cells] - reach * slopes[cells]).all(axis=1)
        rows, cells, where = rows[is_near], cells[is_near], where[is_near]
        depth, bent = (where / slopes[cells]).min(axis=1), is_curved[cells]
        where[bent], depth[bent] = _invert(mesh, cells[bent], points[rows[bent]], where[bent])
        found.append([column[depth >= -reach] for column in (rows, cells, where, depth)])
    return Hits(*map(np.concatenate, zip(*found, strict=True)))


def place(mesh: Mesh, hits: Hits, points: Floats) -> tuple[Indices, Floats]:
    """Return the cell and the coordinates of each point: its deepest hit, or else the nearest."""
    cells, where = np.full(len(points), -1), np.empty((len(points), mesh.dim + 1))
    best = hits.best()
    cells[best.points], where[best.points] = best.cells, best.where
    for row in np.flatnonzero(cells < 0):
        cells[row], where[row], _ = mesh.closest(points[row])
    return cells, where


def pairs_within(points: Floats, centres: Floats, radii: Floats) -> tuple[Indices, Indices]:
    """Return the pairs of a point and a ball that holds it."""
    if len(points) * len(centres) < _MAX_PAIRS:
        squares = sum((p[:, None] - c) ** 2 for p, c in zip(points.T, centres.T, strict=True))
        inside, balls = np.nonzero(squares <= radii**2)
        return inside, balls
    from scipy.spatial import KDTree

    lists = KDTree(points).query_ball_point(centres, radii)
    balls = np.arange(len(centres)).repeat(list(map(len, lists)))
    return np.fromiter(chain.from_iterable(lists), np.int64), balls


def _invert(mesh: Mesh, cells: Indices, points: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """Return `where` and `depth` in curved cells."""
    nodes, guess = mesh.points[mesh.cells[cells]] - points[:, None], guess.clip(0)
    where = pull_back(mesh.degree, nodes, guess / guess.sum(axis=1, keepdims=True), overshoot=2)
    depth, rows = np.full(len(cells), -np.inf), np.isfinite(where[:, 0])
    inverses = np.linalg.inv(basis_gradients(mesh.degree, where[rows]) @ nodes[rows])
    depth[rows] = (where[rows] / _slopes(inverses)).min(axis=1)
    return where, depth


def _slopes(inverses: Floats) -> Floats:
    """Return the length of each barycentric coordinate's gradient."""
    gradients = np.concatenate([inverses.sum(axis=2, keepdims=True), inverses], axis=2)
    return np.asarray(np.linalg.norm(gradients, axis=1))
