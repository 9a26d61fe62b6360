"""The backends that diagonalize a small system, and integrate it mode by mode."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from fem.accuracy.balance import Tally
from fem.backends.affine.readout import ModalReadout, ModalSolver
from fem.backends.backend import Backend
from fem.backends.case import Case
from fem.backends.forcing import Forcing
from fem.backends.readout import Placed, Readout
from fem.discrete.system import System
from meshes.simplex import Floats

#: Rows are integrated together while they take no more than this.
_BATCH_BYTES = 2**24

#: A field's largest value is sought among so many entries at a time.
_BLOCK_ENTRIES = 2**18


class Modal(Backend):
    """For a linear system. A subclass only has to find the `ModalSolver` of a case."""

    def __init__(self, system: System, forcing: Forcing, readout: Readout) -> None:
        super().__init__(system, forcing, readout)
        self._modal = ModalReadout(system, readout)

    @abstractmethod
    def _solver(self, case: Case) -> ModalSolver:
        """Return one that serves these rows."""

    def observe(self, case: Case, probes: Placed) -> Floats:
        """Read the modes, with no field on the mesh."""
        return self._read(case, probes, self._solver(case))

    def _read(self, case: Case, probes: Placed, solver: ModalSolver) -> Floats:
        readings = np.empty((case.rows, case.layout.size))
        projected = self._modal.project(probes, solver)
        frames = sum(solver.size * film.times.nbytes for film in case.layout.cameras)
        is_random = any(source.history.grids for source in self.forcing.sources(case))
        each = solver.bytes_each + readings[0].nbytes + frames
        for group in self.forcing.by_steps(case):
            timeline = self.forcing.timeline(case.select(group[:1]), case.scheme)
            batch = max(_BATCH_BYTES // (each + 4 * timeline.loads.nbytes * is_random), 1)
            for start in range(0, len(group), batch):
                part = case.select(rows := group[start : start + batch])
                own = (one[rows] if len(one) > 1 else one for one in projected)
                loaded = self.forcing.for_rows(timeline, part)
                readings[rows] = self._modal.of_modes(part, solver, loaded, *own)
        return readings

    def audit(self, case: Case, probes: Placed) -> tuple[Floats, Tally]:
        """Expand the last state, and its integral over time, in the bases."""
        return self.observe(case, probes), self._tally(case)

    def _tally(self, case: Case) -> Tally:
        solver, timeline = self._solver(case), self.forcing.timeline(case, case.scheme)
        modes, tally = solver.modes(case.values, 1)[0], self._start_tally(timeline)
        last = modes.read(timeline._replace(readings=timeline.readings[-1:]))[0, :, 0]
        weights, moved, _ = solver.by_field(np.array([last, modes.integrate(timeline)]))
        tally.rise, tally.exposure = weights @ solver.bases.temperatures
        tally.displacement = moved[0] @ solver.bases.displacements
        return tally

    def fields(self, case: Case) -> Iterator[tuple[Floats, ...]]:
        """Expand the modes in their bases."""
        solver, initial = self._solver(case), self.system.initial(case.first)
        (modes, warmed), bases = solver.modes(case.values, 1), solver.bases
        weights = modes.read(self.forcing.timeline(case, case.scheme))[0].T + initial * warmed
        parts = zip(*solver.by_field(weights)[:2], strict=True)
        return ((t @ bases.temperatures + initial, u @ bases.displacements) for t, u in parts)

    def peak(self, case: Case, nodes: Any) -> Floats:
        """Search the expanded field."""
        solver, peaks = self._solver(case), np.empty(case.rows)
        basis = solver.bases.temperatures[:, nodes]
        outputs = np.eye(len(basis), solver.size)[None]
        for group in self.forcing.by_timeline(case):
            timeline = self.forcing.timeline(case.select(group[:1]), case.scheme)
            timeline = timeline._replace(readings=np.arange(len(timeline.steps) + 1))
            batch = max(_BATCH_BYTES // (solver.bytes_each + len(basis) * timeline.steps.nbytes), 1)
            for start in range(0, len(group), batch):
                part = case.select(rows := group[start : start + batch])
                modes = solver.modes(part.values, part.rows, outputs)[0]
                peaks[rows] = _largest(basis, modes.read(timeline))
        return peaks + self.system.initial(case.values)


def _largest(basis: Floats, weights: Floats) -> Floats:
    """Return each row's largest value, for a basis (vectors, nodes) and (rows, vectors, times)."""
    flat = weights.transpose(0, 2, 1).reshape(-1, len(basis))
    block = max(_BLOCK_ENTRIES // basis.shape[1], 16)
    parts = np.split(flat, range(block, len(flat), block))
    tops = np.concatenate([(part @ basis).max(axis=1) for part in parts])
    return np.asarray(tops.reshape(len(weights), -1).max(axis=1))
