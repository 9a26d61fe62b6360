"""The design as data: what is measured, where and when."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fem.formulas import Formula, Scalar, Values, read
from fem.rules import AXES, constant
from meshes.simplex import Floats
from oed.errors import InputError

KINDS = ("strain", "temperature", "displacement")
HOOP = "hoop"

_ELECTRONICS = ("offset", "gain", "time_constant")


@dataclass(frozen=True)
class Sensor:
    """A sensor at a point, or over a surface. Its numbers may be formulas.

    Attributes
    ----------
    kind
        ``"strain"`` (total strain), ``"temperature"`` (the rise) or ``"displacement"``.
    position
        Two or three coordinates, in the body or on its boundary.
    direction
        What a strain or displacement sensor reads: a component (``"xx"``, ``"xy"``, ``"hoop"``;
        ``"x"``), an angle in degrees from the x axis towards the y axis, or a vector of any
        length. The default is along x. ``"xy"`` is half the engineering shear.
    over
        A boundary group to take the mean over, in place of `position`.
    shift
        Added to `position`.
    offset, gain, time_constant
        It reads ``offset + gain * value``, through a first-order lag that starts at rest.
    """

    kind: str
    position: tuple[Scalar, ...] = ()
    direction: str | float | Formula | tuple[Scalar, ...] | None = None
    _: KW_ONLY
    over: str | None = None
    shift: tuple[Scalar, ...] = ()
    offset: Scalar = 0.0
    gain: Scalar = 1.0
    time_constant: Scalar = 0.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"kind must be one of {KINDS}, got {self.kind!r}", key="kind")
        if self.direction is None:
            default = {"strain": "xx", "displacement": "x"}.get(self.kind)
            object.__setattr__(self, "direction", default)
        elif self.kind == "temperature":
            raise InputError("a temperature sensor has no direction", key="direction")
        for key, value in self._numbers(constant).items():
            object.__setattr__(self, key, value)
        if self.over is not None and (self.position or self.shift):
            raise InputError("a sensor 'over' a group has no position and no shift", key="over")
        if self.over is None and len(self.position) not in (2, 3):
            raise InputError(
                f"a position is two or three finite numbers, got {format_point(self.position)}",
                key="position",
            )
        if self.shift and len(self.shift) != len(self.position):
            raise InputError(
                f"a shift has {len(self.position)} entries, like the position; "
                f"got {len(self.shift)}",
                key="shift",
            )
        if self.position and not self.direction_names:
            self.components(len(self.position), {})

    @cached_property
    def location(self) -> tuple[Formula, ...]:
        """The position with its shift."""
        shift = self.shift or (0.0,) * len(self.position)
        return tuple(read(a) + read(b) for a, b in zip(self.position, shift, strict=True))

    @cached_property
    def location_names(self) -> frozenset[str]:
        """The names that its location depends on."""
        return frozenset().union(*(coordinate.names for coordinate in self.location))

    @cached_property
    def direction_names(self) -> frozenset[str]:
        """The names that its direction depends on."""
        return frozenset().union(*(f.names for key, f in self.quantities() if key == "direction"))

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield each number that has names, with its key."""
        return iter(self._quantities)

    @cached_property
    def _quantities(self) -> list[tuple[str, Formula]]:
        values = {
            key: getattr(self, key) for key in ("position", "shift", "direction", *_ELECTRONICS)
        }
        return [
            (key, entry)
            for key, value in values.items()
            for entry in (value if isinstance(value, tuple) else (value,))
            if isinstance(entry, Formula)
        ]

    def substitute(self, values: Mapping[str, float]) -> Sensor:
        """Return it with numbers in place of some names."""
        if all(formula.names.isdisjoint(values) for _, formula in self.quantities()):
            return self
        numbers = self._numbers(lambda _, value: read(value).substitute(values))
        return dataclasses.replace(self, **numbers)

    def axes(self) -> tuple[tuple[float, ...], ...]:
        """Return the unit vectors that the field is contracted with: two, one or none."""
        if self.direction is None:
            return ()
        if not self.position or self.direction_names or self.direction == HOOP:
            raise InputError(
                f"only a sensor at a point, with a fixed direction in its space, has axes; use "
                f"components() for {self.label}",
                key="direction",
            )
        axes = self._axes(len(self.position), {})[: 2 if self.kind == "strain" else 1]
        return tuple(tuple(axis[0].tolist()) for axis in axes)

    def components(self, dim: int, values: Values) -> Floats:
        """Return the weight of each component of its field: (rows or 1, components).

        A displacement has `dim` components, and a strain ``dim * dim`` and then the hoop strain.
        """
        if self.direction is None:
            return np.ones((1, 1))
        if self.kind == "strain" and self.direction == HOOP:
            return np.eye(dim * dim + 1)[-1:]
        first, second = self._axes(dim, values)
        if self.kind == "displacement":
            return first
        outer = first[:, :, None] * second[:, None] / 2
        planar = (outer + outer.transpose(0, 2, 1)).reshape(len(outer), -1)
        return np.hstack([planar, np.zeros((len(planar), 1))])

    @property
    def label(self) -> str:
        """A name such as ``strain xx at (0.2, 1)``."""
        if isinstance(self.direction, tuple):
            reading = f" along {format_point(self.direction)}"
        elif isinstance(self.direction, float | Formula):
            reading = f" {read(self.direction)} deg"
        else:
            reading = f" {self.direction}" if self.direction else ""
        place = f"at {format_point(self.position)}" if self.position else f"over {self.over}"
        return f"{self.kind}{reading} {place}"

    def _axes(self, dim: int, values: Values) -> tuple[Floats, Floats]:
        """Return the unit vectors that the field is contracted with; a vector has one, twice."""
        direction, rank = self.direction, 2 if self.kind == "strain" else 1
        if isinstance(direction, str):
            if len(direction) != rank or not set(direction) <= set(AXES[:dim]):
                raise InputError(
                    f"a {self.kind} component in {dim}-D is {rank} of the letters "
                    f"{', '.join(AXES[:dim])}, such as {'x' * rank!r}; got {direction!r}",
                    key="direction",
                )
            first, second = (np.eye(dim)[[AXES.index(direction[end])]] for end in (0, -1))
            return first, second
        if isinstance(direction, tuple):
            entries = [read(entry)(values) for entry in direction]
        else:
            angle = np.radians(read(direction or 0.0)(values) % 360)
            entries = [np.cos(angle), np.sin(angle), 0.0][:dim]
        vectors = np.column_stack(np.broadcast_arrays(*entries))
        lengths = np.hypot.reduce(vectors, axis=1, keepdims=True)
        if len(entries) != dim or not np.all((lengths > 0) & (lengths < math.inf)):
            raise InputError(
                f"a direction is a finite angle or a non-zero vector of {dim} numbers, "
                f"got {self.direction}",
                key="direction",
            )
        return vectors / lengths, vectors / lengths

    def _numbers(self, convert: Any) -> dict[str, Any]:
        """Return the numeric fields after `convert(key, entry)`, as floats where they can be."""

        def tidy(key: str, entry: Scalar) -> Any:
            formula = convert(key, entry)
            return formula if formula.names else formula.head

        numbers = {key: tidy(key, getattr(self, key)) for key in _ELECTRONICS}
        for key in ("position", "shift", "direction"):
            value = getattr(self, key)
            if isinstance(value, Iterable) and not isinstance(value, str):
                numbers[key] = tuple(tidy(key, entry) for entry in value)
            elif not isinstance(value, str | None):
                numbers[key] = tidy(key, value)
        return numbers


