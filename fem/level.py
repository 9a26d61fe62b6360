"""One mesh of the family, with its solvers. Importing this module starts PETSc."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import chain, compress, repeat
from typing import Any

import numpy as np

from fem.balance import Balance, Outcome, strike
from fem.box import Box
from fem.case import Case
from fem.design import Sensor
from fem.discrete.probes import Probe, Probes
from fem.discrete.system import System
from fem.formulas import read
from fem.loads.sites import Applied
from fem.loads.sources import Source
from fem.loads.totals import Integral
from fem.peak import largest
from fem.recent import Recent
from fem.rules import TIME, keeps_rule
from fem.scales import slowest_rate
from fem.solvers.direct import DirectSolver, rows_at_once
from fem.solvers.pattern import Pattern
from fem.solvers.reduced import ReducedSolver
from fem.solvers.reduction import Coefficients, Regime
from fem.solvers.timegrid import Euler, Timeline, plan
from fem.solvers.tolerance import Tolerance
from fem.specimen import Specimen
from fem.spots import shape_names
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
        self._probes = Probes(system, smoothing)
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
        """Return the readings: (rows, sensors, times).

        For one row, `outcomes` gains what a balance needs of each run, times the run's weight.
        """
        sensors = case.design.sensors
        readings = np.empty((case.rows, len(sensors), len(case.design.times)))
        solve = self._observe_directly if case.solver == "direct" else self._observe_reduced
        for rows, part, box in self._partition(case):
            probes = [self._probes.place(one, part.values, part.rows, box) for one in sensors]
            readings[rows] = solve(part, probes, outcomes)
        for index, sensor in enumerate(sensors):
            if (sensor.gain, sensor.offset) != (1, 0):
                readings[:, index] *= np.reshape(read(sensor.gain)(case.values), (-1, 1))
                readings[:, index] += np.reshape(read(sensor.offset)(case.values), (-1, 1))
        return readings

    def audit(self, case: Case, stated: Callable[[Applied], Integral]) -> tuple[Floats, Balance]:
        """Return the readings of one row, and its balance. `stated` integrates a stated load."""
        readings = self.observe(case, outcomes := list[Outcome]())
        _, case, _ = next(self._partition(case))
        outcome, end = Outcome(*map(sum, zip(*outcomes, strict=True))), case.design.times[-1]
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
            modes, warmed = solver.modes(case.values, 1, np.eye(solver.size)[None])
            bases = solver.reduction.temperatures, solver.reduction.displacements
            weights = modes.read(self.timeline(case, case.schemes[0][0]))[0].T + initial * warmed
            parts = zip(*np.hsplit(weights, [len(bases[0])]), strict=True)
            states = ((t @ bases[0] + initial, u @ bases[1]) for t, u in parts)
        return ((t, (system.spread @ u).reshape(len(t), -1)) for t, u in states)

    def peak(self, case: Case) -> Floats:
        """Return each row's largest temperature, over all nodes and the ends of all steps."""
        peaks = np.empty(case.rows)
        solve = self._peak_directly if case.solver == "direct" else self._peak_reduced
        for rows, part, _ in self._partition(case):
            peaks[rows] = solve(part)
        return np.maximum(peaks, self.system.initial(case.values))

    def direct(self, case: Case) -> DirectSolver:
        """Return the direct solver for the rows, which are at most `rows_at_once`."""
        sources = self._sources(*self._shapes(case))
        return DirectSolver(self.system, sources, case.values, case.rows, self._pattern)

    def timeline(self, case: Case, euler: Euler | None) -> Timeline:
        """Return the steps and the loads of the first row."""
        shapes, times, first = self._shapes(case), case.design.clock, case.first
        histories = [source.history for source in self._sources(*shapes)]
        timing = (first[name] for history in histories for name in history.names)
        key = shapes, bytes(times), euler, *timing
        return self._timelines.get(key) or self._timelines.keep(
            key, plan(histories, times, first, euler), times.nbytes
        )

    def _partition(self, case: Case) -> Iterator[tuple[Indices, Case, Box | None]]:
        """Yield rows that share a basis, and the box of their sensors' places if that has them."""
        placing = frozenset().union(*(sensor.location_names for sensor in case.design.sensors))
        is_placed = case.box.only(placing).covers(case.values, case.rows)
        for box, group in case.box.only(self._names).cover(case.values, case.rows):
            for rows in filter(len, (group[is_placed[group]], group[~is_placed[group]])):
                places = case.box if is_placed[rows[0]] else None
                yield rows, case.select(rows)._replace(box=box), places

    def _observe_directly(
        self, case: Case, probes: list[Probe], outcomes: list[Outcome] | None
    ) -> Floats:
        sensors, batch = case.design.sensors, rows_at_once(self.system)
        readings = np.zeros((case.rows, len(sensors), len(case.design.times)))
        for group in self._by_timeline(case):
            for rows in np.array_split(group, math.ceil(len(group) / batch)):
                part = case.select(rows)
                direct, lags = self.direct(part), _lags(sensors, part).T
                own = [Probe(entries, weights[rows % len(weights)]) for entries, weights in probes]
                for euler, weight in case.schemes:
                    timeline, record = self.timeline(part, euler), list[Floats]()
                    tally = None if outcomes is None else np.zeros((3, 1, self.system.space.size))
                    states = direct.march(timeline, tally)
                    first = next(states)
                    for step, state in zip(
                        [0.0, *timeline.steps], chain([first], states), strict=True
                    ):
                        fields = (state[sensor.kind != "temperature"] for sensor in sensors)
                        true = np.column_stack(list(map(Probe.read_each, own, fields)))
                        record.append(
                            (lags * record[-1] + step * true) / (lags + step) if record else true
                        )
                    readings[rows] += weight * np.stack(record, axis=2)[..., timeline.readings]
                    if outcomes is not None and tally is not None:
                        changes = (
                            now[0] - before[0] for now, before in zip(state, first, strict=True)
                        )
                        outcomes.append(_outcome([*changes, *tally[:, 0]], timeline, weight))
        return readings

    def _observe_reduced(
        self, case: Case, probes: list[Probe], outcomes: list[Outcome] | None
    ) -> Floats:
        solver, sensors = self._solver(case), case.design.sensors
        bases = solver.reduction.temperatures, solver.reduction.displacements
        is_thermal = np.array([sensor.kind == "temperature" for sensor in sensors])
        outputs = np.zeros((max(len(one.weights) for one in probes), len(probes), solver.size))
        blocks = np.split(outputs, [len(bases[0])], axis=2)
        for index, (probe, field) in enumerate(zip(probes, 1 - is_thermal, strict=True)):
            blocks[field][:, index] = probe.read(bases[field])

        readings = np.empty((case.rows, len(probes), len(case.design.times)))
        batch = max(_BATCH_BYTES // (solver.bytes_each + readings[0].nbytes), 1)
        for group in self._by_timeline(case):
            timeline = self.timeline(case.select(group[:1]), case.schemes[0][0])
            for start in range(0, len(group), batch):
                part = case.select(rows := group[start : start + batch])
                own = outputs[rows] if len(outputs) > 1 else outputs
                modes, warmed = solver.modes(part.values, part.rows, own)
                for index in np.flatnonzero((lags := _lags(sensors, part)).any(axis=1)):
                    modes = modes.lagged(index, lags[index])
                initial = np.reshape(self.system.initial(part.values), (-1, 1))
                readings[rows] = modes.read(timeline) + (initial * (warmed + is_thermal))[..., None]
        if outcomes is not None:
            modes = solver.modes(case.values, 1, np.eye(solver.size)[None])[0]
            last = modes.read(timeline._replace(readings=timeline.readings[-1:]))[0, :, 0]
            weights, moved = np.split(
                np.array([last, modes.integrate(timeline)]), [len(bases[0])], axis=1
            )
            rise, exposure = weights @ bases[0]
            outcomes.append(
                _outcome([rise, moved[0] @ bases[1], exposure, 0 * rise, 0 * rise], timeline)
            )
        return readings

    def _peak_directly(self, case: Case) -> Floats:
        peaks = np.zeros(case.rows)
        for row in range(case.rows):
            direct = self.direct(one := case.select(np.array([row])))
            for euler, weight in case.schemes:
                states = direct.march(self.timeline(one, euler))
                peaks[row] += weight * max(state[0].max() for state in states)
        return peaks

    def _peak_reduced(self, case: Case) -> Floats:
        solver, peaks = self._solver(case), np.empty(case.rows)
        basis = solver.reduction.temperatures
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
        end = case.design.times[-1] if TIME in self._shape_names else 0.0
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


def _lags(sensors: tuple[Sensor, ...], case: Case) -> Floats:
    """Return the time constants: (sensors, rows)."""
    lags = np.zeros((len(sensors), case.rows))
    for row, sensor in zip(lags, sensors, strict=True):
        if sensor.time_constant:
            row[:] = read(sensor.time_constant)(case.values)
    return lags
