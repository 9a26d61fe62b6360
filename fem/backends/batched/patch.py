"""Integrals over cells or facets of ``s(T) q + grad q . k(T) grad T``, and their derivatives.

Small meshes take thousands of steps, so the loops are compiled and their arrays are reused.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fem.discrete.space import Quadrature, Space
from meshes.simplex import Floats, Indices, basis
from oed.arrays import compiled


class Patch(NamedTuple):
    """Cells or facets with a quadrature rule.

    Attributes
    ----------
    nodes : (cells, nodes)
    table : (cells, nodes, 1 + axes, points)
        The basis functions, then their derivatives. A patch that conducts nothing has no axes.
    weights : (cells, points)
    """

    nodes: Indices
    table: Floats
    weights: Floats

    @classmethod
    def of(cls, space: Space, rule: Quadrature, conducts: bool) -> Patch:
        """Tabulate the basis at the points of a rule."""
        table = basis(space.nodes.degree, rule.where)[:, :, None]
        if conducts:
            table = np.concatenate([table, space.gradients(rule.cells, rule.where[0])], axis=2)
        weights = rule.weights.reshape(len(rule.cells), -1)
        return cls(space.nodes.cells[rule.cells], table.transpose(0, 3, 2, 1).copy(), weights)

    def make_fields(self, rows: int) -> Floats:
        """Return room for a value and a gradient at each point: (1 + axes, rows, cells, points)."""
        return np.zeros((self.table.shape[2], rows, *self.weights.shape))


@compiled
def interpolate(nodes: Indices, table: Floats, nodal: Floats, out: Floats) -> None:
    """Write the value and the gradient of each row of `nodal` at the points of a patch."""
    cells, count, parts, points = table.shape
    for cell in range(cells):
        for row in range(len(nodal)):
            for part in range(parts):
                for point in range(points):
                    out[part, row, cell, point] = 0.0
                for node in range(count):
                    value = nodal[row, nodes[cell, node]]
                    for point in range(points):
                        out[part, row, cell, point] += value * table[cell, node, part, point]


@compiled
def add_integrals(
    nodes: Indices, table: Floats, weights: Floats, fields: Floats, laws: Floats, out: Floats
) -> None:
    """Add each node's integral. `laws` holds s, then k along each axis; `fields` is T's."""
    cells, count, parts, points = table.shape
    for cell in range(cells):
        for row in range(len(out)):
            for node in range(count):
                total = 0.0
                for point in range(points):
                    source = weights[cell, point] * laws[0, row, cell, point]
                    total += source * table[cell, node, 0, point]
                for part in range(1, parts):
                    for point in range(points):
                        flux = laws[part, row, cell, point] * fields[part, row, cell, point]
                        total += weights[cell, point] * flux * table[cell, node, part, point]
                out[row, nodes[cell, node]] += total


def differentiate(patch: Patch, fields: Floats, laws: Floats, slopes: Floats) -> Floats:
    """Return the integrals' derivatives from those of the laws: (rows, cells, nodes, nodes)."""
    rows, shape = fields.shape[1], (*patch.nodes.shape, -1)
    changes = np.empty((rows, *patch.table.shape))
    _write_changes(patch.table, patch.weights, fields, laws, slopes, changes)
    return patch.table.reshape(shape) @ changes.reshape(rows, *shape).swapaxes(2, 3)


@compiled
def _write_changes(
    table: Floats, weights: Floats, fields: Floats, laws: Floats, slopes: Floats, out: Floats
) -> None:
    """Write how the weighted source and fluxes change with each node's temperature."""
    cells, count, parts, points = table.shape
    for row in range(len(out)):
        for cell in range(cells):
            for node in range(count):
                for point in range(points):
                    change = slopes[0, row, cell, point] * table[cell, node, 0, point]
                    out[row, cell, node, 0, point] = weights[cell, point] * change
                for part in range(1, parts):
                    for point in range(points):
                        change = slopes[part, row, cell, point] * table[cell, node, 0, point]
                        change *= fields[part, row, cell, point]
                        change += laws[part, row, cell, point] * table[cell, node, part, point]
                        out[row, cell, node, part, point] = weights[cell, point] * change
