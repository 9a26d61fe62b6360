"""The nodes of the finite elements, and quadrature over groups of facets or cells."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem.formulas import Formula
from fem.formulas.cubature import Integrand
from fem.keys import AXES
from fem.loads.sites import Site
from fem.stack import quadrature
from meshes import Mesh
from meshes.simplex import (
    Floats,
    Indices,
    basis,
    basis_gradients,
    number_rows,
    stretches,
    subdivision,
)

#: A load whose shape varies is integrated on this many pieces times the root of the number of
#: cells, so that a narrow spot is met on the coarsest mesh and the rule still improves with h.
_PIECES = 512

#: One whose shape is fixed is integrated to this accuracy, by the dimension of its group.
_TOLERANCE = {1: 1e-8, 2: 1e-6, 3: 1e-4}
_BATCH = 4096


class CellQuadrature(NamedTuple):
    """Points in some cells of a space; there are equally many in each.

    Attributes
    ----------
    points, normals : (points, dim)
        The normals point out of the cells, and are zero for a rule over whole cells.
    weights : (points,)
        A facet inside the body appears once for either side, each time with half its weight.
    values : (points, nodes)
        The basis functions.
    sides : (points,)
        1 on the first side of a facet, and -1 on the second.
    """

    points: Floats
    normals: Floats
    weights: Floats
    values: sparse.csr_matrix
    sides: Floats
    cells: Indices
    where: Floats

    @property
    def operator(self) -> sparse.csr_matrix:
        """The matrix from a function's values at the points to its integrals against the basis."""
        return self.values.T @ sparse.diags(self.weights)


