"""The backends that take implicit time steps on the whole mesh."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import compress, repeat
from typing import Any, NamedTuple, Protocol

import numpy as np

from fem.accuracy.balance import Tally
from fem.backends.backend import Backend
from fem.backends.case import Case
from fem.backends.readout import Placed, of_rows
from fem.backends.timegrid import Timeline
from fem.discrete.system import System
from fem.formulas import Values
from fem.loads.sources import Source
from meshes.simplex import Floats, Indices


class Fields(NamedTuple):
    """What the rows have after a step. The last two are at the points of an inelastic body.

    Attributes
    ----------
    stresses : (rows, cells * components * points)
        Only if a sensor reads them.
    equivalents
        Until the next step, returns the plastic and the creep strain: (rows, cells * points * 2).
    """

    temperatures: Floats
    displacements: Floats
    forces: Floats
    stresses: Floats | None = None
    equivalents: Callable[[], Floats] | None = None

    def of_first_row(self) -> list[Floats]:
        """Return the temperatures, the displacements, and the `equivalents` if there are any."""
        inelastic = [self.equivalents()[0]] if self.equivalents else []
        return [self.temperatures[0], self.displacements[0], *inelastic]


class Stepper(Protocol):
    """Steps some rows through time."""

    def march(self, timeline: Timeline, tally: Tally | None = None) -> Iterator[Fields]:
        """Yield the fields at t = 0 and after each step, and keep the first row's `tally`."""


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

    def batches(self, case: Case) -> Iterator[Indices]:
        """Yield the rows that are stepped together."""
        for group in self.forcing.by_timeline(case):
            yield from np.array_split(group, math.ceil(len(group) / self.rows_at_once))

    def observe(self, case: Case, probes: Placed) -> Floats:
        """Read the fields after each step."""
        readings = np.zeros((case.rows, case.layout.size))
        for rows in self.batches(case):
            stepper, own = self.stepper(part := case.select(rows)), of_rows(probes, rows)
            for scheme, weight in case.schemes:
                timeline = self.forcing.timeline(part, scheme, for_sensors=True)
                states = stepper.march(timeline)
                readings[rows] += weight * self.readout.of_states(part, own, timeline, states)
        return readings

    def audit(self, case: Case, probes: Placed) -> tuple[Floats, Tally]:
        """Combine the tallies of the schemes with the same weights as their readings."""
        stepper, readings, tallies = self.stepper(case), np.zeros((1, case.layout.size)), []
        for scheme, weight in case.schemes:
            timeline = self.forcing.timeline(case, scheme, for_sensors=True)
            states = stepper.march(timeline, tally := self._start_tally(timeline))
            readings += weight * self.readout.of_states(case, probes, timeline, states)
            tallies.append(weight * tally)
        return readings, sum(tallies[1:], tallies[0])

    def fields(self, case: Case) -> Iterator[tuple[Floats, ...]]:
        """Run the schemes side by side, so that no field is kept."""
        runs = []
        for scheme, weight in case.schemes:
            timeline = self.forcing.timeline(case, scheme)
            is_read = np.isin(np.arange(len(timeline.steps) + 1), timeline.readings)
            runs.append(zip(compress(self.stepper(case).march(timeline), is_read), repeat(weight)))
        for at_once in zip(*runs, strict=True):
            terms = ([weight * x for x in fields.of_first_row()] for fields, weight in at_once)
            yield tuple(np.sum(field, axis=0) for field in zip(*terms, strict=True))

    def peak(self, case: Case, nodes: Any) -> Floats:
        """Step each row alone."""
        peaks = np.zeros(case.rows)
        for row in range(case.rows):
            stepper = self.stepper(one := case.select(np.array([row])))
            for scheme, weight in case.schemes:
                states = stepper.march(self.forcing.timeline(one, scheme))
                peaks[row] += weight * max(x.temperatures[:, nodes].max() for x in states)
        return peaks
