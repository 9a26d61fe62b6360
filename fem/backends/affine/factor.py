"""Sparse symmetric factorizations by PETSc."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from fem.errors import SolverError
from fem.stack import PETSc

_MUMPS_ORDERING = 7  # the number of the control that selects it
_MINIMUM_FILL, _PORD = 2, 4
_LARGE = 10_000  # From here on nested dissection is the better ordering in 3-D.
_SOLID = 40  # More entries per row than this come from a 3-D mesh.

#: Up to this many entries, PETSc's own LU solves in a third of the time of MUMPS, and takes at most
#: twice as long to factorize.
_SMALL = 300_000

_HAS = PETSc.Sys.hasExternalPackage

PACKAGE = "cholmod" if _HAS("cholmod") or _HAS("suitesparse") else "petsc"
"""What factorizes a definite matrix. CHOLMOD takes a third of the time of MUMPS."""

OUT_OF_MEMORY = 55, 76
"""PETSc's codes for that, and for any failure of a package but a zero pivot."""


class Factor:
    """The factorization of a symmetric matrix. Leaving its ``with`` block frees it.

    `is_reused` tells that it needs no pivoting, and that each factorization will serve many solves.
    """

    def __init__(self, matrix: sparse.csr_matrix | None = None, is_reused: bool = False) -> None:
        self._is_reused = is_reused
        self._vectors: tuple[Any, ...] = ()  # for a solver that takes one load at a time
        self._solver = PETSc.KSP().create(PETSc.COMM_SELF)
        self._pattern: np.ndarray | None = None
        if matrix is not None:
            self.update(matrix)

    def __enter__(self) -> Factor:
        return self

    def __exit__(self, *exception: object) -> None:
        for one in self._solver, *self._vectors:
            one.destroy()

    def update(self, matrix: sparse.csr_matrix) -> None:
        """Factorize another matrix, keeping the ordering if the pattern is the same."""
        # A unit diagonal makes the rounding errors independent of the user's units.
        diagonal = matrix.diagonal()
        self._scale, self._is_positive = np.abs(diagonal) ** -0.5, bool(np.all(diagonal > 0))
        if matrix.shape[0] == 0:
            return
        matrix.sort_indices()
        values = matrix.data * self._scale[matrix.indices]
        values *= np.repeat(self._scale, np.diff(matrix.indptr))
        csr = (
            *(x.astype(PETSc.IntType, copy=False) for x in (matrix.indptr, matrix.indices)),
            values,
        )
        if self._pattern is not None and np.array_equal(self._pattern, matrix.indices):
            operator = self._solver.getOperators()[0]
            operator.setValuesCSR(*csr)
            operator.assemble()
        else:
            self._pattern = matrix.indices
            operator = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
            self._configure(operator)
        del csr, values  # The factors need the room.
        try:
            self._solver.getPC().setUp()
        except PETSc.Error as error:
            if error.ierr in OUT_OF_MEMORY:
                raise MemoryError from None
            raise SolverError(
                f"a matrix of {matrix.shape[0]:,} unknowns could not be factorized (PETSc error "
                f"{error.ierr}): it is singular. Check the supports and the units."
            ) from None
        finally:
            operator.destroy()

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Solve for the right-hand sides along the last axis of `loads`."""
        if loads.size == 0:
            return np.zeros_like(loads)
        scaled, result = np.ascontiguousarray(loads * self._scale), np.zeros(loads.shape)
        factor = self._solver.getPC().getFactorMatrix()
        if self._vectors:
            right, left = self._vectors
            for load, solution in zip(*np.atleast_2d(scaled, result), strict=True):
                right.array = load
                factor.solve(right, left)
                solution[:] = left.array_r
        else:
            right, left = _wrap(scaled), _wrap(result)
            factor.matSolve(right, left)
            right.destroy()
            left.destroy()
        if not np.isfinite(result).all():
            raise SolverError("a linear solve gave numbers that are not finite: check the units")
        return result * self._scale

    def _configure(self, operator: Any) -> None:
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._solver.reset()
        self._solver.setOperators(operator)
        self._solver.setType("preonly")
        self._solver.setErrorIfNotConverged(True)
        method = self._solver.getPC()
        entries = operator.getInfo()["nz_used"]
        is_small = self._is_reused and entries <= _SMALL and len(self._scale) <= _LARGE
        self._vectors = operator.createVecs() if is_small else ()
        method.setType("lu" if is_small else "cholesky")
        is_solid = len(self._scale) > _LARGE and entries > _SOLID * len(self._scale)
        if self._is_reused and self._is_positive and not is_small and PACKAGE == "cholmod":
            PETSc.Options()["mat_cholmod_print"] = 0  # It would write to standard output.
            method.setFactorSolverType("cholmod")
        elif not is_small and _HAS("mumps"):
            use_mumps(method, _PORD if is_solid else _MINIMUM_FILL)
        else:
            method.setFactorOrdering("nd")


def use_mumps(method: Any, ordering: int = _MINIMUM_FILL) -> None:
    """Let MUMPS factorize for a PETSc preconditioner, in a stated ordering.

    Its automatic choice may be SCOTCH, whose result depends on earlier calls.
    """
    method.setFactorSolverType("mumps")
    method.setFactorSetUpSolverType()
    method.getFactorMatrix().setMumpsIcntl(_MUMPS_ORDERING, ordering)


def _wrap(array: np.ndarray) -> Any:
    """Return a PETSc matrix whose columns share the memory of the array's rows."""
    shape = array.shape[-1], array.size // array.shape[-1]
    return PETSc.Mat().createDense(shape, array=array.ravel(), comm=PETSc.COMM_SELF)
