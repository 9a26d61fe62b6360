"""Whether a design suits its specimen: its sensors are on the body, and its loads have values."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

import fem
from fem.formulas import read
from fem.keys import AXES, TIME, format_point, require
from fem.morphing import PLACEMENT_SCORE
from fem.sensors.sensor import point_terms
from fem.specimen import geometry_names
from oed import InputError
from studies.errors import at, join
from studies.models.base import Design
from studies.models.names import Namespace
from studies.models.sensors import instruments
from studies.models.specimen import NamedLoad
from studies.schema.base import match
from studies.schema.specimen import INSTRUMENT_KEYS

#: Sliding along a curved edge takes a sensor off the body by less than this share of its shift.
_SLIDING = 0.25

#: A logger's file may start this share of its length late, or end so much of it early.
_RECORD_SLACK = 0.005


def listed_sensors(design: Design) -> Iterator[tuple[str, int, Any]]:
    """Yield the key, the index and the entry of each instrument, in the observations' order."""
    return ((key, *one) for key in INSTRUMENT_KEYS for one in enumerate(instruments(design, key)))


def resolve_entries(design: Design, body: fem.Model) -> None:
    """Refuse a point with too many coordinates, and spell each group as the geometry does."""
    for key, index, entry in listed_sensors(design):
        point = entry.get("position", ()) if isinstance(entry, dict) else entry
        if len(point) > (dim := body.shape.dim):
            raise InputError(
                f"expected {dim} coordinates in {dim}-D, got {point}. A decimal comma splits "
                "a number in two.",
                key=join(key, index),
            )
        if isinstance(entry, dict) and "over" in entry:
            with at(key, index, "over"):
                entry["over"] = _group(entry["over"], body)


def require_readable(names: Namespace, model: fem.Model, sensor: fem.Sensor) -> None:
    """Refuse a sensor that is off the body, also where an uncertain shift takes it."""
    model.body.check(sensor)
    typical = {name: names.medians[name] for name in geometry_names(model.specimen)}
    for _, end in point_terms(sensor.substitute(typical)):
        if end.location_names:
            _require_on_body(names, model, end)


def _require_on_body(names: Namespace, model: fem.Model, sensor: fem.Sensor) -> None:
    shape = model.shape
    middle = np.array([x(names.medians) for x in sensor.location], dtype=float)
    model.body.require_inside(sensor.kind, tuple(middle.tolist()))
    rim = dict(zip(names.gridded.names, names.gridded.outskirts(PLACEMENT_SCORE).T, strict=True))
    points = np.column_stack(np.broadcast_arrays(*(x(rim) for x in sensor.location)))
    ways = np.random.default_rng(0).normal(size=(shape.dim, 32))
    for point in points[np.unique((points @ ways).argmax(axis=0))]:
        if math.dist(shape.nearest(point), point) > _SLIDING * math.dist(middle, point):
            raise InputError(
                f"its uncertain place reaches {format_point(point)}, outside the "
                "body. Narrow the prior, or shift a sensor on the surface only along it."
            )


def check_load(names: Namespace, model: fem.Model, load: NamedLoad, design: fem.Design) -> None:
    """Refuse a load that has no value at some time or place, for some parameters."""
    schedule, end, mesh = load.schedule, design.end, model.shape.coarse
    values = names.outskirts | dict(design.settings)
    count = len(names.outskirts[names.gridded.names[0]])
    if not (formula := read(schedule.value)).names.isdisjoint((TIME, *AXES)):
        random = np.random.default_rng(0)
        points = random.choice(load.points(mesh), count)
        where = {TIME: random.permutation(np.linspace(0, end, count))}
        require("the load", formula, values | where | dict(zip(AXES, points.T, strict=False)))
    uncertain = [name for name in schedule.timing_names if name in names.gridded.uncertain]
    extremes = (pick(values[name]) for name in uncertain for pick in (np.argmin, np.argmax))
    for row in {0, *extremes}:
        one = {name: np.broadcast_to(x, count)[row] for name, x in values.items()}
        times = schedule.breaks(end, one).bends
    if load.is_recorded and max(times[0], end - times[-1]) > _RECORD_SLACK * np.ptp(times):
        raise InputError(
            f"the file runs from {times[0]:g} to {times[-1]:g}, and the experiment from 0 to "
            f"{end:g}. Its times must reach the last reading. If they, or a measurement's, do "
            "not count from the start in seconds, give time_origin or time_unit."
        )


def _group(name: str, body: fem.Model) -> str:
    """Return a boundary group as the geometry spells it, or else a region."""
    with suppress(InputError):
        return match(name, body.shape.boundaries, "group")
    return match(name, dict.fromkeys([*body.shape.boundaries, *body.shape.coarse.regions]), "group")
