"""A mesh of curved simplices."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product

import numpy as np

from meshes.simplex import (
    Floats,
    Indices,
    barycentric,
    basis,
    basis_gradients,
    find_rows,
    lattice,
    number_rows,
    pull_back,
    simplex_sizes,
    stretches,
)

_MAX_STEPS = 40

#: No cell bulges from the straight one on its vertices by this much of its own size.
_OVERSHOOT = 0.5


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

    @property
    def lattice(self) -> Indices:
        """The barycentric weights of a cell's nodes."""
        return lattice(self.dim, self.degree)

    @cached_property
    def face_counts(self) -> list[int]:
        """How many vertices, edges and so on it has."""
        return [len(number_rows(self.faces(dim))[0]) for dim in range(self.dim + 1)]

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
        found, cells, _ = self.owners(faces[(rows := number_rows(np.sort(faces)))[0]])
        owners = cells[np.searchsorted(found, rows[1])]
        is_corner = faces[:, :, None] == self.vertices[owners][:, None, :]
        weights = (lattice(dim, self.degree) @ is_corner).reshape(-1, self.dim + 1)
        nodes = find_rows(lattice(self.dim, self.degree), weights).reshape(len(faces), -1)
        return Mesh(self.points, self.cells[owners[:, None], nodes], dim, self.degree)

    def sample(self, where: Floats) -> Floats:
        """Map the same barycentric points by every cell: (cells, points, space dimension)."""
        return basis(self.degree, where) @ self.points[self.cells]

    def tangents(self, where: Floats) -> Floats:
        """Return each cell's transposed Jacobian at one barycentric point."""
        return basis_gradients(self.degree, where) @ self._offsets

    @cached_property
    def _offsets(self) -> Floats:
        """The nodes of each cell from its first, which keeps the digits of a small one."""
        return self.points[self.cells] - self.points[self.cells[:, :1]]

    def measure(self, is_revolved: bool = False) -> float:
        """Return its length, area or volume; if it is revolved about the y axis, what it sweeps."""
        mesh = linearized(self)
        # A product of Gauss rules on the cube, collapsed onto the simplex.
        nodes, weights = np.polynomial.legendre.leggauss(mesh.degree + 1)
        total = 0.0
        for index in map(list, product(range(len(nodes)), repeat=self.dim)):
            left = np.append(1, np.cumprod((1 - nodes[index]) / 2))
            where = np.append(-np.diff(left), left[-1])
            sizes = stretches(mesh.tangents(where))
            sizes *= 2 * np.pi * mesh.sample(where)[:, 0] if is_revolved else 1.0
            total += np.prod(weights[index] / 2 * left[:-1]) * sizes.sum()
        return float(total)

    @cached_property
    def _is_straight(self) -> bool:
        return bool(are_straight(self).all())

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

    def owners(self, faces: Indices) -> tuple[Indices, Indices, Indices]:
        """Return, for each cell at each of `faces`: the face, the cell, and the face's corners.

        The corners are places among the cell's vertices, in the order of their numbers.
        """
        size = faces.shape[1]
        near = np.flatnonzero(np.isin(self.vertices, faces).sum(axis=1) >= size)
        local = np.array(list(combinations(range(self.dim + 1), size)))
        sides = self.vertices[near][:, local]
        found = find_rows(np.sort(faces), np.sort(sides).reshape(-1, size))
        hits = np.flatnonzero(found >= 0)
        hits = hits[np.argsort(found[hits], kind="stable")]
        cell, side = np.divmod(hits, len(local))
        return (
            found[hits],
            near[cell],
            np.take_along_axis(local[side], sides[cell, side].argsort(), 1),
        )

    def neighbours(self) -> tuple[Indices, Indices]:
        """Return the pairs of cells that share a facet, and the sorted vertices of that facet."""
        facets = self.faces(self.dim - 1)
        numbers = number_rows(facets)[1]
        order = np.argsort(numbers, kind="stable")
        twins = np.flatnonzero(np.diff(numbers[order]) == 0)
        pairs = np.column_stack([order[twins], order[twins + 1]])
        return pairs // (self.dim + 1), facets[pairs[:, 0]]

    def locate(self, point: Floats, ranks: Indices | None = None) -> tuple[int, Floats, Floats]:
        """Return what `closest` does, sooner. Of the cells that hold it, the lowest rank wins."""
        centers, radii = self._balls
        cells = np.flatnonzero(np.square(centers - point).sum(axis=1) <= radii**2)
        nodes = self.points[self.cells[cells]] - point
        edges = nodes[:, 1 : self.dim + 1] - nodes[:, :1]
        where = barycentric(-(nodes[:, :1] @ np.linalg.inv(edges))[:, 0])
        is_near = where.min(axis=1) > -_OVERSHOOT
        cells, where = cells[is_near], pull_back(self.degree, nodes[is_near], where[is_near])
        if not len(holders := np.flatnonzero(where.min(axis=1) > -1e-9)):
            return self.closest(point)
        best = holders[0 if ranks is None else ranks[cells[holders]].argmin()]
        return int(cells[best]), where[best], point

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
    def size(self) -> float:
        """The longest side of the box around its points."""
        return float(np.ptp(self.points, axis=0).max())

    @cached_property
    def _balls(self) -> tuple[Floats, Floats]:
        """A point of each cell, and the radius of a ball around it that holds the cell."""
        centers = self.sample(np.full((1, self.dim + 1), 1 / (self.dim + 1)))
        reach = np.linalg.norm(self.points[self.cells] - centers, axis=-1).max(axis=1)
        return centers[:, 0], 1.05 * reach  # A curved cell bulges a little between its nodes.