@dataclass(frozen=True, eq=False)
class Space:
    """Lagrange elements of one degree for all fields.

    Attributes
    ----------
    mesh
        The geometry and its groups.
    nodes
        The same cells, on the nodes of the temperature. A contact has nodes for either side.
    materials : (cells,)
        The number of each cell's material.
    """

    mesh: Mesh
    nodes: Mesh
    materials: Indices
    is_axisymmetric: bool

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.nodes.points)

    def nodes_on(self, group: str) -> Indices:
        """Return the nodes of a group of facets or points."""
        return np.unique(self.nodes_by_facet(group))

    def nodes_by_facet(self, group: str) -> Indices:
        """Return the nodes of each facet of a group; of an inner one, for either side."""
        _, cells, corners = self.mesh.owners(self.mesh.groups[group])
        middles = np.eye(self.mesh.dim + 1)[corners].sum(axis=1)
        is_on = (1 - middles) @ self.nodes.lattice.T == 0
        return self.nodes.cells[cells][is_on].reshape(len(cells), -1)

    def over_facets(self, group: str) -> CellQuadrature:
        """Return a rule over a group of facets."""
        return self._uniform(*self._sides(Site(group)), False)

    def over_cells(self, cells: Indices, degree: int | None = None) -> CellQuadrature:
        """Return a rule over some cells, by default of twice the elements' degree."""
        corners = np.tile(np.arange(self.mesh.dim + 1), (len(cells), 1))
        return self._uniform(np.arange(len(cells)), cells, corners, False, degree)

    def following(self, site: Site, shape: Formula | None) -> CellQuadrature:
        """Return a rule for a load of this fixed shape, or with None, of one that varies."""
        faces, cells, corners = self._sides(site)
        if shape is None or not shape.names:
            return self._uniform(faces, cells, corners, shape is None)
        mesh, dim = self.mesh, corners.shape[1] - 1
        part = mesh.restrict(np.take_along_axis(mesh.vertices[cells], corners, axis=1))
        rule = Integrand(shape, part, AXES).rule(2 * self.nodes.degree + 2, _TOLERANCE[dim])
        if not len(rule.cells):
            return self._uniform(faces, cells, corners, False)
        # Each point is taken as a cell with a rule of its own.
        shares = rule.weights / math.factorial(dim) / np.bincount(faces)[faces[rule.cells]]
        batches = []
        for rows in np.array_split(np.arange(len(shares)), 1 + len(shares) // _BATCH):
            own, frames = rule.cells[rows], np.eye(mesh.dim + 1)[corners[rule.cells[rows]]]
            where = rule.where[rows, None] @ frames
            batches.append(
                self._map(cells[own], frames, where, np.arange(len(own)), shares[rows, None])
            )
        stacks = (
            sparse.vstack(x, "csr") if sparse.issparse(x[0]) else np.concatenate(x)
            for x in zip(*batches, strict=True)
        )
        return CellQuadrature(*stacks)

    def gradients(self, cells: Indices, where: Floats) -> Floats:
        """Differentiate the basis at points (cells, q, dim + 1): (cells, q, dim, nodes)."""
        corners = self.mesh.points[self.mesh.cells[cells]]
        tangents = basis_gradients(self.mesh.degree, where) @ (corners - corners[:, :1])[:, None]
        return np.linalg.inv(tangents) @ basis_gradients(self.nodes.degree, where)

    def _sides(self, site: Site) -> tuple[Indices, Indices, Indices]:
        """Return what `Mesh.owners` does, for the facets or the cells of a site."""
        if not site.is_region:
            return self.mesh.owners(self.mesh.groups[site.name])
        cells = self.mesh.regions[site.name]
        return np.arange(len(cells)), cells, np.tile(np.arange(self.mesh.dim + 1), (len(cells), 1))

    def _uniform(
        self,
        faces: Indices,
        cells: Indices,
        corners: Indices,
        finely: bool,
        degree: int | None = None,
    ) -> CellQuadrature:
        dim = corners.shape[1] - 1
        parts = max(int((_PIECES / len(cells) ** 0.5) ** (1 / dim)), 1) if finely else 1
        rule, shares = quadrature(dim, degree or 2 * self.nodes.degree)
        rule = (rule @ subdivision(dim, parts) / parts).reshape(-1, dim + 1)
        shares = np.tile(shares, parts**dim) / parts**dim / np.bincount(faces)[faces, None]
        # The faces lie in their cells in only a few ways, and each way needs one table.
        examples, ways = number_rows(corners)
        frames = np.eye(self.mesh.dim + 1)[corners[examples]]
        sides = np.repeat(np.where(np.diff(faces, prepend=-1), 1.0, -1.0), len(rule))
        return self._map(cells, frames, rule @ frames, ways, shares)._replace(sides=sides)

    def _map(
        self, cells: Indices, frames: Floats, where: Floats, ways: Indices, shares: Floats
    ) -> CellQuadrature:
        """Map reference points into the cells. `frames` and `where` have a row for each way."""
        mesh, dim = self.mesh, frames.shape[1] - 1
        first = mesh.points[mesh.cells[cells, :1]]
        geometry = mesh.points[mesh.cells[cells]] - first
        points = first + basis(mesh.degree, where)[ways] @ geometry
        jacobians = basis_gradients(mesh.degree, where)[ways] @ geometry[:, None]
        weights = shares * stretches(
            (frames[:, 1:, 1:] - frames[:, :1, 1:])[ways, None] @ jacobians
        )
        if self.is_axisymmetric:
            weights *= points[..., 0]

        normals = np.zeros_like(points)
        if dim < mesh.dim:  # The coordinate of the vertex opposite falls along the normal.
            opposite = 1 - frames.sum(axis=1)
            slopes = (opposite[:, :1] - opposite[:, 1:])[ways, None, :, None]
            normals = (np.linalg.inv(jacobians) @ slopes)[..., 0]
            normals /= np.linalg.norm(normals, axis=-1, keepdims=True)

        values = basis(self.nodes.degree, where)[ways]
        columns = np.broadcast_to(self.nodes.cells[cells][:, None], values.shape)
        starts = np.arange(0, values.size + 1, values.shape[2])
        matrix = sparse.csr_matrix(
            (values.ravel(), columns.flatten(), starts), (weights.size, self.size)
        )
        matrix.eliminate_zeros()
        sides = np.ones(weights.size)
        points, normals = (array.reshape(-1, mesh.dim) for array in (points, normals))
        return CellQuadrature(points, normals, weights.ravel(), matrix, sides, cells, where[ways])
