"""A mesh of curved simplices."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from meshes.simplex import (
    Floats,
    Indices,
    basis,
    basis_gradients,
    find_rows,
    lattice,
    number_rows,
)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Lagrange segments, triangles or tetrahedra, with named groups.

    Attributes
    ----------
    points : (points, space dimension)
    cells : (cells, nodes)
        Rows of `points`, in the order of :func:`meshes.simplex.lattice`: vertices first.
    dim, degree
        Of the cells.
    groups
        The vertices of the facets (or edges, or points) of each group, one row for each.
    regions
        The cells of each group that has the body's own dimension, ascending.
    """

    points: Floats
    cells: Indices
    dim: int
    degree: int
    groups: dict[str, Indices] = field(default_factory=dict)
    regions: dict[str, Indices] = field(default_factory=dict)

    @property
    def vertices(self) -> Indices:
        """The vertices of each cell."""
        return self.cells[:, : self.dim + 1]

    def faces(self, dim: int) -> Indices:
        """Return the sorted vertices of the faces of dimension `dim`, cell after cell."""
        corners = list(combinations(range(self.dim + 1), dim + 1))
        return np.sort(self.vertices[:, corners], axis=-1).reshape(-1, dim + 1)

    @cached_property
    def boundary(self) -> Indices:
        """The sorted vertices of the facets that belong to one cell only."""
        facets = self.faces(self.dim - 1)
        first, numbers = number_rows(facets)
        return facets[first[np.bincount(numbers) == 1]]

    def restrict(self, faces: Indices) -> Mesh:
        """Return the mesh of these faces, given by their vertices, on the same points."""
        dim = faces.shape[1] - 1
        table = self.faces(dim)
        owners = find_rows(table, np.sort(faces)) // (len(table) // len(self.cells))
        is_corner = faces[:, :, None] == self.vertices[owners][:, None, :]
        weights = (lattice(dim, self.degree) @ is_corner).reshape(-1, self.dim + 1)
        nodes = find_rows(lattice(self.dim, self.degree), weights).reshape(len(faces), -1)
        return Mesh(self.points, self.cells[owners[:, None], nodes], dim, self.degree)

    def sample(self, where: Floats) -> Floats:
        """Map the same barycentric points by every cell: (cells, points, space dimension)."""
        return basis(self.degree, where) @ self.points[self.cells]

    def tangents(self, where: Floats) -> Floats:
        """Return each cell's transposed Jacobian at one barycentric point."""
        return basis_gradients(self.degree, where) @ self.points[self.cells]

    def distortion(self) -> float:
        """Return the least ratio of Jacobians within a cell: 1 if straight, <= 0 if tangled."""
        degree = 2 * self.degree - 1
        volumes = np.array(
            [np.linalg.det(self.tangents(at)) for at in lattice(self.dim, degree) / degree]
        )
        volumes *= np.sign(volumes.sum(axis=0))
        return float(np.min(volumes.min(axis=0) / (volumes.max(axis=0) + np.finfo(float).tiny)))

    def ridges(self) -> tuple[Indices, Floats]:
        """Return the corners (2-D) or edges (3-D) of the boundary, and their angles in degrees."""
        everyone = set(range(self.dim + 1))
        angles = []
        for ridge in combinations(everyone, self.dim - 1):
            middle = np.isin(np.arange(self.dim + 1), ridge) / len(ridge)
            # The gradient of a barycentric coordinate is normal to the facet opposite its vertex.
            normals = np.linalg.inv(self.tangents(middle))
            normals = np.concatenate([-normals.sum(axis=2, keepdims=True), normals], axis=2)
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            cosines = -normals[:, :, list(everyone.difference(ridge))].prod(axis=2).sum(axis=1)
            angles.append(np.degrees(np.arccos(cosines.clip(-1, 1))))
        faces = self.faces(self.dim - 2)
        first, numbers = number_rows(faces)
        totals = np.bincount(numbers, np.transpose(angles).ravel())
        outer = find_rows(self.restrict(self.boundary).faces(self.dim - 2), faces[first]) >= 0
        return faces[first[outer]], totals[outer]

    def closest(self, point: Floats) -> tuple[int, Floats, Floats]:
        """Return the cell, barycentric coordinates and position of the point nearest to `point`."""
        centers, radii = self._balls
        distances = np.linalg.norm(centers - point, axis=1)
        candidates = np.flatnonzero(distances - radii <= distances.min())
        nodes = self.points[self.cells[candidates]] - point
        where = np.full((len(candidates), self.dim + 1), 1 / (self.dim + 1))
        rows = np.arange(len(candidates))
        for _ in range(_MAX_STEPS):
            trials = _trial_steps(self.degree, nodes, where)
            gaps = np.linalg.norm(basis(self.degree, trials) @ nodes, axis=-1)
            where, previous = trials[rows, gaps.argmin(axis=1)], where
            if gaps.min() < 1e-13 * radii.max() or np.abs(where - previous).max() < 1e-10:
                break
        best = int(gaps.min(axis=1).argmin())
        position = basis(self.degree, where[best]) @ self.points[self.cells[candidates[best]]]
        return int(candidates[best]), where[best], position

    @cached_property
    def _balls(self) -> tuple[Floats, Floats]:
        """A point of each cell, and the radius of a ball around it that holds the cell."""
        centers = self.sample(np.full((1, self.dim + 1), 1 / (self.dim + 1)))
        reach = np.linalg.norm(self.points[self.cells] - centers, axis=-1).max(axis=1)
        return centers[:, 0], 1.05 * reach  # A curved cell bulges a little between its nodes.


_MAX_STEPS = 40


def _trial_steps(degree: int, nodes: Floats, where: Floats) -> Floats:
    """Propose points nearer to the origin in each cell: (cells, trials, dim + 1).

    The linearized cell has its nearest point on one of its faces, so there is one Gauss-Newton
    step per face, each at several lengths because the step overshoots on convex boundaries.
    """
    corners = where.shape[1]
    offsets = np.pad(basis_gradients(degree, where) @ nodes, ((0, 0), (1, 0), (0, 0)))
    position = basis(degree, where)[:, None] @ nodes
    images = position + offsets - where[:, None] @ offsets
    targets = [np.broadcast_to(np.eye(corners), (len(where), corners, corners))]
    for count in range(2, corners + 1):
        faces = np.array(list(combinations(range(corners), count)))
        origin = images[:, faces[:, :1]]
        along = -origin @ np.linalg.pinv(images[:, faces[:, 1:]] - origin)
        weights = np.concatenate([1 - along.sum(axis=-1, keepdims=True), along], axis=-1).clip(0)
        weights /= weights.sum(axis=-1, keepdims=True)
        targets.append((weights @ np.eye(corners)[faces])[:, :, 0])
    steps = np.concatenate(targets, axis=1) - where[:, None]
    lengths = (1.0, 0.5, 0.2, 0.03)
    return where[:, None] + np.concatenate([0 * steps[:, :1], *(t * steps for t in lengths)], 1)
