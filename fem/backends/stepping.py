"""The backends that take implicit Euler steps on the whole mesh."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import compress, repeat
from typing import Any, Protocol

import numpy as np

from fem.accuracy.balance import Outcome
from fem.backends.backend import Backend, outcome
from fem.backends.case import Case
from fem.backends.readout import Placed
from fem.backends.timegrid import Timeline
from fem.discrete.system import System
from fem.formulas import Values
from fem.loads.sources import Source
from meshes.simplex import Floats

Fields = tuple[Floats, Floats, Floats]
"""The rows' temperatures, displacements and forces."""


class Stepper(Protocol):
    """Steps some rows through time. A row's state is all temperatures, then the displacements.

    Attributes
    ----------
    change
        Of the states, in the latest march so far.
    """

    change: Floats

    def march(self, timeline: Timeline, tally: Floats | None = None) -> Iterator[Fields]:
        """Yield the fields at t = 0 and after each step.

        `tally` is (3, rows, nodes). It gains the rise's integral over time, and the heat that the
        nonlinear terms store and radiate.
        """


class Loads:
    """The vectors of each kind of load, for some rows of values."""

    def __init__(self, system: System, sources: Sequence[Source], values: Values, rows: int):
        kinds = np.array([source.kind for source in sources for _ in source.vectors], dtype=str)
        self._parts = {}
        for kind, size in system.load_sizes.items():
            own = (
                s.amplitudes(values, rows)[..., None] * s.vectors for s in sources if s.kind == kind
            )
            self._parts[kind] = kinds == kind, np.hstack([np.empty((rows, 0, size)), *own])

    def by_step(self, timeline: Timeline) -> Iterator[tuple[float, dict[str, Floats]]]:
        """Yield each step's length, and the loads at its end."""
        for length, loads in zip(timeline.steps, timeline.loads.sum(axis=1), strict=True):
            yield length, {kind: loads[own] @ part for kind, (own, part) in self._parts.items()}


class Stepping(Backend):
    """Runs a `Stepper` on each of a case's schemes, and combines the results."""

    rows_at_once = 1

    @abstractmethod
    def stepper(self, case: Case) -> Stepper:
        """Return that for the rows, which are at most `rows_at_once`."""

    def observe(self, case: Case, probes: Placed, outcomes: list[Outcome] | None) -> Floats:
        """Read the fields after each step."""
        readings, nodes = np.zeros((case.rows, case.layout.size)), self.system.space.size
        for group in self.forcing.by_timeline(case):
            for rows in np.array_split(group, math.ceil(len(group) / self.rows_at_once)):
                part, own = case.select(rows), [[one.only(rows) for one in x] for x in probes]
                stepper = self.stepper(part)
                for euler, weight in case.schemes:
                    timeline = self.forcing.timeline(part, euler)
                    tally = None if outcomes is None else np.zeros((3, 1, nodes))
                    states = stepper.march(timeline, tally)
                    readings[rows] += weight * self.readout.of_states(part, own, timeline, states)
                    if outcomes is not None and tally is not None:
                        changes = np.split(stepper.change[0], [nodes])
                        outcomes.append(outcome([*changes, *tally[:, 0]], timeline, weight))
        return readings

    def fields(self, case: Case) -> Iterator[tuple[Floats, ...]]:
        """Run the schemes side by side, so that no field is kept."""
        runs = []
        for euler, weight in case.schemes:
            timeline = self.forcing.timeline(case, euler)
            is_read = np.isin(np.arange(len(timeline.steps) + 1), timeline.readings)
            runs.append(zip(compress(self.stepper(case).march(timeline), is_read), repeat(weight)))
        for one in zip(*runs, strict=True):
            yield tuple(np.sum([w * state[field][0] for state, w in one], 0) for field in (0, 1))

    def peak(self, case: Case, nodes: Any) -> Floats:
        """Step each row alone."""
        peaks = np.zeros(case.rows)
        for row in range(case.rows):
            stepper = self.stepper(one := case.select(np.array([row])))
            for euler, weight in case.schemes:
                states = stepper.march(self.forcing.timeline(one, euler))
                peaks[row] += weight * max(state[0][:, nodes].max() for state in states)
        return peaks
