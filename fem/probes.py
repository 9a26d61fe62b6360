"""Sensors as linear functions of the state: all temperatures, then all displacements."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from fem.design import Sensor
from meshes import Mesh
from meshes.simplex import Floats, Indices, basis, basis_gradients, lattice
import os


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

    The strain of a finite element solution jumps between cells. So around each vertex the
    displacement is fitted by a polynomial of one degree more, and the gradients of these fits
    are blended linearly over a cell (polynomial preserving recovery, after Zhang and Naga).
    The result is continuous in the position, on the boundary too.
    """

    def __init__(self, space: Mesh) -> None:
        self._space = space
        owners = np.repeat(np.arange(len(space.cells)), space.dim + 1)
        self._cells_at = sparse.csr_matrix((owners + 1, (space.vertices.ravel(), owners)))
        self._powers = lattice(space.dim, space.degree + 1)[:, 1:]
        self.place = lru_cache(maxsize=4096)(self._place)
        self._fit = lru_cache(maxsize=512)(self._fit_patch)

    def _place(self, sensor: Sensor) -> Probe:
        space = self._space
        cell, where, position = space.closest(np.array(sensor.position))
        nodes, axes = space.cells[cell], sensor.axes()
        if sensor.kind == "temperature":
            return Probe(nodes, basis(space.degree, where))
        if sensor.kind == "displacement":
            weights = np.outer(basis(space.degree, where), axes[0])
        else:
            if os.environ.get("RAW"):
                g = basis_gradients(space.degree, where)
                gradients = np.linalg.solve(g @ space.points[nodes], g).T
            else:
                nodes, gradients = self._recover_gradient(cell, where, position)
            weights = gradients @ (np.outer(*axes) + np.outer(*axes).T) / 2
        entries = len(space.points) + space.dim * nodes[:, None] + np.arange(space.dim)
        return Probe(entries.ravel(), weights.ravel())

    def _recover_gradient(self, cell: int, where: Floats, at: Floats) -> tuple[Indices, Floats]:
        """Return nodes, and the weight of each in the gradient: (nodes, dim)."""
        all_nodes, gradients = [], []
        lowered = (self._powers[:, None] - np.eye(self._space.dim, dtype=int)).clip(0)
        for vertex, share in zip(self._space.vertices[cell].tolist(), where, strict=True):
            nodes, center, frame, fit = self._fit(vertex)
            slopes = self._powers * (((at - center) @ frame) ** lowered).prod(axis=-1)
            all_nodes.append(nodes)
            gradients.append(share * fit.T @ slopes @ frame.T)
        return np.concatenate(all_nodes), np.concatenate(gradients)

    def _fit_patch(self, vertex: int) -> tuple[Indices, Floats, Floats, Floats]:
        """Return a patch's nodes, its local coordinates, and the map from values to the fit."""
        space, powers = self._space, self._powers
        cells = self._cells_at[vertex].indices
        if len(np.unique(space.cells[cells])) < float(os.environ.get("OV", 2)) * len(
            powers
        ):  # as on the boundary
            cells = self._cells_at[np.unique(space.vertices[cells])].indices
        nodes = np.unique(space.cells[cells])
        center = space.points[nodes].mean(axis=0)
        # In coordinates of unit spread, a long thin patch is as well conditioned as a round one.
        local, spread, rotation = np.linalg.svd(space.points[nodes] - center, full_matrices=False)
        frame = rotation.T / spread * np.sqrt(len(nodes))
        values = ((local[:, None] * np.sqrt(len(nodes))) ** powers).prod(axis=-1)
        # A wall one cell thick does not determine the highest terms, so they are damped.
        damping = 1e-3 * np.diag(powers.sum(axis=1) > space.degree)
        return nodes, center, frame, np.linalg.pinv(np.vstack([values, damping]))[:, : len(nodes)]
