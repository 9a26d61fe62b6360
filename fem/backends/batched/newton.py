"""One nonlinear time step, by PETSc's Newton method.

On a small mesh Python takes longer than the arithmetic, so many rows of values take their steps
together. Each stops by its own test, and one that needs a line search is solved again alone. So
no row's result depends on the others.
"""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np

from fem.backends.affine.direct import Step
from fem.backends.batched.equations import Equations
from fem.errors import SolverError
from fem.stack import PETSc
from meshes.simplex import Floats

#: After a relative correction this small, about twice as many digits are right.
_CORRECTION = 1e-5
_MAX_ITERATIONS = 60

#: A full step that leaves more than this share of the residual calls for a line search.
_PROGRESS = 0.99


class _Iteration:
    """PETSc's solver on `Equations`, in units that make their diagonal 1 at the first guess."""

    def __init__(self, equations: Equations) -> None:
        self._equations, size = equations, len(equations.structure[0]) - 1
        self._entries = np.ones((equations.shape[0], len(equations.pattern.rows)))
        csr = *equations.structure, self._entries.ravel()
        self._matrix = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=PETSc.COMM_SELF)
        self._unknowns, self._residual = self._matrix.createVecs()
        self._solver = solver = PETSc.SNES().create(PETSc.COMM_SELF)
        solver.setFunction(self._write_residual, self._residual)
        solver.setJacobian(self._write_jacobian, self._matrix)
        solver.setTolerances(rtol=_CORRECTION**2, stol=_CORRECTION, max_it=_MAX_ITERATIONS)
        solver.getKSP().setType("preonly")
        method = solver.getKSP().getPC()
        method.setType("lu")
        if equations.pattern.is_large:
            method.setFactorSolverType("mumps")
        else:
            method.setFactorOrdering("natural")

    def close(self) -> None:
        """Free PETSc's objects."""
        for one in self._solver, self._matrix, self._unknowns, self._residual:
            one.destroy()

    def _iterate(self, step: Step, right: Floats, guess: Floats) -> tuple[Floats, int]:
        """Return the last unknowns, at which the terms stand, and PETSc's reason to stop."""
        equations = self._equations
        with np.errstate(all="ignore"):
            equations.begin(step, right)
            self._misfit, self._first = equations.residual(guess), equations.jacobian()
            self._scale = np.abs(self._first[:, equations.pattern.diagonal]) ** -0.5
            self._scale[~(self._scale > 0) | np.isinf(self._scale)] = 1.0
            self._visited = guess / self._scale
            self._unknowns.array = self._visited.ravel()
            try:
                self._solver.solve(None, self._unknowns)
                reason = self._solver.getConvergedReason()
            except PETSc.Error:
                reason = PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
            self._visit(self._unknowns)
        return self._scale * self._visited, reason

    def _visit(self, scaled: Any) -> None:
        """Evaluate the equations here, unless that is where they were evaluated last."""
        here = scaled.array_r.reshape(self._visited.shape)
        if (here != self._visited).any():
            self._visited = here.copy()
            self._misfit = self._equations.residual(self._scale * here)

    def _write_residual(self, _: Any, scaled: Any, out: Any) -> None:
        self._visit(scaled)
        out.array = self._to_solve(self._scale * self._misfit).ravel()

    def _to_solve(self, residual: Floats) -> Floats:
        return residual

    def _write_jacobian(self, solver: Any, scaled: Any, *_: Any) -> None:
        if (iteration := solver.getIterationNumber()) == 1:
            return  # Mostly the second iteration only confirms the first, and its factor will do.
        self._visit(scaled)
        self._set_matrix(self._equations.jacobian() if iteration else self._first)
        self._matrix.assemble()

    def _set_matrix(self, entries: Floats) -> None:
        pattern, scale = self._equations.pattern, self._scale
        np.multiply(entries, scale.take(pattern.rows, 1), out=self._entries)
        self._entries *= scale.take(pattern.columns, 1)


class _LineSearch(_Iteration):
    """For one row."""

    def solve(self, step: Step, right: Floats, guess: Floats) -> Floats:
        """Return the free unknowns after a step, or raise `SolverError`."""
        unknowns, reason = self._iterate(step, right, guess)
        for term in self._equations.terms:
            term.check()
        if reason <= 0:
            raise SolverError.of_newton(step.length, reason, PETSc.SNES.ConvergedReason)
        return unknowns


class Newton(_Iteration):
    """Takes full steps on all rows. Call `close` at the end.

    PETSc sees no residual on a row that has converged or stalled, and so leaves it as it is.
    """

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self._solver.setTolerances(rtol=0.0, stol=0.0)
        options, prefix = PETSc.Options(), "thermo_oed_lockstep_"
        options[f"{prefix}snes_linesearch_type"] = "basic"
        self._solver.setOptionsPrefix(prefix)
        self._solver.setFromOptions()
        del options[f"{prefix}snes_linesearch_type"]

    def solve(self, step: Step, right: Floats, guess: Floats) -> Floats:
        """Return the pattern's unknowns after a step. The arguments are for whole states."""
        equations, guess = self._equations, guess[:, self._equations.pattern.unknowns]
        self._is_open, self._is_solved = np.ones(len(guess), bool), np.zeros(len(guess), bool)
        self._last: tuple[Floats, Floats] | None = None
        unknowns, _ = self._iterate(step, right, guess)
        if not self._is_solved.all():
            for row in np.flatnonzero(~self._is_solved):
                with closing(_LineSearch(equations.only(row))) as alone:
                    own = slice(row, row + 1)
                    unknowns[own] = alone.solve(step.only(own), right[own], guess[own])
            with np.errstate(all="ignore"):
                equations.residual(unknowns)
        for term in equations.terms:
            term.check()
        return unknowns

    def _to_solve(self, residual: Floats) -> Floats:
        sizes, here = _lengths(residual), self._visited
        if self._last is None:
            self._enough = _CORRECTION**2 * sizes
            is_solved, is_better = sizes == 0, np.isfinite(sizes)
        else:
            is_small = _lengths(here - self._last[0]) < _CORRECTION * _lengths(here)
            is_solved = (is_small | (sizes <= self._enough)) & np.isfinite(sizes)
            is_better = sizes < _PROGRESS * self._last[1]
        self._is_solved |= self._is_open & is_solved
        self._is_open &= is_better & ~is_solved
        self._last = here, sizes
        residual[~self._is_open] = 0.0
        return residual

    def _set_matrix(self, entries: Floats) -> None:
        super()._set_matrix(entries)
        if not self._is_open.all():
            pattern = self._equations.pattern
            self._entries[~self._is_open] = pattern.rows == pattern.columns


def _lengths(rows: Floats) -> Floats:
    return np.sqrt(np.square(rows, order="C").sum(axis=1))
