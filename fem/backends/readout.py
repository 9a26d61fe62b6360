"""From a solver's states, or from its modes, to what the instruments read."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fem.backends.affine.reduced import ReducedSolver
from fem.backends.case import Case
from fem.backends.timegrid import Timeline
from fem.box import Box
from fem.discrete.affine import multiply
from fem.discrete.pictures import picture
from fem.discrete.probes import DISPLACEMENTS, TEMPERATURES, Probe, Probes
from fem.discrete.system import System
from fem.formulas import read
from fem.layout import Film
from fem.sensors.camera import Compression
from fem.sensors.pixels import Pixels
from meshes.simplex import Floats

Placed = Sequence[Sequence[Probe]]
"""The probes of each sensor."""

_FRAMES_AT_ONCE = 8


class Readout:
    """The sensors and the cameras on one level. Readings are (rows, observations)."""

    def __init__(self, system: System, smoothing: int) -> None:
        self._system, self._probes = system, Probes(system, smoothing)
        self._picture = lru_cache(maxsize=4)(partial(picture, system))
        self._album = lru_cache(maxsize=4)(self._film_basis)

    def place(self, case: Case, box: Box | None) -> Placed:
        """Return the probes for these rows, whose sensors' places lie in `box` if it is given."""
        sensors = case.layout.design.sensors
        return [self._probes.place(one, case.values, case.rows, box) for one in sensors]

    def of_states(
        self, case: Case, probes: Placed, timeline: Timeline, states: Iterable[Any]
    ) -> Floats:
        """Read the fields at t = 0 and after each step."""
        layout, record = case.layout, list[Floats]()
        readings, lags = np.empty((case.rows, layout.size)), _lags(case).T
        shots = [_at(timeline, case, one.times).readings for one in layout.cameras]
        for index, (step, state) in enumerate(zip([0.0, *timeline.steps], states, strict=True)):
            true = np.zeros(lags.shape)
            for column, own in enumerate(probes):
                for probe in own:
                    true[:, column] += probe.read_each(state[probe.field])
            record.append((lags * record[-1] + step * true) / (lags + step) if record else true)
            for film, taken in zip(layout.cameras, shots, strict=True):
                for frame in np.flatnonzero(taken == index):
                    fields = state[_field(film.pixels)]
                    film.of(readings)[..., frame] = self._frames(*film.optics, fields)
        series = np.stack(record, axis=2)[..., _at(timeline, case, layout.design.clock).readings]
        readings[:, : series[0].size] = series.reshape(case.rows, -1)
        return readings

    def project(self, probes: Placed, solver: ReducedSolver) -> tuple[Floats, Floats]:
        """Return what the sensors read of each coordinate, and of an even degree.

        Both start with the axes (rows or 1, sensors).
        """
        bases = solver.reduction.bases
        found = [(i, x, x.read(bases[x.field])) for i, own in enumerate(probes) for x in own]
        shape = max((len(values) for *_, values in found), default=1), len(probes)
        outputs, even = np.zeros((*shape, solver.size)), np.zeros(shape)
        blocks = solver.by_field(outputs)
        for index, probe, values in found:
            blocks[probe.field][:, index] += values
            if probe.field == TEMPERATURES and self._system.initial:
                even[:, index] += (probe.factors * probe.weights.sum(axis=2)).sum(axis=1)
        return outputs, even

    def of_modes(
        self, case: Case, solver: ReducedSolver, timeline: Timeline, outputs: Floats, even: Floats
    ) -> Floats:
        """Integrate the modes, and read them. The last arguments are those from `project`."""
        layout, readings = case.layout, np.empty((case.rows, case.layout.size))
        initial = np.reshape(self._system.initial(case.values), (-1, 1, 1))
        if layout.design.sensors:
            modes, warmed = solver.modes(case.values, case.rows, outputs)
            for index in np.flatnonzero((lags := _lags(case)).any(axis=1)):
                modes = modes.lagged(index, lags[index])
            series = modes.read(_at(timeline, case, layout.design.clock))
            series += initial * (warmed + even)[..., None]
            readings[:, : series[0].size] = series.reshape(case.rows, -1)
        if layout.cameras:
            modes, warmed = solver.modes(case.values, case.rows)
        for film in layout.cameras:
            weights = modes.read(_at(timeline, case, film.times)) + initial * warmed[..., None]
            basis = solver.reduction.bases[field := _field(film.pixels)]
            weights = solver.by_field(weights.swapaxes(1, 2))[field].swapaxes(1, 2)
            if film.traces <= basis.shape[1]:
                album = self._album(solver, *film.optics)
                film.of(readings)[:] = album[:, :-1] @ weights + initial * album[:, -1:]
                continue
            # With more pixels than unknowns, the way through the fields takes less.
            evens = np.broadcast_to(initial.ravel(), case.rows) * (field == TEMPERATURES)
            for frames, own, start in zip(film.of(readings), weights, evens, strict=True):
                frames[:] = self._frames(*film.optics, own.T @ basis + start).T
        return readings

    def amplify(self, case: Case, readings: Floats) -> None:
        """Apply each instrument's gain and offset."""
        for channel in case.layout.channels:
            gain, offset = channel.instrument.gain, channel.instrument.offset
            if (gain, offset) == (1, 0):
                continue
            own, even = channel.of(readings), np.ones((1, 1))
            if isinstance(channel, Film) and (compression := channel.instrument.compression):
                even = compression(np.ones((1, channel.pixels.count)))
            own *= np.reshape(read(gain)(case.values), (-1, 1, 1))
            own += np.reshape(read(offset)(case.values), (-1, 1, 1)) * even.T

    def _frames(self, pixels: Pixels, compression: Compression | None, fields: Floats) -> Floats:
        """Return the frame of each row of `fields`."""
        parts = np.array_split(fields, 1 + len(fields) // _FRAMES_AT_ONCE)
        frames = (multiply(self._picture(pixels), part) for part in parts)
        return np.vstack([compression(one) if compression else one for one in frames])

    def _film_basis(
        self, solver: ReducedSolver, pixels: Pixels, compression: Compression | None
    ) -> Floats:
        """Return in columns the frame of each field of a basis, and last that of an even degree."""
        basis = solver.reduction.bases[field := _field(pixels)]
        even = np.full((1, basis.shape[1]), float(field == TEMPERATURES))
        return self._frames(pixels, compression, np.vstack([basis, even])).T


def _field(pixels: Pixels) -> int:
    return DISPLACEMENTS if any(pixels.components) else TEMPERATURES


def _at(timeline: Timeline, case: Case, times: Floats) -> Timeline:
    """Return the timeline with only these of its readings."""
    if len(times) == len(timeline.readings):
        return timeline
    places = np.searchsorted(case.layout.design.moments, times)
    return timeline._replace(readings=timeline.readings[places])


def _lags(case: Case) -> Floats:
    """Return the time constants: (sensors, rows)."""
    sensors = case.layout.design.sensors
    lags = np.zeros((len(sensors), case.rows))
    for row, sensor in zip(lags, sensors, strict=True):
        if sensor.time_constant:
            row[:] = read(sensor.time_constant)(case.values)
    return lags
