"""The solver to trust: implicit Euler on the coupled system, factorized anew at each step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager

import numpy as np
from scipy import sparse

from fem.discrete.nonlinear import Step
from fem.discrete.system import System
from fem.formulas import Values
from fem.loads.sources import Source
from fem.solvers.factor import Factor
from fem.solvers.newton import Newton
from fem.solvers.timegrid import Timeline
from meshes.simplex import Floats

#: From a step, its right-hand side and a guess, to the free unknowns after it.
_Solve = Callable[[Step, Floats, Floats], Floats]


class DirectSolver:
    """The system for one row of values. Its state is all temperatures, then the displacements."""

    def __init__(self, system: System, sources: Sequence[Source], values: Values) -> None:
        self._system, self._values, self._nodes = system, values, system.space.size
        capacity, conduction, stiffness, coupling = (
            operator.matrix(operator.weights(values)[0]) for operator in system.operators
        )
        # The heat equation is multiplied by -step / T0, which makes the matrix symmetric.
        self._weight = weight = -1 / system.reference(values)
        self._instant = sparse.bmat(
            [[weight * capacity, -coupling.T], [-coupling, stiffness]], "csr"
        )
        self._per_time = weight * conduction
        self._per_time.resize(self._instant.shape)
        self._free = np.append(system.free, np.arange(self._nodes, self._instant.shape[0]))

        self._initial = system.initial(values)
        self._warmed = coupling @ np.full(self._nodes, self._initial)
        if self._initial:
            with Factor(stiffness) as factor:
                self._warmed = factor.solve(self._warmed)

        # For each kind of load: which of the timeline's loads are of it, and their vectors.
        kinds = np.array([source.kind for source in sources for _ in source.vectors], dtype=str)
        self._loads = {}
        for kind, size in system.load_sizes.items():
            own = (s.amplitudes(values, 1).T * s.vectors for s in sources if s.kind == kind)
            self._loads[kind] = kinds == kind, np.vstack([np.empty((0, size)), *own])

    def march(self, timeline: Timeline) -> Iterator[tuple[Floats, Floats]]:
        """Yield the temperatures and the unknown displacements at t = 0, and after each step."""
        nodes, free, initial = self._nodes, self._free, self._initial
        state, trend, entropy = np.zeros(self._instant.shape[0]), 0.0, self._instant[:nodes]
        yield state[:nodes] + initial, self._warmed
        with self._step_solver() as solve:
            for length, loads in zip(timeline.steps, timeline.loads.sum(axis=1), strict=True):
                load = {kind: loads[own] @ vectors for kind, (own, vectors) in self._loads.items()}
                new = np.concatenate([load["temperature"], 0 * load["force"]])
                heat = entropy @ state + self._weight * length * load["heat"]
                right = np.concatenate([heat, load["force"]])
                if load["temperature"].any():
                    right -= self._instant @ new + length * (self._per_time @ new)
                before, after = state[:nodes] + initial, new[:nodes] + initial
                step = Step(length, before, after, load["ambient"])
                new[free] = solve(step, right[free], (state + length * trend)[free])
                state, trend = new, (new - state) / length * state.any()
                yield state[:nodes] + initial, state[nodes:] + self._warmed

    @contextmanager
    def _step_solver(self) -> Iterator[_Solve]:
        free, terms = self._free, [make(self._values) for make in self._system.nonlinear]
        instant, per_time = self._instant[free][:, free], self._per_time[free][:, free]
        if terms:
            parts = instant, per_time, free, self._nodes, terms, self._weight, self._initial
            with closing(Newton(*parts)) as newton:
                yield newton.solve
            return
        with Factor() as factor:

            def solve(step: Step, right: Floats, _: Floats) -> Floats:
                factor.update(instant + step.length * per_time)
                return factor.solve(right)

            yield solve
