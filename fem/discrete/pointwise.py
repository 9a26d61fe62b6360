"""The system's matrices and loads for one row, with each process taken at the quadrature points.

The laws' weak forms are sums of products, so NumPy evaluates them on the basis as UFL does. Each
entry is then a fixed linear map of the coefficients' values.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any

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


class Pointwise:
    """The matrices on one pattern, over all temperatures and then all displacements."""

    def __init__(self, system: System) -> None:
        self._system, space = system, system.space
        degree = positive_degree(space.mesh.dim, 2 * space.nodes.degree)
        self._rule = space.over_cells(np.arange(len(space.materials)), degree)
        self._size = size = sum(system.coupling.shape)
        self._formulas: list[list[Formula]] = []
        found = [list(self._terms(number)) for number in range(len(_OPERATORS))]
        found.append([(columns, rows, *rest) for rows, columns, *rest in found[-1]])  # B'
        keys = [[rows * size + columns for rows, columns, *_ in terms] for terms in found]
        pattern = np.unique(np.concatenate([np.unique(one) for own in keys for one in own]))
        self._maps = [
            [
                sparse.csr_matrix(
                    (entries.ravel(), (pattern.searchsorted(key).ravel(), weight.ravel())),
                    (len(pattern), weight.max(initial=0) + 1),
                )
                for key, weight, entries in map(_broadcast, own, terms)
            ]
            for own, terms in zip(keys, found, strict=True)
        ]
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

    def _terms(self, number: int) -> Iterator[tuple[Indices, Indices, Indices, Floats]]:
        """Yield an operator's rows, columns, weights' numbers, and entries for a weight of 1."""
        system, space, operator = self._system, self._system.space, _OPERATORS[number]
        affine, formulas = system.operators[number], list[Formula]()
        self._formulas.append(formulas)
        starts = space.size * (number > 1), space.size * (number == 2)
        for formula, matrix in zip(affine.coefficients, affine.matrices, strict=True):
            if not spatial(formula):
                formulas.append(formula)
                own = matrix.tocoo()
                rows, columns = (
                    x.astype(np.int64) + start
                    for x, start in zip((own.row, own.col), starts, strict=True)
                )
                yield rows, columns, np.zeros(1, np.int64), own.data
        nodes = space.nodes.cells.astype(np.int64)
        for (name, form, formula), table in tabulate(
            system.specimen, system.materials, system.setting
        ).items():
            if name == operator and spatial(formula):
                formulas.append(formula)
                on, unknowns = _OnBasis(system, self._rule), [nodes, nodes]
                for side in np.flatnonzero(starts):
                    along = space.mesh.dim * nodes[..., None] + np.arange(space.mesh.dim)
                    unknowns[side] = space.size + system.spread.indices[along].reshape(
                        len(nodes), -1
                    ).astype(np.int64)
                points = np.arange(len(self._rule.weights)).reshape(len(nodes), -1, 1, 1)
                entries = form(on, on.trial, on.test, *table[:, space.materials, None, None, None])
                rows, columns = unknowns[0][:, None, :, None], unknowns[1][:, None, None]
                yield rows, columns, points, entries * self._rule.weights[points]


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


def _broadcast(key: Indices, term: tuple[Any, ...]) -> list[Any]:
    return list(np.broadcast_arrays(key, *term[2:]))


def _filled(places: sparse.csr_matrix, entries: Floats) -> sparse.csr_matrix:
    matrix = copy.copy(places)  # Building one would take as long as a solve.
    matrix.data = entries[places.data - 1]
    return matrix
