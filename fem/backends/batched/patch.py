"""Integrals over cells or facets of fluxes against parts of the basis, and their derivatives.

Small meshes take thousands of steps, so the loops are compiled. Each takes the `rows` to work on.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fem.discrete.space import CellQuadrature, Space
from meshes.simplex import Floats, Indices, basis
from oed.arrays import compiled

#: Derivatives are found for as many cells at a time as have this many entries in their tables.
_BLOCK = 30_000


class Patch(NamedTuple):
    """Cells or facets with a quadrature rule.

    Attributes
    ----------
    unknowns : (cells, unknowns)
    table : (cells, unknowns, parts, points)
        Each unknown's share in the parts of a field: a value and a gradient, or the strains.
    weights : (cells, points)
    """

    unknowns: Indices
    table: Floats
    weights: Floats

    @classmethod
    def of(cls, space: Space, rule: CellQuadrature, has_gradient: bool = False) -> Patch:
        """Tabulate the basis of the temperature at the points of a rule."""
        table = basis(space.nodes.degree, rule.where)[:, :, None]
        if has_gradient:
            table = np.concatenate([table, space.gradients(rule.cells, rule.where[0])], axis=2)
        weights = rule.weights.reshape(len(rule.cells), -1)
        return cls(space.nodes.cells[rule.cells], table.transpose(0, 3, 2, 1).copy(), weights)

    def make_fields(self, rows: int) -> Floats:
        """Return room for a field or a flux: (rows, cells, parts, points)."""
        return np.zeros((rows, len(self.table), *self.table.shape[2:]))

    def make_tangents(self, rows: int) -> Floats:
        """Return room for a flux's derivative in a field: (rows, cells, parts, parts, points)."""
        cells, _, parts, points = self.table.shape
        return np.zeros((rows, cells, parts, parts, points))

    def interpolate(self, rows: Indices, nodal: Floats, out: Floats) -> None:
        """Write the parts of a field at the points."""
        _interpolate(rows, self.unknowns, _flat(self.table), nodal, _flat(out))

    def integrate(self, rows: Indices, fluxes: Floats, out: Floats) -> None:
        """Add each unknown's integral."""
        scratch = np.empty(self.table[0, 0].size)
        _integrate(rows, self.unknowns, _flat(self.table), self.weights, fluxes, scratch, out)

    def differentiate(self, rows: Indices, tangents: Floats, places: Indices, out: Floats) -> None:
        """Add the integrals' derivatives at `places`, which are (cells, unknowns, unknowns)."""
        for start in range(0, len(places), size := 1 + _BLOCK // (len(rows) * self.table[0].size)):
            table = self.table[own := slice(start, start + size)].transpose(0, 3, 2, 1).copy()
            slopes = tangents[rows, own] * self.weights[own, None, None]
            changes = np.empty((len(rows), *table.shape))
            _write_changes(table, slopes, changes)
            shape = len(table), -1, table.shape[3]
            local = table.reshape(shape).swapaxes(1, 2) @ changes.reshape(len(rows), *shape)
            _scatter(rows, local, places[own], out)


def _flat(array: Floats) -> Floats:
    return array.reshape(*array.shape[:2], -1)


@compiled
def _interpolate(
    rows: Indices, unknowns: Indices, table: Floats, nodal: Floats, out: Floats
) -> None:
    cells, count, size = table.shape
    for row in rows:
        for cell in range(cells):
            for k in range(size):
                out[row, cell, k] = 0.0
            for i in range(count):
                value = nodal[row, unknowns[cell, i]]
                for k in range(size):
                    out[row, cell, k] += value * table[cell, i, k]


@compiled
def _integrate(
    rows: Indices,
    unknowns: Indices,
    table: Floats,
    weights: Floats,
    fluxes: Floats,
    weighted: Floats,
    out: Floats,
) -> None:
    _, cells, parts, points = fluxes.shape
    for row in rows:
        for cell in range(cells):
            for part in range(parts):
                for point in range(points):
                    flux = fluxes[row, cell, part, point]
                    weighted[part * points + point] = weights[cell, point] * flux
            for i in range(table.shape[1]):
                total = 0.0
                for k in range(len(weighted)):
                    total += weighted[k] * table[cell, i, k]
                out[row, unknowns[cell, i]] += total


@compiled
def _write_changes(table: Floats, slopes: Floats, out: Floats) -> None:
    """Write how each flux at each point changes with each unknown."""
    cells, points, parts, count = table.shape
    for row in range(len(out)):
        for cell in range(cells):
            for point in range(points):
                for part in range(parts):
                    slope = slopes[row, cell, part, part, point]
                    for j in range(count):
                        out[row, cell, point, part, j] = slope * table[cell, point, part, j]
                    for other in range(parts):
                        slope = slopes[row, cell, part, other, point]
                        for j in range(count if slope != 0 and other != part else 0):
                            out[row, cell, point, part, j] += slope * table[cell, point, other, j]


@compiled
def _scatter(rows: Indices, local: Floats, places: Indices, out: Floats) -> None:
    for index, row in enumerate(rows):
        for cell in range(len(places)):
            for i in range(places.shape[1]):
                for j in range(places.shape[2]):
                    out[row, np.uint64(places[cell, i, j])] += local[index, cell, i, j]
