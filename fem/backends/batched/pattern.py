"""Where each part of a nonlinear system goes in its Jacobian, for any number of rows of values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fem.backends.batched.terms import Part
from fem.discrete.system import System
from fem.stack import PETSc
from meshes.simplex import Floats, Indices

#: From this many unknowns on, MUMPS is worth its overhead. It finds its own order for them.
_LARGE = 20_000


class Pattern:
    """The free unknowns in the order of their elimination, and the entries that can couple them.

    The order is fixed here, so that a row's digits do not depend on the rows solved with it.

    Attributes
    ----------
    unknowns : (size,)
        Their places in the state of one row: all temperatures, then the displacements.
    rows, columns : (entries,)
        Of the entries, row after row.
    diagonal : (size,)
        Its places among the entries.
    places
        For each nonlinear term, those of its Jacobian. Past the end is a prescribed node's.
    """

    def __init__(self, system: System, parts: Sequence[Part]) -> None:
        coupling = system.coupling
        nodes, self._states = system.space.size, sum(coupling.shape)
        self.unknowns = system.unknowns
        self.is_large = len(self.unknowns) > _LARGE and PETSc.Sys.hasExternalPackage("mumps")
        blocks = [
            *((one, 0, 0) for one in (*system.capacity.matrices, *system.conduction.matrices)),
            *((one, nodes, nodes) for one in system.stiffness.matrices),
            *((one, nodes, 0) for one in coupling.matrices),
            *((one, 0, nodes) for one in coupling.transposes),
        ]
        linear = [((part := one.tocoo()).row + i, part.col + j) for one, i, j in blocks]
        local = [(patch.nodes[:, :, None], patch.nodes[:, None]) for patch, _ in parts]
        self._arrange([*linear, *local])
        if not self.is_large:
            self.unknowns = self.unknowns[self._dissect()]
            self._arrange([*linear, *local])
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.places = [self._find(*pair) for pair in local]

    def gather(self, matrix: sparse.csr_matrix) -> Floats:
        """Return the entries of a matrix that has a block for each row's state: (rows, entries)."""
        parts = matrix.tocoo()
        entries = np.zeros((matrix.shape[0] // self._states, len(self.rows) + 1))
        block, row = np.divmod(parts.row, self._states)
        entries[block, self._find(row, parts.col % self._states)] = parts.data
        return entries[:, :-1].copy()

    def repeat(self, count: int) -> tuple[Indices, Indices]:
        """Return the row starts and the columns of `count` blocks along a diagonal."""
        lengths = np.tile(np.bincount(self.rows, minlength=len(self.unknowns)), count)
        columns = self.columns + len(self.unknowns) * np.arange(count)[:, None]
        return np.append(0, lengths.cumsum()).astype(PETSc.IntType), columns.astype(
            PETSc.IntType
        ).ravel()

    def _arrange(self, pairs: list[tuple[Indices, Indices]]) -> None:
        size = len(self.unknowns)
        self._numbers = np.full(self._states, size)
        self._numbers[self.unknowns] = np.arange(size)
        keys = np.unique(np.concatenate([self._key(*pair) for pair in pairs]))
        self._keys = keys[keys < size**2]
        self.rows, self.columns = np.divmod(self._keys, max(size, 1))

    def _key(self, rows: Indices, columns: Indices) -> Indices:
        i, j, size = self._numbers[rows], self._numbers[columns], len(self.unknowns)
        return np.where(np.maximum(i, j) < size, i * size + j, size**2).ravel()

    def _find(self, rows: Indices, columns: Indices) -> Indices:
        return np.searchsorted(self._keys, self._key(rows, columns))

    def _dissect(self) -> Indices:
        csr = *self.repeat(1), np.ones(len(self.rows))
        matrix = PETSc.Mat().createAIJ((len(self.unknowns),) * 2, csr=csr, comm=PETSc.COMM_SELF)
        orders = matrix.getOrdering("nd")
        order = orders[0].getIndices().copy()
        for one in *orders, matrix:
            one.destroy()
        return order
