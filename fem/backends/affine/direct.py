"""The solver to trust: implicit Euler on the coupled system, factorized anew at each step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem.backends.affine.factor import Factor
from fem.backends.case import Case
from fem.backends.stepping import Fields, Loads, Stepping
from fem.backends.timegrid import Timeline
from fem.discrete.system import System
from fem.formulas import Values
from fem.loads.sources import Source
from meshes.simplex import Floats, Indices


class Step(NamedTuple):
    """One implicit Euler step: the temperatures before it and after it, at all nodes.

    `ambient` holds the surroundings' rise at each radiating point. Each array has a line for each
    row of values.
    """

    length: float
    before: Floats
    after: Floats
    ambient: Floats

    def only(self, rows: slice) -> Step:
        """Return that of some rows."""
        return Step(self.length, self.before[rows], self.after[rows], self.ambient[rows])


#: From a step, its right-hand sides and guesses of the states, to the free unknowns after it.
Solve = Callable[[Step, Floats, Floats], Floats]


class Direct(Stepping):
    """For a linear system."""

    def stepper(self, case: Case) -> DirectSolver:
        """Return that for one row."""
        return DirectSolver(self.system, self.forcing.sources(case), case.values, case.rows)


class DirectSolver:
    """The `Stepper` of the system's matrices."""

    def __init__(self, system: System, sources: Sequence[Source], values: Values, rows: int):
        self._system, self._loads = system, Loads(system, sources, values, rows)
        self._nodes, states = system.space.size, sum(system.coupling.shape)
        # The heat equation is multiplied by -step / T0, which makes the matrix symmetric.
        self._weight = weight = np.full(rows, -1 / system.reference(values))[:, None]
        self._initial = np.full(rows, system.initial(values))[:, None]
        c, a, k, b = (operator.weights(values, rows) for operator in system.operators)

        def place(weights: Floats, matrices: Sequence, row: int, column: int) -> sparse.csr_matrix:
            """Return the rows' sums of `matrices`, each at this corner of its own block."""
            total, starts = (
                sparse.csr_matrix((rows * states,) * 2),
                states * np.arange(rows)[:, None],
            )
            for own, matrix in zip(weights.T, matrices, strict=True):
                part = matrix.tocoo()
                where = (starts + row + part.row).ravel(), (starts + column + part.col).ravel()
                total += sparse.csr_matrix((np.outer(own, part.data).ravel(), where), total.shape)
            return total

        self._instant = place(weight * c, system.capacity.matrices, 0, 0)
        self._instant += place(k, system.stiffness.matrices, self._nodes, self._nodes)
        coupling = place(b, system.coupling.matrices, self._nodes, 0)
        self._instant -= coupling + coupling.T
        self._per_time = place(weight * a, system.conduction.matrices, 0, 0)

        self._warmed, movable = np.zeros((rows, states - self._nodes)), system.movable
        for row in np.flatnonzero(self._initial):
            force = system.coupling.matrix(b[row]) @ np.full(self._nodes, self._initial[row])
            with Factor(system.stiffness.matrix(k[row])[movable][:, movable]) as factor:
                self._warmed[row, movable] = factor.solve(force[movable])

    def march(self, timeline: Timeline, tally: Floats | None = None) -> Iterator[Fields]:
        """Yield the fields at t = 0 and after each step."""
        nodes, initial = self._nodes, self._initial
        self.change = state = trend = np.zeros((len(initial), sum(self._system.coupling.shape)))
        yield state[:, :nodes] + initial, self._warmed, 0 * self._warmed
        with self._step_solver() as (free, solve):
            for length, load in self._loads.by_step(timeline):
                new = np.concatenate([load["temperature"], load["displacement"]], axis=1)
                right = (self._instant @ state.ravel()).reshape(state.shape)
                right[:, :nodes] += self._weight * length * load["heat"]
                right[:, nodes:] = load["force"]
                if new.any():
                    given = self._instant @ new.ravel() + length * (self._per_time @ new.ravel())
                    right -= given.reshape(state.shape)
                before, after = state[:, :nodes] + initial, new[:, :nodes] + initial
                step = Step(length, before, after, load["ambient"])
                new[:, free] = solve(step, right, state + length * trend)
                state, trend = new, (new - state) / length * state.any(axis=1, keepdims=True)
                self.change = state
                if tally is not None:
                    tally[0] += length * state[:, :nodes]
                    self._account(step, state[:, :nodes] + initial, tally)
                yield state[:, :nodes] + initial, state[:, nodes:] + self._warmed, load["force"]

    def _account(self, step: Step, temperatures: Floats, tally: Floats) -> None:
        """Add the heat of the nonlinear terms, if there are any."""

    @contextmanager
    def _step_solver(self) -> Iterator[tuple[Indices, Solve]]:
        """Yield the places of the free unknowns in a state, and what solves for them."""
        free = self._system.unknowns
        instant, per_time = self._instant[free][:, free], self._per_time[free][:, free]
        with Factor(None if per_time.nnz else instant) as factor:

            def solve(step: Step, right: Floats, _: Floats) -> Floats:
                if per_time.nnz:
                    factor.update(instant + step.length * per_time)
                return factor.solve(right[:, free])

            yield free, solve
