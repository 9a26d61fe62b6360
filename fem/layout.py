"""Which observation is which: by instrument, then component, then pixel, then time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fem.design import Design
from fem.keys import format_point
from fem.sensors.camera import Camera, Compression
from fem.sensors.pixels import Pixels
from fem.sensors.sensor import Sensor
from meshes.simplex import Floats


@dataclass(frozen=True, eq=False)
class Channel:
    """The observations of one instrument, from `start` on: `traces` runs over the `times`."""

    instrument: Sensor | Camera
    start: int
    traces: int
    times: Floats

    @property
    def span(self) -> slice:
        """Its place among all observations."""
        return slice(self.start, self.start + self.traces * len(self.times))

    def of(self, observations: Floats) -> Floats:
        """Return a view of its part of the last axis, shape (..., traces, times)."""
        return observations[..., self.span].reshape(*observations.shape[:-1], self.traces, -1)

    def names(self) -> Iterator[str]:
        """Yield a name for each trace."""
        yield self.instrument.label


@dataclass(frozen=True, eq=False)
class Film(Channel):
    """Those of the camera with this `index` in its design."""

    instrument: Camera
    pixels: Pixels
    index: int

    @property
    def optics(self) -> tuple[Pixels, Compression | None]:
        """All that the map from a field to a frame depends on."""
        return self.pixels, self.instrument.compression

    def names(self) -> Iterator[str]:
        """Name each component at each pixel."""
        places = [format_point(point) for point in self.pixels.points.tolist()]
        for component in self.pixels.components:
            quantity = f"{self.instrument.kind} {component}".strip()
            yield from (f"{quantity} at pixel {place}" for place in places)


class Layout:
    """The observations of one design on one body.

    Attributes
    ----------
    channels
        Those of the sensors, and then those of the `cameras`.
    """

    def __init__(self, design: Design, pixels_of: Callable[[Camera], Pixels]) -> None:
        self.design, clock = design, design.clock
        self.size, self.cameras = len(design.sensors) * len(clock), list[Film]()
        for index, camera in enumerate(design.cameras):
            pixels = pixels_of(camera)
            traces = camera.compression.width if camera.compression else pixels.count
            times = clock if camera.times is None else np.array(camera.times)
            self.cameras.append(Film(camera, self.size, traces, times, pixels, index))
            self.size += traces * len(times)
        sensors = enumerate(design.sensors)
        self.channels = [Channel(one, index * len(clock), 1, clock) for index, one in sensors]
        self.channels += self.cameras

    def labels(self) -> list[str]:
        """Return a name for each observation."""
        traces = ((name, one.times) for one in self.channels for name in one.names())
        return [f"{name}, t = {time:g}" for name, times in traces for time in times.tolist()]

    def kinds(self) -> list[str]:
        """Return the kind of sensor behind each."""
        kinds: list[str] = []
        for one in self.channels:
            kinds += [one.instrument.kind] * (one.traces * len(one.times))
        return kinds
