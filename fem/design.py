"""The design as data: what is measured, where and when."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np

from fem.sensors.camera import Camera
from fem.sensors.sensor import Sensor, check_times
from meshes.simplex import Floats
from oed.errors import InputError


@dataclass(frozen=True)
class Design:
    """Sensors, all read at the same ascending times, and cameras.

    Observations are ordered by sensor, then by time, and those of the cameras follow. A reading at
    the very time when a load jumps is taken before the jump.

    Attributes
    ----------
    settings
        The value of each name in the specimen or a sensor that is not a parameter.
    instruments
        The sensors, and then the cameras.
    all_times, end
        An array of the `times` and those of all frames; and the last of these.
    """

    sensors: tuple[Sensor, ...]
    times: tuple[float, ...]
    settings: Mapping[str, float] = field(default_factory=dict, hash=False)
    cameras: tuple[Camera, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", dict(self.settings))
        for key in "sensors", "cameras":
            own = tuple(one.substitute(self.settings) for one in getattr(self, key))
            object.__setattr__(self, key, own)
        object.__setattr__(self, "times", check_times(self.times))
        if not (self.sensors or self.cameras):
            raise InputError("a design needs at least one sensor", key="sensors")

    @property
    def instruments(self) -> tuple[Sensor | Camera, ...]:
        """The sensors, and then the cameras."""
        return (*self.sensors, *self.cameras)

    @property
    def labels(self) -> list[str]:
        """One name per observation of its sensors. `Model.layout` has those of cameras too."""
        names = [sensor.label for sensor in self.sensors]
        return [f"{name}, t = {time:g}" for name in names for time in self.times]

    @property
    def kinds(self) -> list[str]:
        """The kind of sensor behind each of those."""
        return [sensor.kind for sensor in self.sensors for _ in self.times]

    @cached_property
    def clock(self) -> Floats:
        """The times as an array."""
        return np.array(self.times)

    @cached_property
    def all_times(self) -> Floats:
        """Those, and the times of all frames."""
        return reduce(np.union1d, (one.times for one in self.cameras if one.times), self.clock)

    @property
    def end(self) -> float:
        """The time of the last reading."""
        return float(self.all_times[-1])
