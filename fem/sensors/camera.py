"""A camera: one field on a grid of pixels."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

from fem.formulas import Formula, Scalar, read
from fem.keys import NOT_NEGATIVE, POSITIVE, constant, declare, format_point
from fem.sensors import KINDS
from fem.sensors.sensor import check_times
from meshes.simplex import Floats
from oed.errors import InputError

FIELDS = tuple(name for name, kind in KINDS.items() if kind.is_filmed)

_LENGTHS = (declare("pitch", "m", POSITIVE).name, declare("window", "m", NOT_NEGATIVE).name)


class Compression(Protocol):
    """A linear map from frames, shape (n, readings), to shape (n, width)."""

    width: int

    def __call__(self, frames: Floats) -> Floats: ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Points:
    """Positions along the two axes of a picture, shape (n, 2)."""

    places: Floats


@dataclass(frozen=True)
class Camera:
    """Pixels at `min` plus whole steps of `pitch`, up to `max`, where they see the body.

    Its observations are ordered by component, then by pixel with the first axis running fastest,
    then by time. Its lengths may be formulas in a design's settings.

    Attributes
    ----------
    field
        ``"temperature"``, ``"displacement"`` or ``"strain"``.
    min, max
        Opposite corners of the picture. In 3-D they agree on the axis along which it looks; with
        two coordinates each, it looks down the z axis.
    over
        In 3-D, the faces that it sees. Each pixel is on the one nearest to the picture.
    window
        The side of the square over which a pixel averages. All of that must be on the body.
    times
        Of its frames, if they are not the design's.
    offset, gain
        It reads ``offset + gain * value``.
    compression
        Applied to each frame, whose readings are then never all held at once.
    points
        Where it reads, in place of its grid.
    """

    field: str
    min: tuple[Scalar, ...]
    max: tuple[Scalar, ...]
    pitch: Scalar
    _: KW_ONLY
    over: str | None = None
    window: Scalar = 0.0
    times: tuple[float, ...] | None = None
    offset: Scalar = 0.0
    gain: Scalar = 1.0
    compression: Compression | None = None
    points: Points | None = None

    def __post_init__(self) -> None:
        if self.field not in FIELDS:
            raise InputError(f"field must be one of {FIELDS}, got {self.field!r}", key="field")
        for key, value in self._numbers(constant).items():
            object.__setattr__(self, key, value)
        if self.times is not None:
            object.__setattr__(self, "times", check_times(self.times))
        if len(self.min) not in (2, 3) or len(self.max) != len(self.min):
            raise InputError("min and max are two corners, with two or three coordinates", "max")

    @property
    def kind(self) -> str:
        """The kind of sensor that each pixel is, which is its `field`."""
        return self.field

    @property
    def label(self) -> str:
        """A name such as ``strain camera from (0, 0) to (1, 1)``."""
        return f"{self.field} camera from {format_point(self.min)} to {format_point(self.max)}"

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield each number that has names, with its key."""
        for key, value in self._numbers(lambda _, number: read(number)).items():
            numbers = value if isinstance(value, tuple) else (value,)
            yield from ((key, one) for one in numbers if isinstance(one, Formula))

    def substitute(self, values: Mapping[str, float]) -> Camera:
        """Return it with numbers in place of some names."""
        return dataclasses.replace(self, **self._numbers(lambda _, x: read(x).substitute(values)))

    def _numbers(self, convert: Any) -> dict[str, Any]:
        """Return the numeric fields after `convert(key, entry)`, as floats where they can be."""

        def tidy(key: str, entry: Scalar) -> Any:
            formula = convert(key, entry)
            return formula if formula.names else formula.head

        corners = {key: tuple(tidy(key, x) for x in getattr(self, key)) for key in ("min", "max")}
        return corners | {
            key: tidy(key, getattr(self, key)) for key in (*_LENGTHS, "offset", "gain")
        }