def rounding(mesh: Mesh) -> float:
    """Return how far rounding may have moved a point. It matters only far from the origin."""
    return float(1e-14 * np.abs(mesh.points).max())


def bends(mesh: Mesh) -> Floats:
    """Return how far each cell's nodes lie from those of the straight cell on its vertices."""
    straight = mesh.lattice / mesh.degree @ mesh.points[mesh.vertices]
    return np.asarray(np.abs(mesh.points[mesh.cells] - straight).max(axis=(1, 2)))


def are_straight(mesh: Mesh) -> np.ndarray:
    """Tell which cells are straight, to rounding."""
    return bends(mesh) <= 1e-11 * mesh.size + rounding(mesh)


def linearized(mesh: Mesh) -> Mesh:
    """Return the same cells with degree 1 if they are all straight, or else the mesh as it is."""
    if mesh.degree == 1 or not mesh._is_straight:
        return mesh
    return Mesh(mesh.points, mesh.vertices, mesh.dim, 1, mesh.groups, mesh.regions)


def cell_sizes(mesh: Mesh) -> Floats:
    """Return the length, area or volume of the straight simplex on each cell's vertices."""
    return simplex_sizes(mesh.points[mesh.vertices])


def cell_heights(mesh: Mesh, cells: Indices, corners: Indices) -> Floats:
    """Return the height of each cell above its facet with these `corners`."""
    # The gradient of a barycentric coordinate is one over the height above the facet opposite.
    edges = np.diff(mesh.points[mesh.vertices[cells]], axis=1).cumsum(axis=1)
    opposite = 1 - np.eye(mesh.dim + 1)[corners].sum(axis=1)
    slopes = np.linalg.solve(edges, (opposite[:, 1:] - opposite[:, :1])[..., None])
    return np.asarray(1 / np.linalg.norm(slopes[..., 0], axis=1))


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
        weights = barycentric(along).clip(0)
        weights /= weights.sum(axis=-1, keepdims=True)
        targets.append((weights @ np.eye(corners)[faces])[:, :, 0])
    steps = np.concatenate(targets, axis=1) - where[:, None]
    lengths = (1.0, 0.5, 0.2, 0.03)
    return where[:, None] + np.concatenate([0 * steps[:, :1], *(t * steps for t in lengths)], 1)
