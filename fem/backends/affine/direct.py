"""The solver to trust: implicit Euler on the coupled system, factorized anew at each step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager

import numpy as np
from scipy import sparse

from fem.backends.affine.factor import Factor
from fem.backends.batched.equations import Equations
from fem.backends.batched.newton import Newton
from fem.backends.batched.pattern import Pattern
from fem.backends.batched.terms import Step, Term
from fem.backends.timegrid import Timeline
from fem.discrete.system import System
from fem.formulas import Values
from fem.loads.sources import Source
from meshes.simplex import Floats, Indices

#: From a step, its right-hand sides and guesses of the states, to the free unknowns after it.
_Solve = Callable[[Step, Floats, Floats], Floats]

#: Rows are stepped together while their Jacobians' parts hold no more numbers than this, which
#: stay in the processor's cache.
_TOGETHER = 300_000


def rows_at_once(system: System) -> int:
    """Return how many rows of values one `DirectSolver` should take."""
    each = sum(patch.table.size for patch, _ in system.nonlinear)
    each += sum(matrix.nnz for operator in system.operators for matrix in operator.matrices)
    return max(_TOGETHER // each, 1) if system.nonlinear else 1


class DirectSolver:
    """The system for some `rows` of values, which must be one if it is linear.

    A row's state is all temperatures, then the displacements. A nonlinear system needs its
    `pattern`.

    Attributes
    ----------
    change
        Of the state, in the latest march so far.
    """

    def __init__(
        self,
        system: System,
        sources: Sequence[Source],
        values: Values,
        rows: int,
        pattern: Pattern | None,
    ) -> None:
        self._system, self._values, self._pattern = system, values, pattern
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

        # For each kind of load: which of the timeline's loads are of it, and their vectors.
        kinds = np.array([source.kind for source in sources for _ in source.vectors], dtype=str)
        self._loads = {}
        for kind, size in system.load_sizes.items():
            own = (
                s.amplitudes(values, rows)[..., None] * s.vectors for s in sources if s.kind == kind
            )
            self._loads[kind] = kinds == kind, np.hstack([np.empty((rows, 0, size)), *own])

    def march(
        self, timeline: Timeline, tally: Floats | None = None
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield the rows' temperatures, displacements and forces at t = 0 and after each step.

        `tally` is (3, rows, nodes). It gains the rise's integral over time, and the heat that the
        nonlinear terms store and radiate.
        """
        nodes, initial = self._nodes, self._initial
        terms = [] if tally is None else self._make_terms(slice(None))
        self.change = state = trend = np.zeros((len(initial), sum(self._system.coupling.shape)))
        yield state[:, :nodes] + initial, self._warmed, 0 * self._warmed
        with self._step_solver() as (free, solve):
            for length, loads in zip(timeline.steps, timeline.loads.sum(axis=1), strict=True):
                load = {kind: loads[own] @ vectors for kind, (own, vectors) in self._loads.items()}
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
                    for term in terms:
                        term.begin(step)
                        term.add_residual(state[:, :nodes] + initial, tally[1 + term.radiates])
                yield state[:, :nodes] + initial, state[:, nodes:] + self._warmed, load["force"]

    @contextmanager
    def _step_solver(self) -> Iterator[tuple[Indices, _Solve]]:
        """Yield the places of the free unknowns in a state, and what solves for them."""
        if pattern := self._pattern:
            matrices = pattern.gather(self._instant), pattern.gather(self._per_time)
            equations = Equations(pattern, matrices, self._make_terms, self._weight, self._initial)
            with closing(Newton(equations)) as newton:
                yield pattern.unknowns, newton.solve
            return
        free = self._system.unknowns
        instant, per_time = self._instant[free][:, free], self._per_time[free][:, free]
        with Factor(None if per_time.nnz else instant) as factor:

            def solve(step: Step, right: Floats, _: Floats) -> Floats:
                if per_time.nnz:
                    factor.update(instant + step.length * per_time)
                return factor.solve(right[:, free])

            yield free, solve

    def _make_terms(self, rows: slice) -> list[Term]:
        count = len(self._initial)
        values = {name: np.full(count, value)[rows] for name, value in self._values.items()}
        return [
            make(patch, values, len(range(count)[rows])) for patch, make in self._system.nonlinear
        ]
