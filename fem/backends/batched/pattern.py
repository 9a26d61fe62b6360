"""One field's Jacobians: where each part goes in them, and their factors by PETSc."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fem.backends.affine.factor import use_mumps
from fem.discrete.affine import Affine
from fem.stack import PETSc
from meshes.simplex import Floats, Indices

#: From this many entries on, MUMPS is worth its overhead. It finds its own order.
_LARGE = 300_000


class Pattern:
    """The free unknowns in the order of their elimination, and the entries that can couple them.

    Attributes
    ----------
    unknowns : (size,)
        Their places in the field.
    rows, columns : (entries,)
        Of the entries, row after row. A list of entries has one more, for prescribed unknowns.
    places
        For each array of `cells`, those of their matrices.
    """

    def __init__(
        self, size: int, free: Indices, matrices: Sequence[Any], cells: Sequence[Indices]
    ) -> None:
        self.size, self.unknowns = size, free
        linear = [((part := one.tocoo()).row, part.col) for one in matrices]
        local = [(one[:, :, None], one[:, None]) for one in cells]
        self._arrange([*linear, *local])
        self.is_large = len(self.rows) > _LARGE and PETSc.Sys.hasExternalPackage("mumps")
        if len(free) and not self.is_large:
            self.unknowns = free[self._order()]
            self._arrange([*linear, *local])
        self.places = [self._find(*pair) for pair in local]

    def gather(self, operator: Affine, weights: Floats) -> Floats:
        """Return the entries of the operator for each row of `weights`."""
        entries = np.zeros((len(weights), len(self.rows) + 1))
        for own, part in zip(weights.T, map(sparse.coo_matrix, operator.matrices), strict=True):
            entries[:, self._find(part.row, part.col)] += np.outer(own, part.data)
        return entries

    def matrix(self, entries: Floats) -> Any:
        """Return a PETSc matrix that shares these entries."""
        csr = *self._structure, entries[:-1]
        shape = (len(self.unknowns),) * 2
        return PETSc.Mat().createAIJWithArrays(shape, csr, comm=PETSc.COMM_SELF)

    def _arrange(self, pairs: list[tuple[Indices, Indices]]) -> None:
        size = len(self.unknowns)
        self._numbers = np.full(self.size, size)
        self._numbers[self.unknowns] = np.arange(size)
        keys = np.unique(
            np.concatenate([self.unknowns[:0], *(self._key(*x).ravel() for x in pairs)])
        )
        self._keys = keys[keys < size**2]
        self.rows, self.columns = np.divmod(self._keys, max(size, 1))
        starts = np.searchsorted(self.rows, np.arange(size + 1))
        self._structure = starts.astype(PETSc.IntType), self.columns.astype(PETSc.IntType)

    def _key(self, rows: Indices, columns: Indices) -> Indices:
        i, j, size = self._numbers[rows], self._numbers[columns], len(self.unknowns)
        return np.where(np.maximum(i, j) < size, i * size + j, size**2)

    def _find(self, rows: Indices, columns: Indices) -> Indices:
        return np.searchsorted(self._keys, self._key(rows, columns))

    def _order(self) -> Indices:
        matrix = self.matrix(np.ones(len(self.rows) + 1))
        orders = matrix.getOrdering("qmd")
        order = orders[0].getIndices().copy()
        for one in *orders, matrix:
            one.destroy()
        return order


class Factors:
    """The factorized Jacobian of each row of values. Call `close` at the end.

    Attributes
    ----------
    entries : (rows, entries + 1)
        Write them, and then `update`.
    """

    def __init__(self, pattern: Pattern, rows: int, is_symmetric: bool) -> None:
        self._pattern, self._is_symmetric = pattern, is_symmetric
        self.entries = np.zeros((rows, len(pattern.rows) + 1))
        self._solvers: dict[int, tuple[Any, Any]] = {}
        self._buffers = np.zeros((2, len(pattern.unknowns)))
        self._vectors = [
            PETSc.Vec().createWithArray(x, comm=PETSc.COMM_SELF) for x in self._buffers
        ]

    def close(self) -> None:
        """Free PETSc's objects."""
        for one in *(x for pair in self._solvers.values() for x in pair), *self._vectors:
            one.destroy()

    def update(self, rows: Indices) -> None:
        """Factorize these rows' entries."""
        for row in rows.tolist():
            if row not in self._solvers:
                self._solvers[row] = self._create(row)
            matrix, method = self._solvers[row]
            matrix.assemble()
            method.setUp()

    def solve(self, rows: Indices, loads: Floats) -> Floats:
        """Return the solution for each of these rows' `loads`. Without one, it is not finite."""
        solutions = np.empty_like(loads)
        for row, load, solution in zip(rows.tolist(), loads, solutions, strict=True):
            self._buffers[0] = load
            self._solvers[row][1].apply(*self._vectors)
            solution[:] = self._buffers[1]
        return solutions

    def _create(self, row: int) -> tuple[Any, Any]:
        matrix, method = self._pattern.matrix(self.entries[row]), PETSc.PC().create(PETSc.COMM_SELF)
        method.setOperators(matrix)
        if self._pattern.is_large:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_symmetric)
            method.setType("cholesky" if self._is_symmetric else "lu")
            use_mumps(method)
        else:
            method.setType("lu")
            method.setFactorOrdering("natural")
            method.setFactorPivot(0.0)  # A small pivot is a matter of the user's units.
        return matrix, method
