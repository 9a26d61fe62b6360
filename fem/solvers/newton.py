"""One nonlinear time step, by PETSc's Newton method with a line search."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fem.discrete.nonlinear import Step, Term
from fem.errors import SolverError
from fem.stack import PETSc
from meshes.simplex import Floats, Indices

#: After a relative correction this small, about twice as many digits are right.
_CORRECTION = 1e-5
_MAX_ITERATIONS = 60

#: From this many unknowns on, MUMPS is worth its overhead.
_LARGE = 20_000


class Newton:
    """Solves ``(instant + length * per_time) x + weight * terms(x) = right`` on the free unknowns.

    The matrices are restricted to `free`, whose first entries are nodes. The terms see the
    temperatures of all `nodes`, which are the unknowns plus `initial`. Call `close` at the end.
    """

    def __init__(
        self,
        instant: sparse.csr_matrix,
        per_time: sparse.csr_matrix,
        free: Indices,
        nodes: int,
        terms: Sequence[Term],
        weight: float,
        initial: float,
    ) -> None:
        self._terms, self._weight, self._initial, size = terms, weight, initial, len(free)
        self._nodes = free[free < nodes]
        numbers = np.full(nodes, size)  # What falls on a prescribed node is put past the end.
        numbers[self._nodes] = np.arange(len(self._nodes))
        local = [numbers[term.patch.nodes] for term in terms]

        # Every entry of every part gets its place in one fixed pattern.
        parts = [matrix.tocoo() for matrix in (instant, per_time)]
        keys = [part.row.astype(np.int64) * size + part.col for part in parts]
        for rows in local:
            i, j = rows[:, :, None], rows[:, None]
            keys.append(np.where(np.maximum(i, j) < size, i * size + j, size**2).ravel())
        pattern, places = np.unique(np.concatenate([*keys, [size**2]]), return_inverse=True)
        *linear, self._places = np.split(places[:-1], np.cumsum([part.nnz for part in parts]))
        pattern = pattern[:-1]
        self._parts = [
            np.bincount(at, p.data, len(pattern)) for at, p in zip(linear, parts, strict=True)
        ]
        rows, columns = np.divmod(pattern, size)
        starts = np.searchsorted(rows, np.arange(size + 1))
        self._linear = sparse.csr_matrix((np.zeros(len(pattern)), columns, starts), (size, size))
        self._entries, self._ends = np.ones(len(pattern)), (rows, columns)
        self._diagonal = np.flatnonzero(rows == columns)
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), self._entries
        self._matrix = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=PETSc.COMM_SELF)
        self._unknowns, self._residual = self._matrix.createVecs()
        self._solver = self._configure()

    def solve(self, step: Step, right: Floats, guess: Floats) -> Floats:
        """Return the free unknowns after a step, whose `after` holds the prescribed values."""
        self._temperatures, self._right = step.after, right
        self._linear.data = self._parts[0] + step.length * self._parts[1]
        try:
            with np.errstate(all="ignore"):
                self._start(step, guess)
                self._solver.solve(None, self._unknowns)
            reason = self._solver.getConvergedReason()
        except PETSc.Error:
            reason = PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
        with np.errstate(all="ignore"):
            self._visit(scaled := self._unknowns.array_r)
        for term in self._terms:
            term.check()
        if reason <= 0:
            names = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items()}
            raise SolverError(
                f"Newton's method did not converge in a time step of {step.length:.3g} (PETSc: "
                f"{names.get(reason, reason)}). Smooth the formulas in T, or use a smaller h"
            )
        return self._scale * scaled

    def close(self) -> None:
        """Free PETSc's objects."""
        for one in self._solver, self._matrix, self._unknowns, self._residual:
            one.destroy()

    def _start(self, step: Step, guess: Floats) -> None:
        for term in self._terms:
            term.begin(step)
        self._evaluate(guess)
        self._first = self._differentiate()
        # In units that make the diagonal 1, temperatures and displacements share one norm.
        self._scale = np.abs(self._first[self._diagonal]) ** -0.5
        self._unknowns.array = scaled = guess / self._scale
        self._visited = scaled.tobytes()

    def _visit(self, scaled: Floats) -> None:
        """Evaluate the terms here, unless that is where they were evaluated last."""
        if (here := scaled.tobytes()) != self._visited:
            self._evaluate(self._scale * scaled)
            self._visited = here

    def _evaluate(self, unknowns: Floats) -> None:
        count, heat = len(self._nodes), np.zeros(len(self._temperatures))
        self._temperatures[self._nodes] = unknowns[:count] + self._initial
        for term in self._terms:
            term.add_residual(self._temperatures, heat)
        self._misfit = self._linear @ unknowns - self._right
        self._misfit[:count] += self._weight * heat[self._nodes]

    def _differentiate(self) -> Floats:
        shares = np.concatenate([term.jacobian().ravel() for term in self._terms])
        added = np.bincount(self._places, shares, len(self._entries) + 1)[:-1]
        return self._linear.data + self._weight * added

    def _write_residual(self, _: Any, scaled: Any, out: Any) -> None:
        self._visit(scaled.array_r)
        np.multiply(self._scale, self._misfit, out=out.array)

    def _write_jacobian(self, solver: Any, scaled: Any, *_: Any) -> None:
        if (iteration := solver.getIterationNumber()) == 1:
            return  # Mostly the second iteration only confirms the first, and its factor will do.
        self._visit(scaled.array_r)
        entries = self._differentiate() if iteration else self._first
        self._entries[:] = entries * self._scale[self._ends[0]] * self._scale[self._ends[1]]
        self._matrix.assemble()

    def _configure(self) -> Any:
        solver = PETSc.SNES().create(PETSc.COMM_SELF)
        solver.setFunction(self._write_residual, self._residual)
        solver.setJacobian(self._write_jacobian, self._matrix)
        solver.setTolerances(rtol=_CORRECTION**2, stol=_CORRECTION, max_it=_MAX_ITERATIONS)
        solver.getKSP().setType("preonly")
        method = solver.getKSP().getPC()
        method.setType("lu")
        if len(self._diagonal) > _LARGE and PETSc.Sys.hasExternalPackage("mumps"):
            method.setFactorSolverType("mumps")
        return solver
