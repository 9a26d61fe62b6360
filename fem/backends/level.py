"""One mesh of the family, with its solvers. Importing this module starts PETSc."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import compress, repeat
from typing import Any

import numpy as np

from fem.accuracy.balance import Balance, Outcome, strike
from fem.accuracy.scales import slowest_rate
from fem.accuracy.spots import shape_names
from fem.backends.affine.direct import DirectSolver, rows_at_once
from fem.backends.affine.reduced import ReducedSolver
from fem.backends.affine.reduction import Coefficients, Regime
from fem.backends.affine.tolerance import Tolerance
from fem.backends.batched.pattern import Pattern
from fem.backends.case import Case
from fem.backends.peak import largest
from fem.backends.readout import Placed, Readout
from fem.backends.recent import Recent
from fem.backends.timegrid import Euler, Timeline, plan
from fem.box import Box
from fem.discrete.system import System
from fem.keys import TIME, keeps_rule
from fem.loads.sites import Applied
from fem.loads.sources import Source
from fem.loads.totals import Integral
from fem.specimen import Specimen
from meshes.simplex import Floats, Indices

_FIRST_WINDOW = 2.0**-9  # the earliest time of the first basis, in diffusion times of the body
_WINDOW_RATIO = 8.0
_LAST_WINDOW = 14  # By then the basis covers the fastest mode of any mesh.
_SAMPLES = 512
_BATCH_BYTES = 2**24
_TIMELINE_BYTES = 2**21  # A design asks for its few timelines many times over.


class Level:
    """Solves one system for any parameters and designs."""

    def __init__(self, specimen: Specimen, system: System, smoothing: int) -> None:
        self.system, self._specimen = system, specimen
        self._readout = Readout(system, smoothing)
        self._sources = lru_cache(maxsize=4)(self._expand)
        self._reduced = lru_cache(maxsize=6)(self._reduce)
        self._slow_rate = lru_cache(maxsize=64)(
            partial(slowest_rate, specimen, system.space.mesh.size)
        )
        self._pattern = Pattern(system) if system.nonlinear else None
        self._timelines = Recent[Timeline](_TIMELINE_BYTES)
        self._shape_names = shape_names(specimen)
        self._names = self._shape_names.union(*(one.names for _, one in specimen.coefficients))

    def observe(self, case: Case, outcomes: list[Outcome] | None = None) -> Floats:
        """Return the readings: (rows, observations).

        For one row, `outcomes` gains what a balance needs of each run, times the run's weight.
        """
        readings = np.empty((case.rows, case.layout.size))
        solve = self._observe_directly if case.solver == "direct" else self._observe_reduced
        for rows, part, box in self._partition(case):
            readings[rows] = solve(part, self._readout.place(part, box), outcomes)
        self._readout.amplify(case, readings)
        return readings

    def audit(self, case: Case, stated: Callable[[Applied], Integral]) -> tuple[Floats, Balance]:
        """Return the readings of one row, and its balance. `stated` integrates a stated load."""
        readings = self.observe(case, outcomes := list[Outcome]())
        _, case, _ = next(self._partition(case))
        outcome, end = Outcome(*map(sum, zip(*outcomes, strict=True))), case.layout.design.end
        sources = self._sources(*self._shapes(case))
        return readings, strike(self.system, sources, case.first, end, outcome, stated)

    def solve(self, case: Case) -> Iterator[tuple[Floats, Floats]]:
        """Yield each node's temperature and displacement at each time, for one row."""
        _, case, _ = next(self._partition(case))
        system = self.system
        states: Iterator[Any]
        if case.solver == "direct":
            direct, runs = self.direct(case), []
            for euler, weight in case.schemes:
                timeline = self.timeline(case, euler)
                is_read = np.isin(np.arange(len(timeline.steps) + 1), timeline.readings)
                runs.append(zip(compress(direct.march(timeline), is_read), repeat(weight)))
            states = (
                tuple(sum(weight * state[field][0] for state, weight in one) for field in (0, 1))
                for one in zip(*runs, strict=True)
            )
        else:
            solver, initial = self._solver(case), system.initial(case.first)
            modes, warmed = solver.modes(case.values, 1)
            bases = solver.reduction.bases
            weights = modes.read(self.timeline(case, case.schemes[0][0]))[0].T + initial * warmed
            parts = zip(*solver.by_field(weights)[:2], strict=True)
            states = ((t @ bases[0] + initial, u @ bases[1]) for t, u in parts)
        return ((t, (system.spread @ u).reshape(len(t), -1)) for t, u in states)

    def peak(self, case: Case, region: str | None) -> Floats:
        """Return each row's largest temperature, over the nodes and the ends of all steps."""
        space, peaks = self.system.space, np.empty(case.rows)
        nodes = np.unique(space.nodes.cells[space.mesh.regions[region]]) if region else slice(None)
        solve = self._peak_directly if case.solver == "direct" else self._peak_reduced
        for rows, part, _ in self._partition(case):
            peaks[rows] = solve(part, nodes)
        return np.maximum(peaks, self.system.initial(case.values))

    def direct(self, case: Case) -> DirectSolver:
        """Return the direct solver for the rows, which are at most `rows_at_once`."""
        sources = self._sources(*self._shapes(case))
        return DirectSolver(self.system, sources, case.values, case.rows, self._pattern)

    def timeline(self, case: Case, euler: Euler | None) -> Timeline:
        """Return the steps and the loads of the first row."""
        shapes, times, first = self._shapes(case), case.layout.design.moments, case.first
        histories = [source.history for source in self._sources(*shapes)]
        timing = (first[name] for history in histories for name in history.names)
        key = shapes, bytes(times), euler, *timing
        return self._timelines.get(key) or self._timelines.keep(
            key, plan(histories, times, first, euler), times.nbytes
        )

    def _partition(self, case: Case) -> Iterator[tuple[Indices, Case, Box | None]]:
        """Yield rows that share a basis, and the box of their sensors' places if that has them."""
        placing = frozenset().union(*(one.location_names for one in case.layout.design.sensors))
        is_placed = case.box.only(placing).covers(case.values, case.rows)
        for box, group in case.box.only(self._names).cover(case.values, case.rows):
            for rows in filter(len, (group[is_placed[group]], group[~is_placed[group]])):
                places = case.box if is_placed[rows[0]] else None
                yield rows, case.select(rows)._replace(box=box), places

    def _observe_directly(
        self, case: Case, probes: Placed, outcomes: list[Outcome] | None
    ) -> Floats:
        readings, batch = np.zeros((case.rows, case.layout.size)), rows_at_once(self.system)
        for group in self._by_timeline(case):
            for rows in np.array_split(group, math.ceil(len(group) / batch)):
                part, own = case.select(rows), [[one.only(rows) for one in x] for x in probes]
                direct = self.direct(part)
                for euler, weight in case.schemes:
                    timeline = self.timeline(part, euler)
                    tally = None if outcomes is None else np.zeros((3, 1, self.system.space.size))
                    states = direct.march(timeline, tally)
                    readings[rows] += weight * self._readout.of_states(part, own, timeline, states)
                    if outcomes is not None and tally is not None:
                        changes = np.split(direct.change[0], [self.system.space.size])
                        outcomes.append(_outcome([*changes, *tally[:, 0]], timeline, weight))
        return readings

    def _observe_reduced(
        self, case: Case, probes: Placed, outcomes: list[Outcome] | None
    ) -> Floats:
        solver, readings = self._solver(case), np.empty((case.rows, case.layout.size))
        projected = self._readout.project(probes, solver)
        frames = sum(solver.size * film.times.nbytes for film in case.layout.cameras)
        batch = max(_BATCH_BYTES // (solver.bytes_each + readings[0].nbytes + frames), 1)
        for group in self._by_timeline(case):
            timeline = self.timeline(case.select(group[:1]), case.schemes[0][0])
            for start in range(0, len(group), batch):
                part = case.select(rows := group[start : start + batch])
                own = (one[rows] if len(one) > 1 else one for one in projected)
                readings[rows] = self._readout.of_modes(part, solver, timeline, *own)
        if outcomes is not None:
            modes = solver.modes(case.values, 1)[0]
            last = modes.read(timeline._replace(readings=timeline.readings[-1:]))[0, :, 0]
            weights, moved, _ = solver.by_field(np.array([last, modes.integrate(timeline)]))
            rise, exposure = weights @ solver.reduction.temperatures
            moved = moved[0] @ solver.reduction.displacements
            outcomes.append(_outcome([rise, moved, exposure, 0 * rise, 0 * rise], timeline))
        return readings

    def _peak_directly(self, case: Case, nodes: Any) -> Floats:
        peaks = np.zeros(case.rows)
        for row in range(case.rows):
            direct = self.direct(one := case.select(np.array([row])))
            for euler, weight in case.schemes:
                states = direct.march(self.timeline(one, euler))
                peaks[row] += weight * max(state[0][:, nodes].max() for state in states)
        return peaks

    def _peak_reduced(self, case: Case, nodes: Any) -> Floats:
        solver, peaks = self._solver(case), np.empty(case.rows)
        basis = solver.reduction.temperatures[:, nodes]
        outputs = np.eye(len(basis), solver.size)[None]
        for group in self._by_timeline(case):
            timeline = self.timeline(case.select(group[:1]), case.schemes[0][0])
            timeline = timeline._replace(readings=np.arange(len(timeline.steps) + 1))
            batch = max(_BATCH_BYTES // (solver.bytes_each + len(basis) * timeline.steps.nbytes), 1)
            for start in range(0, len(group), batch):
                part = case.select(rows := group[start : start + batch])
                modes = solver.modes(part.values, part.rows, outputs)[0]
                peaks[rows] = largest(basis, modes.read(timeline))
        return peaks + self.system.initial(case.values)

    def _by_timeline(self, case: Case) -> list[Indices]:
        """Return the groups of rows whose loads have the same course in time."""
        sources = self._sources(*self._shapes(case))
        names = frozenset().union(*(source.history.names for source in sources))
        columns = [case.values[name] for name in names if np.ndim(case.values[name])]
        if not columns:
            return [np.arange(case.rows)]
        groups: dict[tuple[float, ...], list[int]] = {}
        for row, *key in zip(range(case.rows), *columns, strict=True):
            groups.setdefault(tuple(key), []).append(row)
        return list(map(np.array, groups.values()))

    def _shapes(self, case: Case) -> tuple[Box, float]:
        """Return all that the shapes of the loads depend on."""
        end = case.layout.design.end if TIME in self._shape_names else 0.0
        return case.box.only(self._shape_names), end

    def _expand(self, box: Box, end: float) -> list[Source]:
        return [loading.expand(box, end) for loading in self.system.loadings]

    def _solver(self, case: Case) -> ReducedSolver:
        """Return a solver from a fixed ladder, so that designs with similar times share it."""
        earliness = _FIRST_WINDOW / (case.delay * self._slow_rate(case.box))
        window = math.ceil(math.log(max(earliness, 1.0), _WINDOW_RATIO) - 1e-9)
        return self._reduced(
            case.box, min(window, _LAST_WINDOW), self._shapes(case), case.tolerance
        )

    def _reduce(
        self, box: Box, window: int, shapes: tuple[Box, float], tolerance: Tolerance
    ) -> ReducedSolver:
        values = {name: np.append(box.centre[name], x) for name, x in box.sample(_SAMPLES).items()}
        is_valid = np.ones(1 + _SAMPLES, dtype=bool)
        for key, formula in self._specimen.coefficients:
            is_valid &= keeps_rule(key, formula, values)
        values = {name: samples[is_valid] for name, samples in values.items()}
        slow_rate = self._slow_rate(box)
        samples = Coefficients.at(self.system, values, int(is_valid.sum()))
        earliest = _FIRST_WINDOW / _WINDOW_RATIO**window / slow_rate
        regime = Regime(samples, slow_rate, earliest, tolerance)
        return ReducedSolver(self.system, self._sources(*shapes), regime)


def _outcome(fields: list[Floats], timeline: Timeline, weight: float = 1.0) -> Outcome:
    peaks = np.abs(timeline.loads.sum(axis=1)).max(axis=0, initial=0.0)
    return Outcome(
        *(weight * one for one in (*fields, timeline.doses, timeline.loads_when_read[-1], peaks))
    )
