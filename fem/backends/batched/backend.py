"""The direct solver with the nonlinear terms of heat, for many rows in one system."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from fem.backends.affine.direct import DirectSolver, Solve, Step
from fem.backends.backend import Forcing
from fem.backends.batched.equations import Equations
from fem.backends.batched.newton import Newton
from fem.backends.batched.pattern import Pattern
from fem.backends.batched.terms import Term, nonlinear_terms
from fem.backends.case import Case
from fem.backends.readout import Readout
from fem.backends.stepping import Stepping
from fem.discrete.system import System
from fem.specimen import Specimen
from meshes.simplex import Floats, Indices

#: Rows are stepped together while their Jacobians' parts hold no more numbers than this, which
#: stay in the processor's cache.
_TOGETHER = 300_000


class Batched(Stepping):
    """For radiation, and for capacities and conductivities that depend on T."""

    def __init__(self, system: System, forcing: Forcing, readout: Readout) -> None:
        super().__init__(system, forcing, readout)
        self.parts = list(nonlinear_terms(system))
        self.pattern = Pattern(system, self.parts)
        each = sum(patch.table.size for patch, _ in self.parts)
        each += sum(matrix.nnz for operator in system.operators for matrix in operator.matrices)
        self.rows_at_once = max(_TOGETHER // each, 1)

    @staticmethod
    def serves(specimen: Specimen) -> bool:
        """Tell whether those are all that is nonlinear, and lie along the body's axes."""
        return not any(
            one.has_history or (not one.is_linear and one.conduction.is_turned)
            for one in specimen.materials
        )

    def stepper(self, case: Case) -> DirectSolver:
        """Return that for the rows."""
        return _Solver(self, case)


class _Solver(DirectSolver):
    def __init__(self, backend: Batched, case: Case) -> None:
        super().__init__(backend.system, backend.forcing.sources(case), case.values, case.rows)
        self._backend, self._case = backend, case

    def _account(self, step: Step, temperatures: Floats, tally: Floats) -> None:
        for term in self._make_terms(slice(None)):
            term.begin(step)
            term.add_residual(temperatures, tally[1 + term.radiates])

    @contextmanager
    def _step_solver(self) -> Iterator[tuple[Indices, Solve]]:
        pattern = self._backend.pattern
        matrices = pattern.gather(self._instant), pattern.gather(self._per_time)
        equations = Equations(pattern, matrices, self._make_terms, self._weight, self._initial)
        with closing(Newton(equations)) as newton:
            yield pattern.unknowns, newton.solve

    def _make_terms(self, rows: slice) -> list[Term]:
        count = self._case.rows
        values = {name: np.full(count, value)[rows] for name, value in self._case.values.items()}
        return [make(patch, values, len(range(count)[rows])) for patch, make in self._backend.parts]
