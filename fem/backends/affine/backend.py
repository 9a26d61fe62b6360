"""The default backend: reduced bases for ranges of values and times, built as they are needed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from fem.accuracy.balance import Outcome, Tally
from fem.accuracy.expansion import free_capacity, is_plane_strain
from fem.accuracy.scales import slowest_rate
from fem.backends.affine.greedy import reduce_system
from fem.backends.affine.readout import ModalReadout
from fem.backends.affine.reduced import ReducedSolver
from fem.backends.affine.reduction import Coefficients, Regime
from fem.backends.backend import Backend, Forcing, outcome
from fem.backends.case import Case
from fem.backends.peak import largest
from fem.backends.readout import Placed, Readout
from fem.backends.tolerance import Tolerance
from fem.box import ParameterBox
from fem.discrete.affine import Affine
from fem.discrete.system import System
from fem.keys import keeps_rule
from meshes.simplex import Floats

_FIRST_WINDOW = 2.0**-9  # the earliest time of the first basis, in diffusion times of the body
_WINDOW_RATIO = 8.0
_LAST_WINDOW = 14  # By then the basis covers the fastest mode of any mesh.
_SAMPLES = 512
_BATCH_BYTES = 2**24
_COMPARED_TIMES = 24


class Reduced(Backend):
    """For a linear system."""

    def __init__(self, system: System, forcing: Forcing, readout: Readout) -> None:
        super().__init__(system, forcing, readout)
        self._modal = ModalReadout(system, readout)
        self._reduced = lru_cache(maxsize=6)(self._reduce)
        self._slow_rate = lru_cache(maxsize=64)(
            partial(slowest_rate, system.specimen, system.space.mesh.size)
        )

    def observe(self, case: Case, probes: Placed, outcomes: list[Outcome] | None) -> Floats:
        """Read the modes, with no field on the mesh."""
        return self._read(case, probes, self._solver(case), outcomes)

    def _read(
        self, case: Case, probes: Placed, solver: ReducedSolver, outcomes: list[Outcome] | None
    ) -> Floats:
        readings = np.empty((case.rows, case.layout.size))
        projected = self._modal.project(probes, solver)
        frames = sum(solver.size * film.times.nbytes for film in case.layout.cameras)
        is_random = any(source.history.grids for source in self.forcing.sources(case))
        each = solver.bytes_each + readings[0].nbytes + frames
        for group in self.forcing.by_steps(case):
            timeline = self.forcing.timeline(case.select(group[:1]), case.schemes[0][0])
            batch = max(_BATCH_BYTES // (each + 4 * timeline.loads.nbytes * is_random), 1)
            for start in range(0, len(group), batch):
                part = case.select(rows := group[start : start + batch])
                own = (one[rows] if len(one) > 1 else one for one in projected)
                loaded = self.forcing.for_rows(timeline, part)
                readings[rows] = self._modal.of_modes(part, solver, loaded, *own)
        if outcomes is not None:
            modes = solver.modes(case.values, 1)[0]
            last = modes.read(timeline._replace(readings=timeline.readings[-1:]))[0, :, 0]
            weights, moved, _ = solver.by_field(np.array([last, modes.integrate(timeline)]))
            rise, exposure = weights @ solver.reduction.temperatures
            moved = moved[0] @ solver.reduction.displacements
            tally = Tally(*self.system.coupling.shape)
            tally.rise, tally.displacement, tally.exposure = rise, moved, exposure
            outcomes.append(outcome(tally, timeline))
        return readings

    def fields(self, case: Case) -> Iterator[tuple[Floats, ...]]:
        """Expand the modes in their bases."""
        solver, initial = self._solver(case), self.system.initial(case.first)
        modes, warmed = solver.modes(case.values, 1)
        bases = solver.reduction.bases
        weights = (
            modes.read(self.forcing.timeline(case, case.schemes[0][0]))[0].T + initial * warmed
        )
        parts = zip(*solver.by_field(weights)[:2], strict=True)
        return ((t @ bases[0] + initial, u @ bases[1]) for t, u in parts)

    def peak(self, case: Case, nodes: Any) -> Floats:
        """Search the reduced field."""
        solver, peaks = self._solver(case), np.empty(case.rows)
        basis = solver.reduction.temperatures[:, nodes]
        outputs = np.eye(len(basis), solver.size)[None]
        for group in self.forcing.by_timeline(case):
            timeline = self.forcing.timeline(case.select(group[:1]), case.schemes[0][0])
            timeline = timeline._replace(readings=np.arange(len(timeline.steps) + 1))
            batch = max(_BATCH_BYTES // (solver.bytes_each + len(basis) * timeline.steps.nbytes), 1)
            for start in range(0, len(group), batch):
                part = case.select(rows := group[start : start + batch])
                modes = solver.modes(part.values, part.rows, outputs)[0]
                peaks[rows] = largest(basis, modes.read(timeline))
        return peaks + self.system.initial(case.values)

    def gaps(self, case: Case) -> Floats:
        """Return how much free expansion changes each row's temperatures, over their largest rise.

        Both are solved on one basis, whose own error then drops out.
        """
        solver, gaps = self._solver(case), np.empty(case.rows)
        free = solver.uncoupled(self._free_capacity)
        basis = np.asarray(solver.reduction.temperatures)
        for row in range(case.rows):
            timeline = self.forcing.timeline(one := case.select(np.array([row])), None)
            times = np.geomspace(1, len(timeline.readings), _COMPARED_TIMES).round().astype(int)
            ours, theirs = (
                x.modes(one.values, 1)[0].read(timeline)[0, : len(basis), np.unique(times) - 1]
                for x in (solver, free)
            )
            gaps[row] = np.abs((theirs - ours) @ basis).max() / (np.abs(ours @ basis).max() or 1.0)
        return gaps

    @cached_property
    def _free_capacity(self) -> Affine:
        system, space, terms = self.system, self.system.space, []
        for number in np.unique(space.materials):
            rule = space.over_cells(np.flatnonzero(space.materials == number))
            is_flat = is_plane_strain(system.specimen, space.mesh.dim)
            capacity = free_capacity(system.materials[number], is_flat)
            terms.append((capacity, rule.operator @ rule.values))
        return Affine.of(system.capacity.shape, terms)

    def _solver(self, case: Case) -> ReducedSolver:
        """Return a solver from a fixed ladder, so that designs with similar times share it."""
        earliness = _FIRST_WINDOW / (case.delay * self._slow_rate(case.box))
        window = math.ceil(math.log(max(earliness, 1.0), _WINDOW_RATIO) - 1e-9)
        return self._reduced(
            case.box, min(window, _LAST_WINDOW), self.forcing.shapes(case), case.tolerance
        )

    def _reduce(
        self,
        box: ParameterBox,
        window: int,
        shapes: tuple[ParameterBox, float],
        tolerance: Tolerance,
    ) -> ReducedSolver:
        values = {name: np.append(box.centre[name], x) for name, x in box.sample(_SAMPLES).items()}
        is_valid = np.ones(1 + _SAMPLES, dtype=bool)
        for key, formula in self.system.specimen.coefficients:
            is_valid &= keeps_rule(key, formula, values)
        values = {name: samples[is_valid] for name, samples in values.items()}
        slow_rate = self._slow_rate(box)
        samples = Coefficients.at(self.system, values, int(is_valid.sum()))
        earliest = _FIRST_WINDOW / _WINDOW_RATIO**window / slow_rate
        remoteness = np.append(0.0, box.remoteness(_SAMPLES))[is_valid]
        regime = Regime(samples, slow_rate, earliest, tolerance, remoteness)
        problem = self.system, self.forcing.expanded(*shapes), regime
        return ReducedSolver(*problem, reduce_system(*problem))
