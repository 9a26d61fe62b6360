"""``[optimize]``: a box of coordinates, and the design that each point of it stands for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from oed.errors import InputError
from studies import limits
from studies.designs import places
from studies.errors import under
from studies.models.base import Design, Model
from studies.models.sensors import moved, position, read_sensors
from studies.models.thermoelastic import ThermoelasticModel
from studies.schema.base import parse
from studies.schema.search import Range, Region


class _Numbers:
    """A number, or each entry of a list of numbers, within a range."""

    def __init__(self, span: Range, current: Any, ascending: bool) -> None:
        self._span, self._ascending = span, ascending
        try:
            given = np.asarray(span.min if current is None else current, dtype=float)
            self._low, self._high, start = np.broadcast_arrays(span.min, span.max, given)
        except (TypeError, ValueError):
            raise InputError(
                f"only numbers can be searched, with one 'min' and 'max' or one for each; "
                f"[design] has {current!r}."
            ) from None
        self.start = self._encode(start.clip(self._low, self._high))
        self.bounds = np.column_stack([self._encode(self._low), self._encode(self._high)])

    def _encode(self, values: np.ndarray) -> np.ndarray:
        return np.ravel(np.log(values) if self._span.log else values)

    def decode(self, point: np.ndarray) -> Any:
        values = np.reshape(np.exp(point) if self._span.log else point, self._low.shape)
        values = values.clip(self._low, self._high)
        if self._span.integer:
            values = values.round().clip(np.ceil(self._low), np.floor(self._high)).astype(int)
        return (np.sort(values, axis=None) if self._ascending else values).tolist()


class _Positions:
    """Sensors that slide along boundaries, or move in a box and are projected on the body."""

    def __init__(self, model: ThermoelasticModel, region: Region, sensors: list[Any]) -> None:
        self._shape = model.shape
        self._groups = places.groups(model, region.along)
        self._free = list(dict.fromkeys(region.index or range(len(sensors))))
        self._sensors = sensors
        places.require_movable(sensors, self._free)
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
        starts = np.array([position(self._sensors[index]) or middle for index in self._free])
        self._slides = bool(self._groups) and self._shape.dim == 2
        # A flat face, or a box of no thickness, leaves nothing to search in that direction.
        self._axes = self._high - self._low > 1e-9 * self._shape.size
        if self._slides:
            fractions = np.linspace(0, 1, 201)
            path = np.array([self._shape.along(self._groups, s) for s in fractions])
            self.start = fractions[np.linalg.norm(path - starts[:, None], axis=-1).argmin(axis=1)]
            self.bounds = np.tile([0.0, 1.0], (len(starts), 1))
        else:
            self.start = starts.clip(self._low, self._high)[:, self._axes].ravel()
            box = np.column_stack([self._low, self._high])[self._axes]
            self.bounds = np.tile(box, (len(starts), 1))

    def decode(self, point: np.ndarray) -> Any:
        sensors, slack = list(self._sensors), 1e-4 * self._shape.size
        for index, own in zip(self._free, point.reshape(len(self._free), -1), strict=True):
            if self._slides:
                spot = self._shape.along(self._groups, float(own[0].clip(0, 1)))
            else:
                target = self._low.copy()
                target[self._axes] = own
                spot = self._shape.nearest(target, self._groups)
            if np.any((spot < self._low - slack) | (spot > self._high + slack)):
                return None
            sensors[index] = moved(sensors[index], places.tidy(spot))
        return sensors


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

    def __init__(self, model: Model, table: dict[str, Any], base: Design) -> None:
        self._model = model
        self._parts: dict[str, _Numbers | _Positions] = {}
        for key, entry in model.spell(table).items():
            with under(key):
                if specimen := places.holds_sensors(model, key):
                    self._parts[key] = _Positions(
                        specimen, parse(Region, entry), read_sensors(base, key)
                    )
                    continue
                if isinstance(entry, list) and len(entry) == 2:
                    entry = {"min": entry[0], "max": entry[1]}
                span, ascending = parse(Range, entry), key in model.ordered_keys
                self._parts[key] = part = _Numbers(span, base.get(key), ascending)
            for end in part.bounds.T:
                value = part.decode(end)
                model.design({key: value[:1] if ascending else value})
        self.keys = list(self._parts)
        self.bounds = [tuple(row) for part in self._parts.values() for row in part.bounds.tolist()]
        if not self.bounds:
            raise InputError(
                "nothing is free. Add a key such as final_time = { min = 1, max = 9 }."
            )
        limits.require_at_most(limits.SEARCH_COORDINATES, len(self.bounds), "free coordinates")
        self.start = np.concatenate([part.start for part in self._parts.values()])

    def decode(self, point: Sequence[float] | np.ndarray) -> Design | None:
        """Return the design at a point of the box, or None if there is none."""
        cuts = np.cumsum([len(part.bounds) for part in self._parts.values()])[:-1]
        pieces = zip(self._parts.items(), np.split(np.asarray(point, float), cuts), strict=True)
        changes = {key: part.decode(piece) for (key, part), piece in pieces}
        try:
            design = None if None in changes.values() else self._model.design(changes)
        except InputError:
            return None  # Two observation times coincide, or the shape has left a sensor behind.
        moves_gauges = "strain_sensors" in changes
        return None if design and moves_gauges and self._model.objection(design) else design
