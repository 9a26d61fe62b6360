"""The kinds of entry in ``[optimize]``: listed values, numbers in a range, and sensors' places."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

import oed
from fem.keys import AXES
from oed import InputError
from studies.designs import places
from studies.errors import under
from studies.models.base import Design, StudyModel
from studies.models.sensors import moved, position, read_sensors
from studies.models.thermoelastic import ThermoelasticModel
from studies.schema.base import fold, parse
from studies.schema.search import Choices, Range, RegionTable

#: Whole numbers with ``log = true`` are searched among at most this many.
_LOG_STEPS = 4096

#: Where a path leaves its box is found to this share of its length.
_END_OF_PATH = 1e-5


class FreeKey(ABC):
    """One key of a design, as some coordinates of a search.

    Attributes
    ----------
    bounds, start
        Those of the coordinates, as `oed.optimize` takes them.
    moving
        The indices of the sensors that it moves, if it does.
    """

    bounds: list[Any]
    start: np.ndarray
    moving: Sequence[int] = ()

    @abstractmethod
    def decode(self, point: np.ndarray) -> Any:
        """Return the key's value at these coordinates, or None if there is none."""

    @abstractmethod
    def variable(self, axis: int, point: np.ndarray) -> tuple[str, Any]:
        """Return what follows the key in the name of one coordinate, and the value that it sets."""


class _Choice(FreeKey):
    """One of some listed values, of any form."""

    def __init__(self, values: list[Any], current: Any) -> None:
        self._values, self.bounds = values, [oed.Choice(range(len(values)))]
        self.start = np.array([values.index(current) if current in values else 0])

    def decode(self, point: np.ndarray) -> Any:
        return self._values[round(point[0])]

    def variable(self, axis: int, point: np.ndarray) -> tuple[str, Any]:
        return "", self.decode(point)


class _Numbers(FreeKey):
    """A number, or each entry of a list of numbers, within a range."""

    def __init__(self, span: Range, current: Any, ascending: bool) -> None:
        self._span, self._ascending = span, ascending
        self._is_log = span.log and not span.integer
        try:
            given = np.asarray(span.min if current is None else current, dtype=float)
            self._low, self._high, start = np.broadcast_arrays(span.min, span.max, given)
        except (TypeError, ValueError):
            raise InputError(
                f"only numbers can be searched, with one 'min' and 'max' or one for each; "
                f"[design] has {current!r}."
            ) from None
        self.start = self._encode(start.clip(self._low, self._high))
        self.ends = self._encode(self._low), self._encode(self._high)
        self.bounds = list(zip(*(end.tolist() for end in self.ends), strict=True))
        if span.integer:
            self.bounds = [_whole_numbers(low, high, span.log) for low, high in self.bounds]

    def decode(self, point: np.ndarray) -> Any:
        values = self._values(point)
        return (np.sort(values, axis=None) if self._ascending else values).tolist()

    def variable(self, axis: int, point: np.ndarray) -> tuple[str, Any]:
        return f"[{axis}]" * bool(self._low.ndim), self._values(point).ravel()[axis].item()

    def _encode(self, values: np.ndarray) -> np.ndarray:
        return np.ravel(np.log(values) if self._is_log else values)

    def _values(self, point: np.ndarray) -> np.ndarray:
        values = np.reshape(np.exp(point) if self._is_log else point, self._low.shape)
        values = values.clip(self._low, self._high)
        if self._span.integer:
            values = values.round().clip(np.ceil(self._low), np.floor(self._high)).astype(int)
        return np.asarray(values)


def _whole_numbers(low: float, high: float, log: bool) -> oed.Choice:
    first, last = math.ceil(low), math.floor(high)
    if first > last:
        raise InputError(f"no whole number lies from {low:g} to {high:g}. Widen the range.")
    if not log:
        return oed.Choice(range(first, last + 1))
    return oed.Choice(np.unique(np.geomspace(first, last, _LOG_STEPS).round()).tolist())


