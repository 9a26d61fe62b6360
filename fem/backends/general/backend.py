"""Implicit Euler steps on the residual of any laws."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from fem import compat
from fem.accuracy.balance import Tally
from fem.backends.case import Case
from fem.backends.forcing import Forcing
from fem.backends.general.newton import NonlinearSystem, solve
from fem.backends.general.residual import CONDUCTED, RADIATED, STORED, Residual
from fem.backends.readout import Readout
from fem.backends.stepping import Fields, Loads, Stepping
from fem.backends.timegrid import Timeline
from fem.conditions.condition import AMBIENT_RISE, REFERENCE_LEVEL
from fem.discrete.system import System
from fem.errors import newton_failure, require_reached
from fem.keys import TEMPERATURE
from fem.specimen import is_smooth
from fem.stack import MPI
from meshes import MissingDependency
from meshes.simplex import Floats, Indices
from oed.errors import InputError


class General(Stepping):
    """The ranks of `comm` make the same calls, share each solve, and all get its result."""

    def __init__(self, system: System, forcing: Forcing, readout: Readout, comm: Any) -> None:
        if compat.VERSION < (0, 9):
            raise MissingDependency("the general backend needs DOLFINx 0.9 or later")
        conditions = (x for one, *_ in system.exchangers for _, x in one.coefficients())
        if not is_smooth(system.specimen) or any(TEMPERATURE in one.names for one in conditions):
            raise InputError(
                "the general backend has only polynomial capacities and conductivities in T, and "
                "radiation. Use another solver",
                key="solver",
            )
        super().__init__(system, forcing, readout)
        self.comm = MPI.COMM_SELF if comm is None else comm
        self.residual = Residual(system, self.comm)

    def stepper(self, case: Case) -> _Stepper:
        """Return that for one row."""
        return _Stepper(self, case)


class _Stepper:
    """A `Stepper`. Each march keeps its own state, so that several can take turns."""

    def __init__(self, backend: General, case: Case) -> None:
        self._system, self._residual, self._comm = backend.system, backend.residual, backend.comm
        system, self._values = backend.system, case.first
        self._loads = Loads(system, backend.forcing.sources(case), case.values, 1)
        self._own = slice(*self._residual.prolongation.getOwnershipRangeColumn())
        self._exchange = sum(
            one.matrix(one.weights(case.first)[0]) for one in (system.convection, system.contacts)
        )
        self._nodes, self._size = system.space.size, sum(system.coupling.shape)

    def march(self, timeline: Timeline, tally: Tally | None = None) -> Iterator[Fields]:
        """Yield the fields at t = 0 and after each step."""
        system, nodes, zero = self._system, self._nodes, np.zeros(self._size)
        initial = system.initial(self._values)
        # The body takes up its initial temperature before anything else is done to it.
        state = start = self._step(0.0, zero, nodes + system.movable, zero, zero)[0]
        yield Fields(start[None, :nodes] + initial, start[None, nodes:], zero[None, nodes:])
        for length, loads in self._loads.by_step(timeline):
            load = {kind: rows[0] for kind, rows in loads.items()}
            received = length * self._irradiation(load["ambient"])
            right = np.append(length * load["heat"] + received, load["force"])
            given = np.append(load["temperature"], load["displacement"])
            state, parts = self._step(length, state, system.unknowns, given, right, bool(tally))
            self._check(temperatures := state[:nodes] + initial)
            if tally:
                tally.rise, tally.displacement = np.split(state - start, [nodes])
                tally.exposure += length * state[:nodes]
                tally.absorbed += parts[STORED][:nodes]
                tally.lose("conduction", parts[CONDUCTED][:nodes])
                tally.lose("radiation", parts[RADIATED][:nodes] - received)
            yield Fields(temperatures[None], state[None, nodes:], loads["force"])

    def _irradiation(self, ambient: Floats) -> Floats:
        """Return the power that each node gets from surroundings above the reference."""
        system, power = self._system, np.zeros(self._nodes)
        at = self._values | {TEMPERATURE: 0.0, REFERENCE_LEVEL: system.reference(self._values)}
        for condition, rule, own in system.exchangers:
            power -= rule.operator @ condition.loss(at | {AMBIENT_RISE: ambient[own]})
        return power

    def _check(self, temperatures: Floats) -> None:
        space = self._system.space
        for number, material in enumerate(self._system.materials):
            reached = {TEMPERATURE: temperatures[space.nodes.cells[space.materials == number]]}
            for key, formula in material.quantities():
                require_reached(key, formula, {**self._values, **reached})

    def _step(
        self,
        length: float,
        before: Floats,
        free: Indices,
        given: Floats,
        right: Floats,
        is_audited: bool = False,
    ) -> tuple[Floats, dict[int, Floats]]:
        """Return the state after a step, and if it `is_audited` its residual's nonlinear parts.

        The unknowns that are not `free` take their `given` values.
        """
        residual, own, is_held = self._residual, self._own, np.ones(self._size, bool)
        is_held[free] = False
        weights = np.ones(self._size)
        weights[: self._nodes] = self._system.reference(self._values) ** -0.5
        with ExitStack() as stack:
            state, scratch = (residual.prolongation.createVecRight() for _ in range(2))
            exchange = residual.distribute(length * self._exchange)
            for one in state, scratch, exchange:
                stack.callback(one.destroy)
            state.array = before[own]
            residual.restore(self._values, state, length)
            equations = NonlinearSystem(residual, exchange, right[own], is_held[own], given[own])
            if solve(equations, state, weights[own]) <= 0:
                raise newton_failure(length)
            parts = {}
            for part in (STORED, CONDUCTED, RADIATED) if is_audited else ():
                residual.evaluate(state, scratch, part)
                parts[part] = self._gather(scratch)
            return self._gather(state), parts

    def _gather(self, vector: Any) -> Floats:
        return np.concatenate(self._comm.allgather(vector.array_r.copy()))
