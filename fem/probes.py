"""Sensors as linear functions of the state: all temperatures, then all displacements."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from fem import compat
from fem.design import Sensor
from meshes import Mesh
from meshes.simplex import Floats, Indices, basis, basis_gradients, lattice


@dataclass(frozen=True)
class Probe:
    """A weighted sum of entries of the state."""

    entries: Indices
    weights: Floats

    def read(self, states: Floats) -> Floats:
        """Read one state, or each column of several."""
        return self.weights @ states[self.entries]


class Probes:
    """Places sensors on one finite element space.

    The strain of a finite element solution jumps between cells. So on the cells around each
    vertex it is fitted by one polynomial, with the vertex's hat function as the weight, and the
    hat functions blend the fits. The result is continuous in the position and more accurate
    than the raw strain, on the boundary too.
    """

    def __init__(self, space: Mesh) -> None:
        self._space = space
        owners = np.repeat(np.arange(len(space.cells)), space.dim + 1)
        self._cells_at = sparse.csr_matrix((owners + 1, (space.vertices.ravel(), owners)))
        self._powers = lattice(space.dim, space.degree)[:, 1:]
        self._where, self._weights = compat.quadrature(space.dim, 2 * space.degree + 1)
        self._values = basis(space.degree, self._where)
        self._gradients = basis_gradients(space.degree, self._where)
        self.place = lru_cache(maxsize=2048)(self._place)
        self._fit = lru_cache(maxsize=256)(self._fit_around)

    def _place(self, sensor: Sensor) -> Probe:
        space = self._space
        cell, where, position = space.closest(np.array(sensor.position))
        nodes, axes = space.cells[cell], sensor.axes()
        if sensor.kind == "temperature":
            return Probe(nodes, basis(space.degree, where))
        if sensor.kind == "displacement":
            weights = np.outer(basis(space.degree, where), axes[0])
        else:
            nodes, gradients = self._recover_gradient(cell, where, position)
            weights = gradients @ (np.outer(*axes) + np.outer(*axes).T) / 2
        entries = len(space.points) + space.dim * nodes[:, None] + np.arange(space.dim)
        return Probe(entries.ravel(), weights.ravel())

    def _recover_gradient(self, cell: int, where: Floats, at: Floats) -> tuple[Indices, Floats]:
        """Return nodes, and the weight of each in the gradient: (nodes, dim)."""
        all_nodes, gradients = [], []
        for vertex, hat in zip(self._space.vertices[cell].tolist(), where, strict=True):
            nodes, frame, fit = self._fit(vertex)
            local = (at - self._space.points[vertex]) @ frame
            all_nodes.append(nodes)
            gradients.append(hat * fit @ (local**self._powers).prod(axis=-1))
        return np.concatenate(all_nodes), np.concatenate(gradients)

    def _fit_around(self, vertex: int) -> tuple[Indices, Floats, Floats]:
        """Return a patch's nodes, its local axes, and each node's share in the fitted gradient.

        The shares are polynomial coefficients in the local axes: (nodes, dim, monomials).
        """
        space = self._space
        cells = space.cells[self._cells_at[vertex].indices]
        offsets = space.points[cells] - space.points[vertex]
        gradients = np.linalg.solve(self._gradients @ offsets[:, None], self._gradients[None])
        points = (self._values @ offsets).reshape(-1, space.dim)
        # In axes of unit spread, a long thin patch is as well conditioned as a round one.
        frame = np.linalg.inv(np.linalg.qr(points / np.sqrt(len(points)), mode="r"))
        hats = (cells[:, : space.dim + 1] == vertex) @ self._where.T
        roots = np.sqrt(hats * self._weights).reshape(-1, 1)
        monomials = ((points @ frame)[:, None] ** self._powers).prod(axis=-1)
        projection = (np.linalg.pinv(roots * monomials).T * roots).reshape(*hats.shape, -1)
        nodes, numbers = np.unique(cells.ravel(), return_inverse=True)
        fit = np.zeros((len(nodes), space.dim, len(self._powers)))
        shares = gradients.transpose(0, 3, 2, 1) @ projection[:, None]
        np.add.at(fit, numbers.reshape(cells.shape), shares)
        return nodes, frame, fit
