"""A piecewise polynomial, laid out in arrays for a compiled loop."""

from __future__ import annotations

import numpy as np

from oed.arrays import Array, compiled
from oed.surrogates.piecewise.partition import Cell
from oed.surrogates.piecewise.regression import Polynomial, recipe


class Piecewise:
    """An `Expansion`: from standard coordinates to ``offset + cell's polynomial @ directions``.

    Attributes
    ----------
    coefficients : array of shape (terms of all cells, width)
    """

    def __init__(self, root: Cell, offset: Array, directions: Array, n_points: int) -> None:
        self.root, self.n_points = root, n_points
        cells, links = [root], []
        cuts, leaves = [np.empty(0)], [np.empty((0, len(offset)))]
        for cell in cells:
            values, table = cell.polynomial.coefficients, leaves if cell.halves is None else cuts
            below = 0 if cell.halves is None else len(cells)
            links.append((below, sum(map(len, table)), len(values), cell.is_boundary))
            if cell.halves is None:
                leaves.append(values @ directions + np.eye(len(values), 1) * offset)
            else:
                cuts.append(values[:, 0])
                cells.extend(cell.halves)
        self._links = np.array(links, np.int64)
        self._frames = np.array([[c.polynomial.centre, 1 / c.polynomial.scale] for c in cells])
        self._recipe = recipe(self._frames.shape[2], max(c.polynomial.degree for c in cells))
        self._cuts, self.coefficients = np.concatenate(cuts), np.concatenate(leaves)
        self.n_cells = len(leaves) - 1

    @property
    def description(self) -> str:
        pieces = "a polynomial" if self.n_cells == 1 else f"a polynomial in {self.n_cells} pieces"
        return f"{pieces}, fitted to {self.n_points} evaluations,"

    def work(self, width: int) -> float:
        terms = len(self.coefficients) / self.n_cells
        return 40 * (1 + np.log2(self.n_cells)) + terms * (2 + width / 4)

    def __call__(self, x: Array, coefficients: Array | None = None) -> Array:
        return self._evaluate(x, self.coefficients if coefficients is None else coefficients)[0]

    def margins(self, x: Array) -> Array:
        """Return how far each point is from the nearest boundary between regimes, in its logits."""
        return self._evaluate(x, self.coefficients[:, :0])[1]

    def _evaluate(self, x: Array, coefficients: Array) -> tuple[Array, Array]:
        values, margins = np.zeros((len(x), coefficients.shape[1])), np.full(len(x), np.inf)
        tree = self._links, self._frames, self._recipe, self._cuts
        scratch = np.empty(x.shape[1]), np.ones(len(self._recipe))
        x, coefficients = np.ascontiguousarray(x), np.ascontiguousarray(coefficients)
        _descend(x, *tree, coefficients, *scratch, values, margins)
        return values, margins


class Corrected:
    """The `Expansion` that is another plus one polynomial."""

    def __init__(self, base: Piecewise | Corrected, step: Polynomial) -> None:
        self._base, self._step = base, step
        self.description: str = base.description
        self.n_points: int = base.n_points
        self.coefficients: Array = np.vstack([base.coefficients, step.coefficients])

    def work(self, width: int) -> float:
        return self._base.work(width) + len(self._step.coefficients) * (2 + width / 4)

    def __call__(self, x: Array, coefficients: Array | None = None) -> Array:
        given = self.coefficients if coefficients is None else coefficients
        theirs, ours = np.split(given, [len(self._base.coefficients)])
        return self._base(x, theirs) + self._step._replace(coefficients=ours)(x)


@compiled
def _descend(
    x: Array,
    links: Array,
    frames: Array,
    steps: Array,
    cuts: Array,
    coefficients: Array,
    z: Array,
    basis: Array,
    values: Array,
    margins: Array,
) -> None:
    """Each row of `links` holds a cell's first half (0: none), first term, terms, and kind."""
    for n in range(len(x)):
        cell = 0
        while True:
            below, first, count = links[cell, 0], links[cell, 1], links[cell, 2]
            for axis in range(len(z)):
                z[axis] = (x[n, axis] - frames[cell, 0, axis]) * frames[cell, 1, axis]
            for term in range(1, count):
                basis[term] = basis[steps[term, 0]] * z[steps[term, 1]]
            if below == 0:
                break
            side = 0.0
            for term in range(count):
                side += basis[term] * cuts[first + term]
            if links[cell, 3]:
                margins[n] = min(margins[n], abs(side))
            cell = below + (side > 0)
        for term in range(count):
            for k in range(values.shape[1]):
                values[n, k] += basis[term] * coefficients[first + term, k]
