"""The design as data: what is measured, where and when."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from fem.specimen import AXES
from oed.errors import InputError

KINDS = ("strain", "temperature", "displacement")

Vector = tuple[float, ...]


@dataclass(frozen=True)
class Sensor:
    """A point sensor.

    Attributes
    ----------
    kind
        ``"strain"`` (total strain), ``"temperature"`` (the rise) or ``"displacement"``.
    position
        Two or three coordinates, in the body or on its boundary.
    direction
        What a strain or displacement sensor reads: a component (``"xx"``, ``"xy"``; ``"x"``),
        an angle in degrees from the x axis towards the y axis, or a vector of any length.
        The default is along x. ``"xy"`` is the tensor component: half the engineering shear.
    """

    kind: str
    position: Vector
    direction: str | float | Vector | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"kind must be one of {KINDS}, got {self.kind!r}", key="kind")
        object.__setattr__(self, "position", tuple(map(float, self.position)))
        if len(self.position) not in (2, 3) or not all(map(math.isfinite, self.position)):
            raise InputError(
                f"a position is two or three finite numbers, got {list(self.position)}",
                key="position",
            )
        if self.direction is None:
            default = {"strain": "xx", "displacement": "x"}.get(self.kind)
            object.__setattr__(self, "direction", default)
        elif self.kind == "temperature":
            raise InputError("a temperature sensor has no direction", key="direction")
        elif not isinstance(self.direction, str | float | int):
            object.__setattr__(self, "direction", tuple(map(float, self.direction)))
        self.axes()

    def axes(self) -> tuple[Vector, ...]:
        """Return the unit vectors the field is contracted with: two, one or none."""
        dim, direction = len(self.position), self.direction
        if direction is None:
            return ()
        rank = 2 if self.kind == "strain" else 1
        if isinstance(direction, str):
            if len(direction) != rank or not set(direction) <= set(AXES[:dim]):
                raise InputError(
                    f"a {self.kind} component in {dim}-D is {rank} of the letters "
                    f"{', '.join(AXES[:dim])}, such as {'x' * rank!r}; got {direction!r}",
                    key="direction",
                )
            return tuple(tuple(float(axis == name) for axis in AXES[:dim]) for name in direction)
        if not isinstance(direction, tuple):
            angle = math.radians(direction % 360)
            direction = (math.cos(angle), math.sin(angle), 0.0)[:dim]
        length = math.hypot(*direction)
        if len(direction) != dim or not 0 < length < math.inf:
            raise InputError(
                f"a direction is a finite angle or a non-zero vector of {dim} numbers, "
                f"got {self.direction}",
                key="direction",
            )
        return (tuple(entry / length for entry in direction),) * rank

    @property
    def label(self) -> str:
        """A name such as ``strain xx at (0.2, 1)``."""
        if isinstance(self.direction, tuple):
            reading = f" along {format_point(self.direction)}"
        elif isinstance(self.direction, float | int):
            reading = f" {self.direction:g} deg"
        else:
            reading = f" {self.direction}" if self.direction else ""
        return f"{self.kind}{reading} at {format_point(self.position)}"


@dataclass(frozen=True)
class Design:
    """Sensors, all read at the same ascending times.

    Observations are ordered by sensor, then by time.
    """

    sensors: tuple[Sensor, ...]
    times: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "sensors", tuple(self.sensors))
        object.__setattr__(self, "times", check_times(self.times))
        if not self.sensors:
            raise InputError("a design needs at least one sensor", key="sensors")

    @property
    def labels(self) -> list[str]:
        """One name per observation."""
        return [f"{sensor.label}, t = {time:g}" for sensor in self.sensors for time in self.times]

    @property
    def kinds(self) -> list[str]:
        """The kind of sensor behind each observation."""
        return [sensor.kind for sensor in self.sensors for _ in self.times]


def check_times(times: Iterable[float]) -> tuple[float, ...]:
    """Return observation times as a tuple, or raise `InputError`."""
    values = tuple(map(float, times))
    if not values or not all(a < b for a, b in pairwise((0, *values, math.inf))):
        raise InputError(
            f"times must be positive, finite and strictly ascending, got {list(values)}",
            key="times",
        )
    return values


def format_point(point: Vector, digits: int = 6) -> str:
    """Return coordinates as a person writes them."""
    return "(" + ", ".join(f"{entry:.{digits}g}" for entry in point) + ")"
