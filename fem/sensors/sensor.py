"""One sensor: its kind, its place, its direction and its electronics."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fem.formulas import Formula, Scalar, Values, read
from fem.keys import AXES, NOT_NEGATIVE, constant, declare, format_point
from fem.materials.law import entries
from fem.sensors import KINDS
from meshes.simplex import Floats
from oed.errors import InputError

HOOP = "hoop"

_ELECTRONICS = ("offset", declare("gain").name, declare("time_constant", "s", NOT_NEGATIVE).name)
_GEOMETRY = (*(declare(name, "m").name for name in ("position", "between", "shift")), "direction")


@dataclass(frozen=True)
class Sensor:
    """A sensor at a point, between two, or over a group. Its numbers may be formulas.

    Attributes
    ----------
    kind
        A name in `fem.sensors.KINDS`, such as ``"strain"``, ``"temperature"`` or ``"force"``.
    position
        Two or three coordinates, in the body or on its boundary.
    direction
        What it reads of a tensor or a vector: a component (``"xx"``, ``"xy"``, ``"hoop"``;
        ``"x"``), an angle in degrees from the x axis towards the y axis, or a vector of any
        length. The default is along x. ``"xy"`` is half the engineering shear.
    over
        A boundary group or a region to take the mean over, in place of `position`.
    between
        The two ends of an extensometer, in place of `position`.
    shift
        Added to `position`, or to both ends.
    offset, gain, time_constant
        It reads ``offset + gain * value``, through a first-order lag that starts at rest.
    """

    kind: str
    position: tuple[Scalar, ...] = ()
    direction: str | float | Formula | tuple[Scalar, ...] | None = None
    _: KW_ONLY
    over: str | None = None
    between: tuple[tuple[Scalar, ...], ...] = ()
    shift: tuple[Scalar, ...] = ()
    offset: Scalar = 0.0
    gain: Scalar = 1.0
    time_constant: Scalar = 0.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"kind must be one of {(*KINDS,)}, got {self.kind!r}", key="kind")
        if self.direction is None and not self.between:
            object.__setattr__(self, "direction", KINDS[self.kind].direction)
        elif self.direction is not None and (self.between or not self._rank):
            what = "an extensometer" if self.between else f"a {self.kind} sensor"
            raise InputError(f"{what} has no direction", key="direction")
        for key, value in self._numbers(constant).items():
            object.__setattr__(self, key, value)
        self._check_place()
        if self.position and not self.direction_names:
            self.components(len(self.position), {})

    def _check_place(self) -> None:
        key = "over" if self.over is not None else "between" if self.between else "position"
        if key not in (places := KINDS[self.kind].places):
            raise InputError(f"a {self.kind} sensor is placed by {' or '.join(places)}", key=key)
        if self.over is not None and (self.position or self.between or self.shift):
            raise InputError("a sensor 'over' a group has no position and no shift", key="over")
        if self.between and (self.position or len({*self.between}) != 2 or self.between[2:]):
            raise InputError("an extensometer has two different ends, and no position", key=key)
        for point in () if key == "over" else self.between or [self.position]:
            if not isinstance(point, tuple) or len(point) not in (2, 3):
                raise InputError(f"a position is two or three finite numbers, got {point}", key=key)
            if self.shift and len(self.shift) != len(point):
                raise InputError(
                    f"a shift has {len(point)} entries, like the position; got {len(self.shift)}",
                    key="shift",
                )

    @property
    def _rank(self) -> int:
        return KINDS[self.kind].rank

    @cached_property
    def location(self) -> tuple[Formula, ...]:
        """The position with its shift."""
        shift = self.shift or (0.0,) * len(self.position)
        pairs = zip(self.position, shift, strict=False)
        return tuple(read(a) + read(b) for a, b in pairs)

    @cached_property
    def location_names(self) -> frozenset[str]:
        """The names that its place depends on."""
        return frozenset().union(*(x.names for _, end in point_terms(self) for x in end.location))

    @cached_property
    def direction_names(self) -> frozenset[str]:
        """The names that its direction depends on."""
        return frozenset().union(*(f.names for key, f in self.quantities() if key == "direction"))

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield each number that has names, with its key."""
        return iter(self._quantities)

    @cached_property
    def _quantities(self) -> list[tuple[str, Formula]]:
        return [
            (key, entry)
            for key in (*_GEOMETRY, *_ELECTRONICS)
            for entry in entries(getattr(self, key))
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
        axes = self._axes(len(self.position), {})[: self._rank]
        return tuple(tuple(axis[0].tolist()) for axis in axes)

    def components(self, dim: int, values: Values) -> Floats:
        """Return the weight of each component of its field: (rows or 1, components).

        A vector has `dim` components, and a tensor ``dim * dim`` and then the hoop one. A vector
        without a direction gets no weights.
        """
        if self.direction is None:
            return np.ones((1, int(not self._rank)))
        if self._rank == 2 and self.direction == HOOP:
            return np.eye(dim * dim + 1)[-1:]
        first, second = self._axes(dim, values)
        if self._rank == 1:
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
        if self.between:
            place = f"between {' and '.join(map(format_point, self.between))}"
        return f"{self.kind}{reading} {place}"

    def _axes(self, dim: int, values: Values) -> tuple[Floats, Floats]:
        """Return the unit vectors that the field is contracted with; a vector has one, twice."""
        direction, rank = self.direction, self._rank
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
            parts = [read(entry)(values) for entry in direction]
        else:
            angle = np.radians(read(direction or 0.0)(values) % 360)
            parts = [np.cos(angle), np.sin(angle), 0.0][:dim]
        vectors = np.column_stack(np.broadcast_arrays(*parts))
        lengths = np.hypot.reduce(vectors, axis=1, keepdims=True)
        if len(parts) != dim or not np.all((lengths > 0) & (lengths < math.inf)):
            raise InputError(
                f"a direction is a finite angle or a non-zero vector of {dim} numbers, "
                f"got {self.direction}",
                key="direction",
            )
        return vectors / lengths, vectors / lengths

    def _numbers(self, convert: Any) -> dict[str, Any]:
        """Return the numeric fields after `convert(key, entry)`, as floats where they can be."""

        def tidy(key: str, entry: Any) -> Any:
            if isinstance(entry, Iterable) and not isinstance(entry, str):
                return tuple(tidy(key, one) for one in entry)
            formula = convert(key, entry)
            return formula if formula.names else formula.head

        is_word = isinstance(self.direction, str | None)
        keys = (key for key in (*_GEOMETRY, *_ELECTRONICS) if key != "direction" or not is_word)
        return {key: tidy(key, getattr(self, key)) for key in keys}


class Auxiliary(Sensor):
    """One that the solver places for itself. It is not checked, and moves with no face."""


def point_terms(sensor: Sensor) -> Sequence[tuple[Formula, Sensor]]:
    """Return an extensometer as a weighted sum of displacement sensors; any other as itself."""
    return _ends(sensor) if sensor.between else [(Formula(1.0), sensor)]


@lru_cache(maxsize=1024)
def _ends(extensometer: Sensor) -> Sequence[tuple[Formula, Sensor]]:
    span = tuple(read(b) - read(a) for a, b in zip(*extensometer.between, strict=False))
    length = Formula.apply("sqrt", sum((x * x for x in span), Formula(0.0)))
    return [
        (sign / length, Sensor("displacement", end, span, shift=extensometer.shift))
        for sign, end in zip((-1, 1), extensometer.between, strict=True)
    ]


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
