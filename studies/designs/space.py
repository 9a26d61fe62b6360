"""``[optimize]``: a box of coordinates, and the design that each point of it stands for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

import oed
from fem.keys import AXES
from oed import InputError
from oed.internal import RUNS
from studies import limits
from studies.designs import places
from studies.designs.campaign import Campaign
from studies.errors import join, under
from studies.models.base import Design, StudyModel
from studies.models.sensors import moved, position, read_sensors
from studies.models.thermoelastic import ThermoelasticModel
from studies.schema.base import fold, parse
from studies.schema.formulas import Key
from studies.schema.search import Choices, Range, RegionTable

#: A run, or None for all of them, and a key of its design.
_Place = tuple[int | None, str]

#: Whole numbers with ``log = true`` are searched among at most this many.
_LOG_STEPS = 4096

#: Where a path leaves its box is found to this share of its length.
_END_OF_PATH = 1e-5


class _Choice:
    """One of some listed values, of any form."""

    def __init__(self, values: list[Any], current: Any) -> None:
        self._values, self.bounds = values, [oed.Choice(range(len(values)))]
        self.start = np.array([values.index(current) if current in values else 0])

    def decode(self, point: np.ndarray) -> Any:
        return self._values[round(point[0])]

    def variable(self, axis: int, point: np.ndarray) -> tuple[str, Any]:
        return "", self.decode(point)


class _Numbers:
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
        self.bounds: list[Any] = list(zip(*(end.tolist() for end in self.ends), strict=True))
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


class _Positions:
    """Sensors that slide along boundaries, or move in a box and are projected on the body."""

    def __init__(self, model: ThermoelasticModel, region: RegionTable, sensors: list[Any]) -> None:
        self._shape = model.shape
        self._groups = places.groups(model, region.along)
        self.free = list(dict.fromkeys(region.index or range(len(sensors))))
        self._sensors = sensors
        # Most steps of a search move one sensor, and finding a place on a mesh is slow.
        self._spots = lru_cache(maxsize=4096)(self._find_spot)
        places.require_movable(sensors, self.free)
        low, high = self._shape.extent(self._groups)
        for name, corner in (("min", region.min), ("max", region.max)):
            if corner is not None and len(corner) != len(low):
                raise InputError(f"expected {len(low)} coordinates, got {corner}.", name)
        self._low, self._high = (
            np.maximum(low, region.min or low),
            np.minimum(high, region.max or high),
        )
        if np.any(self._low > self._high):
            raise InputError("the box from 'min' to 'max' misses the specimen.")

        middle = (self._low + self._high) / 2
        starts = np.array([position(self._sensors[index]) or middle for index in self.free])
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
        for index, own in zip(self.free, point.reshape(len(self.free), -1), strict=True):
            if (spot := self._spots(tuple(own))) is None:
                return None
            sensors[index] = moved(sensors[index], list(spot))
        return sensors

    def variable(self, axis: int, point: np.ndarray) -> tuple[str, Any]:
        which, way = divmod(axis, len(self.bounds) // len(self.free))
        direction = (
            "" if self._slides else f" in {np.array(AXES)[: len(self._axes)][self._axes][way]}"
        )
        return f"[{self.free[which]}]{direction}", position(self.decode(point)[self.free[which]])

    def _stretch(self, fractions: np.ndarray) -> tuple[float, float]:
        """Return the first and the last fraction of the path that lies in the box.

        A search follows slopes up to a bound, but must feel its way along a wall.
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


