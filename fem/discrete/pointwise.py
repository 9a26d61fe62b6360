"""The system's matrices and loads for one row, with each process taken at the quadrature points.

The laws' weak forms are sums of products, so NumPy evaluates them on the basis as UFL does. Each
entry is then a fixed linear map of the coefficients' values.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fem.box import ParameterBox
from fem.discrete.space import CellQuadrature
from fem.discrete.system import System, tabulate
from fem.formulas import Formula, Values
from fem.formulas.tabulated import PLACES, spatial, typical
from fem.keys import AXES
from fem.loads.sources import Loading, SeparatedFormula, Source, fixed_shape
from fem.materials.tensors import VOIGT, components
from fem.stack import positive_degree
from meshes.simplex import Floats, Indices, basis

_OPERATORS = ("capacity", "conduction", "stiffness", "coupling")


class _OnBasis:
    """A `Calculus` whose functions have the axes cells, points, test and trial functions."""

    def __init__(self, system: System, rule: CellQuadrature) -> None:
        space, self._dim = system.space, system.space.mesh.dim
        self._values = basis(space.nodes.degree, rule.where)
        self._slopes = np.moveaxis(space.gradients(rule.cells, rule.where), 2, 0)
        radii = rule.points[:, 0].reshape(*self._values.shape[:2], 1)
        self._hoop = self._values / radii if space.is_axisymmetric else 0 * self._values
        self.trial, self.test = self._values[:, :, None], self._values[..., None]

    def gradient(self, scalar: Any) -> list[Any]:
        return [self._as(scalar, one) for one in self._slopes]

    def strain(self, u: Any) -> list[Any]:
        def entry(i: int, j: int) -> Floats:
            by_axis = np.zeros((*self._values.shape, self._dim))
            if i == self._dim:
                by_axis[..., 0] = self._hoop
            else:
                by_axis[..., i], by_axis[..., j] = self._slopes[j], self._slopes[i]
            return self._as(u, by_axis.reshape(*by_axis.shape[:2], -1))

        return [entry(*VOIGT[place]) for place in components(self._dim)]

    def _as(self, function: Any, table: Floats) -> Floats:
        return table[:, :, None] if function is self.trial else table[..., None]


class _Term(NamedTuple):
    """Entries of a matrix, each times `formula` at one of the `points`. The arrays broadcast."""

    formula: Formula
    rows: Indices
    columns: Indices
    points: Indices
    entries: Floats

    def onto(self, pattern: Indices, size: int) -> sparse.csr_matrix:
        """Return the map from the formula's values to the entries of a flattened matrix."""
        places = pattern.searchsorted(self.rows * size + self.columns)
        places, points, entries = map(np.ravel, np.broadcast_arrays(places, *self[3:]))
        shape = len(pattern), points.max(initial=0) + 1
        return sparse.csr_matrix((entries, (places, points)), shape)


