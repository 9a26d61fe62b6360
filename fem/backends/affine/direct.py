"""The direct solver: implicit Euler on the coupled system, factorized anew at each step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from fem.accuracy.balance import Tally
from fem.backends.affine.factor import Factor
from fem.backends.case import Case
from fem.backends.stepping import Fields, Loads, Stepping
from fem.backends.timegrid import Timeline
from fem.discrete.system import System
from fem.formulas import Values
from fem.loads.sources import Source


class Direct(Stepping):
    """For a linear system."""

    def stepper(self, case: Case) -> DirectStepper:
        """Return that for one row."""
        return DirectStepper(self.system, self.forcing.sources(case), case.first)


class DirectStepper:
    """The `Stepper` of the system's matrices. Its state is the rises, then the displacements."""

    def __init__(self, system: System, sources: Sequence[Source], values: Values) -> None:
        self._system, self._loads = system, Loads(system, sources, values, 1)
        # The heat equation is multiplied by -step / T0, which makes the matrix symmetric.
        self._weight, self._initial = -1 / system.reference(values), system.initial(values)
        c, a, k, b = (one.matrix(one.weights(values)[0]).tocsr() for one in system.operators)
        self._instant = sparse.bmat([[self._weight * c, -b.T], [-b, k]], "csr")
        self._per_time = sparse.csr_matrix(self._weight * a)
        self._per_time.resize(self._instant.shape)

        self._warmed, movable = np.zeros(k.shape[0]), system.movable
        if self._initial:
            force = b @ np.full(b.shape[1], self._initial)
            with Factor(k[movable][:, movable]) as factor:
                self._warmed[movable] = factor.solve(force[movable])

    def march(self, timeline: Timeline, tally: Tally | None = None) -> Iterator[Fields]:
        """Yield the fields at t = 0 and after each step."""
        nodes, free, warmed = self._system.space.size, self._system.unknowns, self._warmed[None]
        instant, per_time = self._instant[free][:, free], self._per_time[free][:, free]
        state = np.zeros(self._instant.shape[0])
        yield Fields(state[None, :nodes] + self._initial, warmed, 0 * warmed)
        with Factor(None if per_time.nnz else instant) as factor:
            for length, load in self._loads.by_step(timeline):
                right = self._instant @ state
                right[:nodes] += self._weight * length * load["heat"][0]
                right[nodes:] = load["force"][0]
                state = np.append(load["temperature"], load["displacement"])
                if state.any():
                    right -= self._instant @ state + length * (self._per_time @ state)
                if per_time.nnz:
                    factor.update(instant + length * per_time)
                state[free] = factor.solve(right[free])
                rise, moved = np.split(state, [nodes])
                if tally is not None:
                    tally.rise, tally.displacement = rise, moved
                    tally.exposure += length * rise
                yield Fields(rise[None] + self._initial, moved + warmed, load["force"])
