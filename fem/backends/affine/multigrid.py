"""PETSc's conjugate gradients, preconditioned by multigrid.

The first coarse level is that of linear elements on the same cells (Rønquist and Patera, 1987),
which is far cheaper to set up than aggregates of a higher degree. Below it comes smoothed
aggregation (Vaněk, Mandel and Brezina, 1996), or factors if the linear elements are few.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from itertools import count, pairwise
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fem.backends.affine.factor import OUT_OF_MEMORY, PACKAGE
from fem.errors import SolverError
from fem.stack import MPI, PETSc
from meshes import Mesh
from meshes.simplex import Floats, Indices

MAX_ITERATIONS = 500

#: One symmetric Gauss-Seidel sweep, on every level.
_SMOOTHER = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}

#: Fewer unknowns of linear elements than this are factorized, on one rank.
_FEW = {2: 300_000, 3: 80_000}

_prefixes = map("multigrid{}_".format, count())


class Grid(NamedTuple):
    """What multigrid must know of the elements.

    Attributes
    ----------
    is_free : (unknowns,)
        False where one is prescribed.
    prolongation : (unknowns, vertices * components)
        From linear elements, with the prescribed unknowns kept apart. None if these are linear.
    points : (vertices, dim)
    """

    is_free: Floats
    components: int
    prolongation: sparse.csr_matrix | None
    points: Floats

    @classmethod
    def of(cls, nodes: Mesh, unknowns: Indices, free: Indices) -> Grid:
        """Return that of `nodes` with these unknowns, (nodes, components)."""
        is_free = np.zeros(unknowns.max() + 1, bool)
        is_free[free] = True
        vertices = _one_each(unknowns, nodes.vertices.ravel())
        prolongation, vertices = None, nodes.vertices.ravel()[vertices]
        if nodes.degree > 1:
            cells, places = np.divmod(_one_each(unknowns, nodes.cells.ravel()), len(nodes.lattice))
            rows, columns = np.broadcast_arrays(
                unknowns[nodes.cells[cells, places], None], unknowns[nodes.vertices[cells]]
            )
            weights = (nodes.lattice[places] / nodes.degree)[..., None]
            weights = weights * ((is_free[rows] & is_free[columns]) | (rows == columns))
            entries = weights[kept := weights > 0], (rows[kept], columns[kept])
            square = sparse.csr_matrix(entries, 2 * is_free.shape)
            prolongation = square[:, unknowns[vertices].ravel()]
        return cls(is_free, unknowns.shape[1], prolongation, nodes.points[vertices])


def _one_each(unknowns: Indices, nodes: Indices) -> Indices:
    """Return one place in `nodes` for each of their first unknowns, in the order of those."""
    places = np.full(unknowns.max() + 1, -1)
    places[unknowns[nodes, 0]] = np.arange(len(nodes))
    return places[places >= 0]


class Multigrid:
    """An `Inverse`. Call `close` at the end.

    The ranks of `comm` make the same calls. Their matrices add up to the whole, as do their fields.
    """

    is_exact = False

    def __init__(self, matrix: sparse.csr_matrix, grid: Grid, comm: Any = MPI.COMM_SELF) -> None:
        self._is_free, self._comm, self._block = grid.is_free, comm, grid.components
        self._held: list[Any] = []
        try:
            # A product of matrices would keep its intermediate results, several times its own size.
            with _setting({"mat_product_clear": "true"}):
                self._solver = self._set_up(matrix.tocsr(), grid)
        except PETSc.Error as error:
            self.close()
            raise MemoryError if error.ierr in OUT_OF_MEMORY else self._failure() from None

    def close(self) -> None:
        """Free the levels."""
        while self._held:
            self._held.pop().destroy()

    def solve(self, loads: Floats, accuracy: float) -> Floats:
        """Solve for each row, to about this share of the solution in the energy norm."""
        fields, (right, left), own = np.zeros(loads.shape), self._vectors, self._own
        self._solver.setTolerances(rtol=accuracy, atol=0.0, max_it=MAX_ITERATIONS)
        for load, field in zip(loads, fields, strict=True):
            if (size := np.abs(free := load * self._is_free).max()) > 0:
                right.array = free[own] / size
                self._solver.solve(right, left)
                if self._solver.getConvergedReason() < 0:
                    raise self._failure()
                field[own] = left.array_r * self._is_free[own] * size
        return fields

    def _set_up(self, matrix: sparse.csr_matrix, grid: Grid) -> Any:
        comm, block = self._comm, self._block
        self._own, rows = _distribute(matrix, block, comm)
        lowest = fine = self._operator(rows, rows.shape[0])
        held = (self._own.start + np.flatnonzero(~self._is_free[self._own])).astype(PETSc.IntType)
        fine.zeroRowsColumns(held, comm.allreduce(matrix.diagonal().mean()))
        solver = self._keep(PETSc.KSP().create(comm))
        solver.setOptionsPrefix(prefix := next(_prefixes))
        solver.setOperators(fine)
        self._vectors = [self._keep(one) for one in fine.createVecs()]
        smoother = {f"mg_levels_{key}": str(value) for key, value in _SMOOTHER.items()}
        options = {"ksp_type": "cg", "ksp_norm_type": "natural"} | smoother
        if grid.prolongation is None:
            options["pc_type"] = "gamg"
        else:
            # A vertex goes with the rank that has its own row, which is the only one to hold a 1.
            rows = _rows(grid.prolongation, self._own)
            prolongation = self._operator(rows, np.count_nonzero(rows.data == 1))
            lowest = self._keep(fine.PtAP(prolongation))
            (method := solver.getPC()).setType("mg")
            method.setMGLevels(2)
            method.setMGInterpolation(1, prolongation)
            method.getMGCoarseSolve().setOperators(lowest)
            coarse = {"pc_type": "gamg"} | smoother
            if comm.size == 1 and lowest.getSize()[0] < _FEW[grid.points.shape[1]]:
                coarse = {"pc_type": "cholesky", "pc_factor_mat_solver_type": PACKAGE}
            options |= {f"mg_coarse_{key}": value for key, value in coarse.items()}
        lowest.setOption(PETSc.Mat.Option.SPD, True)
        if block > 1:
            points = (grid.points - grid.points.mean(axis=0)).ravel()
            own = points[slice(*lowest.getOwnershipRange())]
            places = self._keep(PETSc.Vec().createWithArray(own, bsize=block, comm=comm))
            lowest.setNearNullSpace(self._keep(PETSc.NullSpace().createRigidBody(places)))
        with _setting(options, prefix):
            solver.setFromOptions()
            solver.setUp()
        return solver

    def _operator(self, rows: sparse.csr_matrix, columns: int) -> Any:
        """Return a copy for PETSc, of which this rank has these rows and so many columns."""
        rows.sort_indices()
        indices = [one.astype(PETSc.IntType, copy=False) for one in (rows.indptr, rows.indices)]
        sizes, made = ((rows.shape[0], None), (columns, rows.shape[1])), PETSc.Mat()
        if self._comm.size == 1:  # It shares the indices.
            made.createAIJWithArrays(sizes, (*indices, rows.data.copy()), self._block, self._comm)
        else:
            made.createAIJ(sizes, self._block, csr=(*indices, rows.data), comm=self._comm)
        made.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return self._keep(made)

    def _keep(self, made: Any) -> Any:
        self._held.append(made)
        return made

    def _failure(self) -> SolverError:
        return SolverError(
            f"multigrid did not converge on {len(self._is_free):,} unknowns in {MAX_ITERATIONS} "
            "iterations. That comes of very flat cells, a Poisson's ratio near 0.5, or a part that "
            "is barely held. Mend those, or give the geometry in place of its mesh."
        )


@contextmanager
def _setting(options: Mapping[str, str], prefix: str | None = None) -> Iterator[None]:
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def _distribute(part: sparse.csr_matrix, block: int, comm: Any) -> tuple[slice, sparse.csr_matrix]:
    """Return this rank's range of the rows, and those rows of the sum of all parts.

    Each rank gets as many as it has the most entries of, so that next to none have to travel.
    """
    owners = np.argmax(comm.allgather(np.diff(part.indptr)[::block]), axis=0)
    ends = block * np.bincount(owners, minlength=comm.size).cumsum()
    ranges = [slice(*pair) for pair in pairwise([0, *ends.tolist()])]
    own = ranges[comm.rank]
    others = comm.alltoall([None if one is own else _rows(part, one) for one in ranges])
    return own, reduce(add, (x for x in others if x is not None and x.nnz), _rows(part, own))


def _rows(matrix: sparse.csr_matrix, which: slice) -> sparse.csr_matrix:
    """Return a view of some rows."""
    starts = matrix.indptr[which.start : which.stop + 1]
    entries = slice(starts[0], starts[-1])
    return sparse.csr_matrix(
        (matrix.data[entries], matrix.indices[entries], starts - starts[0]),
        (len(starts) - 1, matrix.shape[1]),
    )
