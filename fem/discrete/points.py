"""The quadrature points that hold the state of an inelastic body, and fields made from them."""

from __future__ import annotations

import numpy as np

from fem.discrete.space import CellQuadrature, Space
from fem.stack import positive_degree, quadrature
from meshes.simplex import Floats, Indices, lattice

#: The rule's degree is at least this. The edge of a plastic zone makes a reading rough in the
#: parameters as it passes each point, and in 2-D more points cost little.
_LEAST_ORDER = {2: 4, 3: 2}


class MaterialPoints:
    """The same points in each cell. They determine a polynomial of the strain's degree there."""

    def __init__(self, space: Space) -> None:
        self._space, self._dim, self._degree = space, space.mesh.dim, space.nodes.degree - 1
        self._order = positive_degree(self._dim, max(2 * self._degree, _LEAST_ORDER[self._dim]))
        self._where, self._weights = quadrature(self._dim, self._order)
        self.count, roots = len(self._weights), np.sqrt(self._weights)
        self._fit = np.linalg.pinv(roots[:, None] * self._powers(self._where, self._degree)) * roots

    def rule(self, cells: Indices) -> CellQuadrature:
        """Return the rule over some cells."""
        return self._space.over_cells(cells, self._order)

    def shares(self, where: Floats) -> Floats:
        """Return each point's share in a field's value at other places: (..., points)."""
        return np.asarray(self._powers(where, self._degree) @ self._fit)

    def volume_projection(self, weights: Floats) -> Floats:
        """Return what takes a row of values to the polynomial of the pressure: (cells, q, q).

        Flow keeps the volume. Elements would lock if they had to at every point, above all curved
        or axisymmetric ones. A quadratic tetrahedron has room for just one such constraint.
        """
        degree = 0 if (self._dim, self._degree) == (3, 1) else self._degree
        powers = self._powers(self._where, degree)
        weighted = weights[..., None] * powers
        return np.asarray(weighted @ np.linalg.solve(powers.T @ weighted, powers.T[None]))

    def at_nodes(self, values: Floats) -> Floats:
        """Return values (cells, points, any) at the nodes, as the mean of the cells' nearest."""
        nodes = self._space.nodes
        places = nodes.lattice / nodes.degree
        nearest = np.square(places[:, None] - self._where).sum(axis=2).argmin(axis=1)
        sums = np.zeros((self._space.size, values.shape[2]))
        np.add.at(sums, nodes.cells, values[:, nearest])
        return sums / np.bincount(nodes.cells.ravel())[:, None]

    def _powers(self, where: Floats, degree: int) -> Floats:
        powers = np.unique(lattice(self._dim, degree), axis=0)
        return np.asarray((where[..., None, :] ** powers).prod(axis=-1))
