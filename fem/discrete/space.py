"""The nodes of the finite elements, and quadrature over groups of facets or cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem.stack import quadrature
from meshes import Mesh
from meshes.simplex import Floats, Indices, basis, basis_gradients, number_rows, subdivision

#: A load that varies in space is integrated on this many pieces times the root of the number of
#: cells, so that a narrow spot is met on the coarsest mesh and the rule still improves with h.
_PIECES = 512


class Quadrature(NamedTuple):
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
        _, cells, corners = self.mesh.owners(self.mesh.groups[group])
        middles = np.eye(self.mesh.dim + 1)[corners].sum(axis=1)
        is_on = (1 - middles) @ self.nodes.lattice.T == 0
        return np.unique(self.nodes.cells[cells][is_on])

    def over_facets(self, group: str, finely: bool = False) -> Quadrature:
        """Return a rule over a group of facets."""
        return self._quadrature(*self.mesh.owners(self.mesh.groups[group]), finely)

    def over_cells(self, cells: Indices, finely: bool = False) -> Quadrature:
        """Return a rule over some cells."""
        corners = np.tile(np.arange(self.mesh.dim + 1), (len(cells), 1))
        return self._quadrature(np.arange(len(cells)), cells, corners, finely)

    def gradients(self, cells: Indices, where: Floats) -> Floats:
        """Differentiate the basis at points (cells, q, dim + 1): (cells, q, dim, nodes)."""
        corners = self.mesh.points[self.mesh.cells[cells]]
        tangents = basis_gradients(self.mesh.degree, where) @ corners[:, None]
        return np.linalg.inv(tangents) @ basis_gradients(self.nodes.degree, where)

    def _quadrature(
        self, faces: Indices, cells: Indices, corners: Indices, finely: bool
    ) -> Quadrature:
        mesh, dim = self.mesh, corners.shape[1] - 1
        parts = max(int((_PIECES / len(cells) ** 0.5) ** (1 / dim)), 1) if finely else 1
        rule, shares = quadrature(dim, 2 * self.nodes.degree)
        rule = (rule @ subdivision(dim, parts) / parts).reshape(-1, dim + 1)
        shares = np.tile(shares, parts**dim) / parts**dim

        # The faces lie in their cells in only a few ways, and each way needs one table.
        examples, ways = number_rows(corners)
        frames = np.eye(mesh.dim + 1)[corners[examples]]
        where, geometry = rule @ frames, mesh.points[mesh.cells[cells]]
        points = basis(mesh.degree, where)[ways] @ geometry
        jacobians = basis_gradients(mesh.degree, where)[ways] @ geometry[:, None]
        tangents = (frames[:, 1:, 1:] - frames[:, :1, 1:])[ways, None] @ jacobians
        weights = shares * np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(-1, -2)))
        weights /= np.bincount(faces)[faces, None]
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
        sides = np.repeat(np.where(np.diff(faces, prepend=-1), 1.0, -1.0), len(rule))
        points, normals = (array.reshape(-1, mesh.dim) for array in (points, normals))
        return Quadrature(points, normals, weights.ravel(), matrix, sides, cells, where[ways])
