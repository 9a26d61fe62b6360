"""Implicit Euler steps on the residual of any laws."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from fem import compat
from fem.backends.backend import Forcing
from fem.backends.case import Case
from fem.backends.general.newton import Equations, solve
from fem.backends.general.residual import ABSORBED, INELASTIC, RADIATED, Residual
from fem.backends.readout import Readout
from fem.backends.stepping import Fields, Loads, Stepping
from fem.backends.timegrid import Timeline
from fem.discrete.system import System
from fem.errors import SolverError
from fem.keys import TEMPERATURE, require
from fem.stack import MPI, PETSc
from meshes import MissingDependency
from meshes.simplex import Floats, Indices
from oed.errors import InputError


class General(Stepping):
    """The ranks of `comm` make the same calls, share each solve, and all get its result."""

    def __init__(self, system: System, forcing: Forcing, readout: Readout, comm: Any) -> None:
        if compat.VERSION < (0, 9):
            raise MissingDependency(
                "a turned material whose properties depend on T needs DOLFINx 0.9 or later. "
                "Install that from conda-forge, or draw the specimen along the material's axes"
            )
        super().__init__(system, forcing, readout)
        self.comm = MPI.COMM_SELF if comm is None else comm
        self.residual = Residual(system, self.comm)

    def stepper(self, case: Case) -> _Solver:
        """Return that for one row."""
        return _Solver(self, case)


class _Solver:
    """The `Stepper`. A march keeps its own state, so that several can take turns."""

    def __init__(self, backend: General, case: Case) -> None:
        self._system, self._residual, self._comm = backend.system, backend.residual, backend.comm
        system, self._values = backend.system, case.first
        self._loads = Loads(system, backend.forcing.sources(case), case.values, 1)
        self._own = slice(*self._residual.prolongation.getOwnershipRangeColumn())
        self._exchange = sum(
            one.matrix(one.weights(case.first)[0]) for one in (system.films, system.contacts)
        )
        self._nodes, self._size = system.space.size, sum(system.coupling.shape)
        self.change = np.zeros((1, self._size))

    def march(self, timeline: Timeline, tally: Floats | None = None) -> Iterator[Fields]:
        """Yield the fields at t = 0 and after each step.

        The forces include those of the inelastic strain, so that K u - B T less them is the
        reaction.
        """
        system, nodes, zero = self._system, self._nodes, np.zeros(self._size)
        initial, history = system.initial(self._values), list[Floats]()
        # The body takes up its initial temperature before anything else is done to it.
        start, parts, history = self._step(0.0, zero, history, nodes + system.movable, zero, zero)
        yield (start[None, :nodes] + initial, start[None, nodes:], -parts[INELASTIC][None, nodes:])
        state = start
        for length, loads in self._loads.by_step(timeline):
            load = {kind: rows[0] for kind, rows in loads.items()}
            received = length * self._irradiation(load["ambient"])
            right = np.append(length * load["heat"] + received, load["force"])
            given = np.append(load["temperature"], load["displacement"])
            state, parts, history = self._step(
                length, state, history, system.unknowns, given, right, tally is not None
            )
            self._check(temperatures := state[:nodes] + initial)
            self.change = (state - start)[None]
            if tally is not None:
                heats = parts[ABSORBED][:nodes], parts[RADIATED][:nodes] - received
                tally[:, 0] += length * state[:nodes], *heats
            forces = load["force"] - parts[INELASTIC][nodes:]
            yield temperatures[None], state[None, nodes:], forces[None]

    def _irradiation(self, ambient: Floats) -> Floats:
        """Return the power that each node gets from the surroundings."""
        system, power = self._system, np.zeros(self._nodes)
        for condition, rule, own in system.radiators:
            absolute = system.reference(self._values) + ambient[own]
            power += condition.emission(self._values) * (rule.operator @ absolute**4)
        return power

    def _check(self, temperatures: Floats) -> None:
        space = self._system.space
        for number, material in enumerate(self._system.materials):
            reached = {TEMPERATURE: temperatures[space.nodes.cells[space.materials == number]]}
            for key, formula in material.quantities():
                try:
                    if TEMPERATURE in formula.names:
                        require(key, formula, {**self._values, **reached})
                except InputError as error:
                    remedy = "Give its formula a floor with max(), or heat the body less"
                    raise SolverError(f"{error}, which the body reaches. {remedy}") from None

    def _step(
        self,
        length: float,
        before: Floats,
        history: list[Floats],
        free: Indices,
        given: Floats,
        right: Floats,
        is_audited: bool = False,
    ) -> tuple[Floats, dict[int, Floats], list[Floats]]:
        """Return the state after a step, parts of its residual, and its internal variables.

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
            residual.restore(self._values, state, history, length)
            equations = Equations(residual, exchange, right[own], is_held[own], given[own])
            if (reason := solve(equations, state, weights[own])) <= 0:
                raise SolverError.of_newton(length, reason, PETSc.SNES.ConvergedReason)
            parts = {}
            for part in (INELASTIC, ABSORBED, RADIATED) if is_audited else (INELASTIC,):
                residual.evaluate(state, scratch, part)
                parts[part] = self._gather(scratch)
            return self._gather(state), parts, residual.history(state)

    def _gather(self, vector: Any) -> Floats:
        return np.concatenate(self._comm.allgather(vector.array_r.copy()))