class SearchSpace:
    """The designs that ``[optimize]`` allows.

    Attributes
    ----------
    keys
        The design keys that are free.
    bounds
        The ends of each coordinate.
    start
        The allowed point nearest to ``[design]``.
    """

    def __init__(self, campaign: Campaign, table: dict[str, Any], base: Design) -> None:
        self._campaign = campaign
        self._parts: dict[_Place, _Choice | _Numbers | _Positions] = {}
        for place, (path, entry) in _free_places(campaign, table).items():
            run, key = place
            current = base if run is None else campaign.model.base | base | campaign.tables[run]
            with under(*path):
                self._parts[place], trials = _read_part(campaign.model, key, entry, current)
            for value in trials:
                campaign.design(self._changes({place: value}))
        self.keys = list(dict.fromkeys(key if run is None else RUNS for run, key in self._parts))
        self.bounds = [row for part in self._parts.values() for row in part.bounds]
        if not self.bounds:
            raise InputError(
                "nothing is free. Add a key such as final_time = { min = 1, max = 9 }."
            )
        limits.require_at_most(limits.SEARCH_COORDINATES, len(self.bounds), "free coordinates")
        self.start = np.concatenate([part.start for part in self._parts.values()])

    def decode(self, point: Sequence[float] | np.ndarray) -> Design | None:
        """Return the design at a point of the box, or None if there is none."""
        values = {key: self._parts[key].decode(piece) for key, piece in self._split(point).items()}
        try:
            return None if None in values.values() else self._campaign.design(self._changes(values))
        except InputError:
            return None  # Two observation times coincide, or the shape has left a sensor behind.

    @property
    def moving(self) -> dict[str, list[int]]:
        """The sensors that the search moves."""
        parts = self._parts.items()
        return {key: part.free for (_, key), part in parts if isinstance(part, _Positions)}

    def describe(self, point: np.ndarray, leeway: Sequence[oed.Leeway]) -> list[dict[str, Any]]:
        """Return each coordinate's leeway around `point`, in the values of the design."""
        rows, ranges = [], iter(leeway)
        for (run, name), piece in self._split(point).items():
            part, key = self._parts[run, name], name if run is None else join(RUNS, run, name)
            for axis, own in zip(range(len(piece)), ranges, strict=False):
                ends = (
                    np.where(np.arange(len(piece)) == axis, x, piece) for x in (own.low, own.high)
                )
                low, high = (part.variable(axis, end)[1] for end in ends)
                suffix, value = part.variable(axis, piece)
                row = {"variable": key + suffix, "value": value, "low": low, "high": high}
                rows.append(row | {"below": own.below, "above": own.above})
        return rows

    def _changes(self, values: dict[_Place, Any]) -> dict[str, Any]:
        """Return the changes to ``[design]`` that put these values in their places."""
        changes = {key: value for (run, key), value in values.items() if run is None}
        if len(changes) < len(values):
            changes[RUNS] = [
                table | {key: value for (run, key), value in values.items() if run == index}
                for index, table in enumerate(self._campaign.tables)
            ]
        return changes

    def _split(self, point: Sequence[float] | np.ndarray) -> dict[_Place, np.ndarray]:
        cuts = np.cumsum([len(part.bounds) for part in self._parts.values()])[:-1]
        return dict(zip(self._parts, np.split(np.asarray(point, float), cuts), strict=True))


def _free_places(campaign: Campaign, table: dict[str, Any]) -> dict[_Place, tuple[Key, Any]]:
    """Return the entry that frees each place, with the path to its table.

    A key that any run sets is free in each run by itself, and so are those under ``runs``.
    """
    entries, runs = campaign.spell(table), range(len(campaign.tables))
    own = entries.pop(RUNS, {}) if runs else {}
    free: dict[_Place, tuple[Key, Any]] = {}
    for key, entry in entries.items():
        is_own = any(key in one for one in campaign.tables)
        free |= {(run, key): ((), entry) for run in (runs if is_own else [None])}
    if isinstance(own, list) and len(own) != len(runs):
        raise InputError(f"give one table for all {len(runs)} runs, or one for each.", RUNS)
    for run in runs:
        path: Key = (RUNS, run) if isinstance(own, list) else (RUNS,)
        with under(*path):
            given = parse(dict[str, Any], own[run] if isinstance(own, list) else own)
            for key, entry in campaign.model.spell(given).items():
                if (None, key) in free:
                    raise InputError("this is free in all runs together too: keep one.", key)
                free[run, key] = path, entry
    return free


def _read_part(
    model: StudyModel, key: str, entry: Any, base: Design
) -> tuple[_Choice | _Numbers | _Positions, list[Any]]:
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
