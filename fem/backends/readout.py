"""From a solver's states to what the instruments read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fem.backends.case import Case
from fem.backends.timegrid import Timeline
from fem.box import ParameterBox
from fem.discrete.affine import multiply
from fem.discrete.pictures import picture
from fem.discrete.probes import DISPLACEMENTS, TEMPERATURES, Probe, Probes
from fem.discrete.system import System
from fem.formulas import read
from fem.layout import Film
from fem.sensors.camera import Compression
from fem.sensors.pixels import Pixels
from meshes.simplex import Floats, Indices

Placed = Sequence[Sequence[Probe]]
"""The probes of each sensor."""

_FRAMES_AT_ONCE = 8


class Readout:
    """The sensors and the cameras on one level. Readings are (rows, observations)."""

    def __init__(self, system: System, smoothing: int) -> None:
        self._system, self._probes = system, Probes(system, smoothing)
        self._caches: list[Any] = []
        self._picture = self.cached(partial(picture, system))

    def cached(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function of a camera that keeps its last results, until `clear_caches`."""
        self._caches.append(cached := lru_cache(maxsize=4)(function))
        return cached

    def clear_caches(self) -> None:
        """Free the memory that cameras have taken."""
        for one in self._caches:
            one.cache_clear()

    def place(self, case: Case, box: ParameterBox | None) -> Placed:
        """Return the probes for these rows, whose sensors' places lie in `box` if it is given."""
        sensors = case.layout.design.sensors
        return [self._probes.place(one, case.values, case.rows, box) for one in sensors]

    def of_states(
        self, case: Case, probes: Placed, timeline: Timeline, states: Iterable[Any]
    ) -> Floats:
        """Read the fields at t = 0 and after each step."""
        layout, record = case.layout, list[Floats]()
        readings, lags = np.empty((case.rows, layout.size)), time_constants(case).T
        shots = [only_at(timeline, case, one.times).readings for one in layout.cameras]
        rules = zip([(0.0, 0.0), *timeline.rules[:, 2:].tolist()], states, strict=True)
        is_lagging = lags.any()
        for index, ((span, carry), state) in enumerate(rules):
            true = np.zeros(lags.shape)
            for column, own in enumerate(probes):
                for probe in own:
                    true[:, column] += probe.read_each(state[probe.field])
            if record and is_lagging:
                last = record[-1] + carry * (record[-1] - record[-2]) if carry else record[-1]
                np.divide(lags * last + span * true, lags + span, out=true, where=lags > 0)
            record.append(true)
            for film, taken in zip(layout.cameras, shots, strict=True):
                for frame in np.flatnonzero(taken == index):
                    fields = state[field_of(film.pixels)]
                    film.of(readings)[..., frame] = self.frames(*film.optics, fields)
        clock, whole = only_at(timeline, case, layout.design.clock), np.stack(record, axis=2)
        series = whole[..., clock.readings]
        if clock.early is not None:
            series -= clock.early * (series - whole[..., clock.readings - 1])
        readings[:, : series[0].size] = series.reshape(case.rows, -1)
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

    def frames(self, pixels: Pixels, compression: Compression | None, fields: Floats) -> Floats:
        """Return the frame of each row of `fields`."""
        parts = np.array_split(fields, 1 + len(fields) // _FRAMES_AT_ONCE)
        frames = (multiply(self._picture(pixels), part) for part in parts)
        return np.vstack([compression(one) if compression else one for one in frames])


def of_rows(probes: Placed, rows: Indices) -> Placed:
    """Return the probes of some rows."""
    return [[one.only(rows) for one in own] for own in probes]


def field_of(pixels: Pixels) -> int:
    """Return the number of the field that these pixels see."""
    return DISPLACEMENTS if any(pixels.components) else TEMPERATURES


def only_at(timeline: Timeline, case: Case, times: Floats) -> Timeline:
    """Return the timeline with only these of its readings."""
    if len(times) == len(timeline.readings):
        return timeline
    places = np.searchsorted(case.layout.design.all_times, times)
    early = None if timeline.early is None else timeline.early[places]
    return timeline._replace(readings=timeline.readings[places], early=early)


def time_constants(case: Case) -> Floats:
    """Return the time constants: (sensors, rows)."""
    sensors = case.layout.design.sensors
    lags = np.zeros((len(sensors), case.rows))
    for row, sensor in zip(lags, sensors, strict=True):
        if sensor.time_constant:
            row[:] = read(sensor.time_constant)(case.values)
    return lags