class _Positions(FreeKey):
    """Sensors that slide along boundaries, or move in a box and are projected on the body."""

    def __init__(self, model: ThermoelasticModel, region: RegionTable, sensors: list[Any]) -> None:
        self._shape = model.shape
        self._groups = places.groups(model, region.along)
        self.moving = free = list(dict.fromkeys(region.index or range(len(sensors))))
        self._sensors = sensors
        # Most steps of a search move one sensor, and finding a place on a mesh is slow.
        self._spots = lru_cache(maxsize=4096)(self._find_spot)
        places.require_movable(sensors, free)
        low, high = self._shape.extent(self._groups)
        for name, corner in (("min", region.min), ("max", region.max)):
            if corner is not None and len(corner) != len(low):
                raise InputError(f"expected {len(low)} coordinates, got {corner}.", name)
        self._low = np.maximum(low, region.min or low)
        self._high = np.minimum(high, region.max or high)
        if np.any(self._low > self._high):
            raise InputError("the box from 'min' to 'max' misses the specimen.")

        middle = (self._low + self._high) / 2
        starts = np.array([position(self._sensors[index]) or middle for index in self.moving])
        self._slides = bool(self._groups) and self._shape.dim == 2
        # A flat face, or a box of no thickness, leaves nothing to search in that direction.
        self._axes = self._high - self._low > 1e-9 * self._shape.size
        if self._slides:
            fractions = np.linspace(0, 1, 201)
            path = np.array([self._shape.along(self._groups, s) for s in fractions])
            nearest = fractions[np.linalg.norm(path - starts[:, None], axis=-1).argmin(axis=1)]
            ends = self._stretch(fractions)
            self.start, self.bounds = nearest.clip(*ends), [ends] * len(starts)
        else:
            self.start = starts.clip(self._low, self._high)[:, self._axes].ravel()
            box = np.column_stack([self._low, self._high])[self._axes]
            self.bounds = [(low, high) for low, high in box.tolist()] * len(starts)

    def decode(self, point: np.ndarray) -> Any:
        sensors = list(self._sensors)
        for index, own in zip(self.moving, point.reshape(len(self.moving), -1), strict=True):
            if (spot := self._spots(tuple(own))) is None:
                return None
            sensors[index] = moved(sensors[index], list(spot))
        return sensors

    def variable(self, axis: int, point: np.ndarray) -> tuple[str, Any]:
        which, way = divmod(axis, len(self.bounds) // len(self.moving))
        direction = "" if self._slides else f" in {AXES[np.flatnonzero(self._axes)[way]]}"
        return f"[{self.moving[which]}]{direction}", position(
            self.decode(point)[self.moving[which]]
        )

    def _stretch(self, fractions: np.ndarray) -> tuple[float, float]:
        """Return the first and the last fraction of the path that lies in the box.

        As bounds, these ends let a search use gradients, which points without a design do not.
        """

        def end(inside: float, outside: float) -> float:
            while abs(inside - outside) > _END_OF_PATH:
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if self._spots((middle,)) else (inside, middle)
            return float(inside)

        allowed = [one for one in fractions if self._spots((one,))] or [0.0, 1.0]
        first, last, step = allowed[0], allowed[-1], fractions[1]
        return end(first, max(first - step, 0)), end(last, min(last + step, 1))

    def _find_spot(self, own: tuple[float, ...]) -> list[float] | None:
        if self._slides:
            spot = self._shape.along(self._groups, min(max(own[0], 0.0), 1.0))
        else:
            target = self._low.copy()
            target[self._axes] = own
            spot = self._shape.nearest(target, self._groups)
        slack = 1e-4 * self._shape.size
        is_outside = np.any((spot < self._low - slack) | (spot > self._high + slack))
        return None if is_outside else places.tidy(spot)


def read_free_key(
    model: StudyModel, key: str, entry: Any, base: Design
) -> tuple[FreeKey, list[Any]]:
    """Return the coordinates of one key, and values of it that must give a design."""
    if (values := _listed_choices(key, entry)) is not None:
        return _Choice(values, base.get(key)), values
    with under(key):
        if specimen := places.holds_sensors(model, key):
            return _Positions(specimen, parse(RegionTable, entry), read_sensors(base, key)), []
        if isinstance(entry, list) and len(entry) == 2:
            entry = {"min": entry[0], "max": entry[1]}
        span, ascending = parse(Range, entry), key in model.ordered_keys
        part = _Numbers(span, base.get(key), ascending)
    return part, [part.decode(end)[:1] if ascending else part.decode(end) for end in part.ends]


def _listed_choices(key: str, entry: Any) -> list[Any] | None:
    """Return the values of an entry that lists them. A plain list of two is a range."""
    if isinstance(entry, list) and len(entry) != 2:
        entry = {"choices": entry}
    if isinstance(entry, dict) and any(
        fold(word) in ("choices", *Choices.synonyms) for word in entry
    ):
        return list(parse(Choices, entry, key).choices)
    return None