@dataclass(frozen=True)
class Design:
    """Sensors, all read at the same ascending times.

    Observations are ordered by sensor, then by time. A reading at the very time when a load
    jumps is taken before the jump.

    Attributes
    ----------
    settings
        The value of each name in the specimen or a sensor that is not a parameter.
    """

    sensors: tuple[Sensor, ...]
    times: tuple[float, ...]
    settings: Mapping[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", dict(self.settings))
        sensors = tuple(sensor.substitute(self.settings) for sensor in self.sensors)
        object.__setattr__(self, "sensors", sensors)
        object.__setattr__(self, "times", check_times(self.times))
        if not self.sensors:
            raise InputError("a design needs at least one sensor", key="sensors")

    @property
    def labels(self) -> list[str]:
        """One name per observation."""
        names = [sensor.label for sensor in self.sensors]
        return [f"{name}, t = {time:g}" for name in names for time in self.times]

    @property
    def kinds(self) -> list[str]:
        """The kind of sensor behind each observation."""
        return [sensor.kind for sensor in self.sensors for _ in self.times]

    @cached_property
    def clock(self) -> Floats:
        """The times as an array."""
        return np.array(self.times)


def check_times(times: Iterable[float]) -> tuple[float, ...]:
    """Return observation times as a tuple, or raise `InputError`."""
    values = np.fromiter(times, float)
    if not (len(values) and values[0] >= 0 and np.all(np.diff(values, append=math.inf) > 0)):
        raise InputError(
            "times must be at least 0, finite and strictly ascending, "
            f"got {values.tolist()!s:.200}",
            key="times",
        )
    return tuple(values.tolist())


def format_point(point: Iterable[Any], digits: int = 6) -> str:
    """Return coordinates as a person writes them."""
    entries = (f"{x}" if isinstance(x, Formula | str) else f"{x:.{digits}g}" for x in point)
    return f"({', '.join(entries)})"
