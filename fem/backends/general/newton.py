"""One step's equations, solved by PETSc's Newton method with a line search."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fem.backends.general.residual import Residual
from fem.stack import PETSc
from meshes.simplex import Floats

#: A step has converged once its residual, or its last correction, is this share of the whole.
_TOLERANCE, _MAX_ITERATIONS = 1e-10, 60


class NonlinearSystem(NamedTuple):
    """``residual(x) + exchange x = right``, except that x is `given` where it `is_held`.

    The arrays have this rank's rows.
    """

    residual: Residual
    exchange: Any
    right: Floats
    is_held: Floats
    given: Floats

    def jacobian(self, state: Any) -> Any:
        """Return a new matrix, in which nothing is held."""
        matrix = self.residual.jacobian(state)
        matrix.axpy(1.0, self.exchange)
        return matrix


def solve(equations: NonlinearSystem, state: Any, weights: Floats) -> int:
    """Turn the state before a step into that after it, and return PETSc's reason to stop.

    PETSc sees a unit diagonal, and roots of energies for both fields: `weights` is 1 for a
    displacement, and for a temperature one over the root of the reference. Collective.
    """
    matrix, is_held = equations.jacobian(state), equations.is_held
    vectors = rows, columns, scaled, misfit = [state.duplicate() for _ in range(4)]
    matrix.getDiagonal(misfit)
    roots = np.sqrt(np.where(misfit.array_r == 0, 1.0, np.abs(misfit.array_r)))
    rows.array, columns.array = weights / roots, 1 / (weights * roots)
    held = (matrix.getOwnershipRange()[0] + np.flatnonzero(is_held)).astype(PETSc.IntType)

    def constrain(jacobian: Any) -> None:
        jacobian.diagonalScale(rows, columns)
        jacobian.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        jacobian.zeroRows(held)

    def write_residual(_: Any, at: Any, out: Any) -> None:
        state.pointwiseMult(at, columns)
        equations.residual.evaluate(state, out)
        equations.exchange.multAdd(state, out, out)
        gaps = (state.array_r - equations.given) / columns.array_r
        out.array = np.where(is_held, gaps, (out.array_r - equations.right) * rows.array_r)

    def write_jacobian(solver: Any, at: Any, *_: Any) -> None:
        if solver.getIterationNumber():
            state.pointwiseMult(at, columns)
            constrain(new := equations.jacobian(state))
            new.copy(matrix)
            new.destroy()

    constrain(matrix)
    scaled.pointwiseDivide(state, columns)
    solver = PETSc.SNES().create(matrix.getComm())
    try:
        solver.setFunction(write_residual, misfit)
        solver.setJacobian(write_jacobian, matrix)
        solver.setTolerances(rtol=_TOLERANCE, stol=_TOLERANCE, max_it=_MAX_ITERATIONS)
        solver.getKSP().setType("preonly")
        solver.getKSP().getPC().setType("lu")
        if PETSc.Sys.hasExternalPackage("mumps"):
            solver.getKSP().getPC().setFactorSolverType("mumps")
        solver.solve(None, scaled)
        state.pointwiseMult(scaled, columns)
        return int(solver.getConvergedReason())
    finally:
        for one in solver, matrix, *vectors:
            one.destroy()