class Pointwise:
    """The matrices on one pattern, over all temperatures and then all displacements."""

    def __init__(self, system: System) -> None:
        self._system, space = system, system.space
        degree = positive_degree(space.mesh.dim, 2 * space.nodes.degree)
        self._rule = space.over_cells(np.arange(len(space.materials)), degree)
        operators = [list(self._terms(name)) for name in _OPERATORS]
        self._formulas = [[one.formula for one in terms] for terms in operators]
        operators.append([x._replace(rows=x.columns, columns=x.rows) for x in operators[-1]])  # B'
        size = sum(system.coupling.shape)
        keys = [np.unique(one.rows * size + one.columns) for terms in operators for one in terms]
        pattern = np.unique(np.concatenate(keys))
        self._maps = [[one.onto(pattern, size) for one in terms] for terms in operators]
        places = np.arange(1, len(pattern) + 1)
        self._whole = sparse.csr_matrix((places, divmod(pattern, size)), (size, size))
        self._free = self._whole[system.unknowns][:, system.unknowns]
        self._free.sort_indices()

    def weights(self, values: Values, count: int) -> list[list[Floats]]:
        """Return the coefficients of each operator's terms: (count, 1) or (count, points)."""
        at = _at(values, self._rule.points)
        return [[one(at) * np.ones((count, 1)) for one in own] for own in self._formulas]

    def pencil(
        self, weights: Sequence[Sequence[Floats]], reference: float, shift: float
    ) -> tuple[Any, ...]:
        """Return the matrix of an implicit step of 1 / `shift`: its free block, and all of it.

        Last comes its part that has the rate of change. The heat equation is divided by minus the
        `reference` temperature, which makes the first two symmetric.
        """
        c, a, k, lower, upper = (
            sum(one @ weight for one, weight in zip(maps, own, strict=True))
            for maps, own in zip(self._maps, [*weights, weights[-1]], strict=True)
        )
        mass = np.zeros(self._whole.nnz) - c / reference - upper
        whole = mass - a / (reference * shift) + k - lower
        return _filled(self._free, whole), _filled(self._whole, whole), _filled(self._whole, mass)

    def _terms(self, operator: str) -> Iterator[_Term]:
        """Yield the system's own matrices where a coefficient is uniform, and then the others."""
        system, space = self._system, self._system.space
        affine = system.operators[_OPERATORS.index(operator)]
        row_moves, column_moves = operator in ("stiffness", "coupling"), operator == "stiffness"
        for formula, matrix in zip(affine.coefficients, affine.matrices, strict=True):
            if not spatial(formula):
                own = matrix.tocoo()
                rows = own.row.astype(np.int64) + space.size * row_moves
                columns = own.col.astype(np.int64) + space.size * column_moves
                yield _Term(formula, rows, columns, np.zeros(1, np.int64), own.data)
        tables = tabulate(system.specimen, system.materials, system.setting)
        for (name, form, formula), table in tables.items():
            if name == operator and spatial(formula):
                on = _OnBasis(system, self._rule)
                points = np.arange(len(self._rule.weights)).reshape(len(space.materials), -1, 1, 1)
                entries = form(on, on.trial, on.test, *table[:, space.materials, None, None, None])
                rows = self._unknowns(row_moves)[:, None, :, None]
                columns = self._unknowns(column_moves)[:, None, None]
                yield _Term(formula, rows, columns, points, entries * self._rule.weights[points])

    def _unknowns(self, are_displacements: bool) -> Indices:
        """Return the numbers of each cell's temperatures, or of its displacements."""
        space = self._system.space
        if not are_displacements:
            return space.nodes.cells.astype(np.int64)
        own = self._system.node_unknowns[space.nodes.cells]
        return space.size + own.reshape(len(own), -1).astype(np.int64)


class PointwiseLoad:
    """The vectors of one source, for any rows."""

    def __init__(self, loading: Loading, source: Source, box: ParameterBox) -> None:
        shape, _, amplitude = SeparatedFormula.of(loading.schedule)
        self.source, self._formula = source, loading.factor * amplitude * shape
        self._sampling = None
        if spatial(self._formula):
            self._sampling = loading.sample(fixed_shape(typical(shape), box))

    def vectors(self, values: Values, count: int) -> Floats:
        """Return them with their amplitudes: (count, terms, unknowns)."""
        if self._sampling is None:
            return self.source.amplitudes(values, count)[..., None] * self.source.vectors
        points, operator, _ = self._sampling
        vectors = np.zeros((count, *self.source.vectors.shape))  # Its terms have one history.
        vectors[:, 0] = (operator @ self._formula(_at(values, points)).T).T
        return vectors


def _at(values: Values, points: Floats) -> dict[str, Any]:
    places = dict(zip(AXES, points.T, strict=False))
    return {name: np.reshape(x, (-1, 1)) for name, x in values.items()} | places | {PLACES: places}


def _filled(places: sparse.csr_matrix, entries: Floats) -> sparse.csr_matrix:
    matrix = copy.copy(places)  # Building one would take as long as a solve.
    matrix.data = entries[places.data - 1]
    return matrix
