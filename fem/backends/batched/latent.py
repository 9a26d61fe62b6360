"""The latent heat at each node, and its derivative.

The molten share has kinks inside the cells that a front passes. Only those get a quadrature rule,
so that it can be a fine one.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from fem.discrete.space import Space
from fem.formulas import Values
from fem.keys import TEMPERATURE
from fem.materials.law import MELTING
from fem.materials.material import Material
from fem.materials.melting import Melting
from fem.stack import positive_degree
from meshes.simplex import Floats, Indices, basis
from oed.arrays import compiled

#: Of the rule, by the dimension.
_DEGREE = {2: 14, 3: 9}


class Cells(NamedTuple):
    """Those of one material.

    Attributes
    ----------
    unknowns, volumes : (cells, nodes)
        The second are the integrals of the basis functions.
    table : (nodes, points)
    weights : (cells, points)
    overshoot
        A field stays within this many times the half range of its nodal values.
    """

    unknowns: Indices
    volumes: Floats
    table: Floats
    weights: Floats
    overshoot: float

    @classmethod
    def of(cls, space: Space, cells: Indices) -> Cells:
        """Tabulate the basis."""
        dim = space.mesh.dim
        rule = space.over_cells(cells, positive_degree(dim, _DEGREE[dim]))
        table = basis(space.nodes.degree, rule.where[0])
        weights, overshoot = rule.weights.reshape(len(cells), -1), np.abs(table).sum(axis=1).max()
        return cls(
            space.nodes.cells[cells], weights @ table, table.T.copy(), weights, float(overshoot)
        )


def melting_ranges(material: Material, values: Values, initial: Floats, blur: float) -> Floats:
    """Return each row's solidus, width of the range, latent heat, and molten share at the start.

    A range that is too narrow for this level is widened, so that the share at the start stays.
    """
    law = cast(Melting, material.laws[MELTING])
    solidus, heat, width = law.solidus(values), law.heat(values), law.width(values)
    least = blur * heat / material.capacity({**values, TEMPERATURE: initial})
    wider = np.maximum(width, least + 1e-12 * (1 + np.abs(solidus)))
    first = law.share(values, initial)
    return np.column_stack(
        np.broadcast_arrays(solidus - first * (wider - width), wider, heat, first)
    )


@compiled
def _level(
    nodes: Indices, overshoot: float, doubt: float, melting: Floats, temperatures: Floats
) -> float:
    """Return 0 for a cell that is solid throughout, 1 for a molten one, and else -1."""
    low = high = temperatures[nodes[0]]
    for node in nodes:
        low, high = min(low, temperatures[node]), max(high, temperatures[node])
    middle, reach = (low + high) / 2 - melting[0], overshoot * (high - low) / 2 + doubt
    return 0.0 if middle + reach <= 0 else 1.0 if middle - reach >= melting[1] else -1.0


@compiled
def add_heat(
    rows: Indices,
    unknowns: Indices,
    volumes: Floats,
    table: Floats,
    weights: Floats,
    overshoot: float,
    ranges: Floats,
    temperatures: Floats,
    shares: Floats,
    out: Floats,
) -> None:
    """Add the latent heat that each node has taken up."""
    count, points = table.shape
    for row in rows:
        heat, first = ranges[row, 2], ranges[row, 3]
        for cell in range(len(unknowns)):
            level = _level(unknowns[cell], overshoot, 0.0, ranges[row], temperatures[row])
            if level >= 0:
                for i in range(count):
                    out[row, unknowns[cell, i]] += heat * (level - first) * volumes[cell, i]
                continue
            _write_shares(unknowns[cell], table, ranges[row], temperatures[row], shares)
            for point in range(points):
                shares[point] = weights[cell, point] * (min(max(shares[point], 0.0), 1.0) - first)
            for i in range(count):
                total = 0.0
                for point in range(points):
                    total += shares[point] * table[i, point]
                out[row, unknowns[cell, i]] += heat * total


@compiled
def add_slopes(
    rows: Indices,
    unknowns: Indices,
    places: Indices,
    table: Floats,
    weights: Floats,
    overshoot: float,
    ranges: Floats,
    temperatures: Floats,
    doubts: Floats,
    shares: Floats,
    out: Floats,
) -> None:
    """Add its derivatives at `places`, as secants over the nodes' `doubts` to either side.

    The true slope would tell Newton's method nothing of a narrow range that a point is near.
    """
    count, points = table.shape
    for row in rows:
        for cell in range(len(unknowns)):
            doubt = 0.0
            for node in unknowns[cell]:
                doubt = max(doubt, doubts[row, node])
            if _level(unknowns[cell], overshoot, doubt, ranges[row], temperatures[row]) >= 0:
                continue
            _write_shares(unknowns[cell], table, ranges[row], temperatures[row], shares)
            reach = doubt / ranges[row, 1] + 1e-6
            for point in range(points):
                inside = min(shares[point] + reach, 1.0) - max(shares[point] - reach, 0.0)
                shares[point] = weights[cell, point] * max(inside, 0.0) / (2 * reach)
            for i in range(count):
                for j in range(i + 1):
                    total = 0.0
                    for point in range(points):
                        total += shares[point] * table[i, point] * table[j, point]
                    total *= ranges[row, 2] / ranges[row, 1]
                    out[row, places[cell, i, j]] += total
                    out[row, places[cell, j, i]] += total if i != j else 0.0


@compiled
def _write_shares(
    nodes: Indices, table: Floats, melting: Floats, temperatures: Floats, out: Floats
) -> None:
    """Write how far each point is through the range."""
    for point in range(len(out)):
        out[point] = 0.0
    for i in range(len(nodes)):
        value = (temperatures[nodes[i]] - melting[0]) / melting[1]
        for point in range(len(out)):
            out[point] += value * table[i, point]
