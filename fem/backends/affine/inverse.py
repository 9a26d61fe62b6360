"""The inverse of one field's definite matrix: by factors, or on a large solid by multigrid."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Protocol

import numpy as np
from scipy import sparse

from fem.accuracy.memory import is_iterative
from fem.backends.affine.factor import Factor
from fem.backends.affine.multigrid import Grid, Multigrid
from fem.discrete.shared import SharedMatrix
from fem.discrete.system import System
from meshes.simplex import Floats, Indices


class Inverse(Protocol):
    """It solves with the prescribed unknowns at zero."""

    is_exact: bool

    def solve(self, loads: Floats, accuracy: float) -> Floats:
        """Solve for each row, to about this share of the solution in the energy norm."""


class _Factored:
    is_exact = True

    def __init__(self, factor: Factor, free: Indices) -> None:
        self._factor, self._free = factor, free

    def solve(self, loads: Floats, accuracy: float) -> Floats:
        fields = np.zeros_like(loads)
        fields[:, self._free] = self._factor.solve(loads[:, self._free])
        return fields


class _Shared:
    is_exact = False

    def __init__(self, matrix: SharedMatrix, grid: Grid) -> None:
        self._group = group = matrix.group
        self._parts = group.keep(Multigrid, matrix.parts, grid, group.comm)

    def solve(self, loads: Floats, accuracy: float) -> Floats:
        return self._group.add(Multigrid.solve, self._parts, loads, accuracy)

    def close(self) -> None:
        self._group.call(Multigrid.close, self._parts)


@contextmanager
def inverted(system: System, matrix: sparse.csr_matrix, is_motion: bool) -> Iterator[Inverse]:
    """Lend the inverse of a matrix of the temperatures, or of the displacements."""
    nodes, free = system.space.nodes, system.movable if is_motion else system.free
    if is_iterative(nodes.dim, len(nodes.cells), len(free)):
        unknowns = system.node_unknowns if is_motion else np.arange(system.space.size)[:, None]
        grid = Grid.of(nodes, unknowns, free)
        solver = (_Shared if isinstance(matrix, SharedMatrix) else Multigrid)(matrix, grid)
        del matrix, grid
        with closing(solver):
            yield solver
    else:
        with Factor(is_reused=True) as factor:
            matrix = matrix.tocsr()
            factor.update(matrix if len(free) == matrix.shape[0] else matrix[free][:, free])
            del matrix
            yield _Factored(factor, free)
