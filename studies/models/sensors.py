"""The design of a thermoelastic study: from its table to sensors and times."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import fem
from oed.errors import InputError
from studies import limits
from studies.errors import at
from studies.models.base import Design
from studies.schema.base import parse, plain
from studies.schema.specimen import SENSOR_KEYS, Sensors, SpecimenDesign

TIME_FRACTIONS = (0.01, 0.1, 1.0)

# Keys that say the same thing in another way: changing one replaces the others.
_RIVALS = {
    "times": ("final_time", "time_fractions"),
    "strain_angle": ("strain_component",),
    "strain_component": ("strain_angle",),
}


def merge(base: Design, changes: Mapping[str, Any]) -> Design:
    """Return the validated table of ``base`` with ``changes``."""
    if "times" in base and not changes.keys().isdisjoint(_RIVALS["times"]):
        base = _with_relative_times(base)
    replaced = {rival for key in changes for rival in _RIVALS.get(key, ())}
    table = {key: value for key, value in base.items() if key not in replaced} | plain(changes)
    design: Design = parse(SpecimenDesign, table).resolved()
    if "times" not in design:
        design.setdefault("time_fractions", list(TIME_FRACTIONS))
    sensors = sum(len(design.get(key, ())) for key in SENSOR_KEYS)
    if not sensors:
        raise InputError(f"there is no sensor. Add one of: {', '.join(SENSOR_KEYS)}.")
    longest = max((*SENSOR_KEYS, "times", "time_fractions"), key=lambda k: len(design.get(k, ())))
    limits.require_at_most(limits.SENSORS, sensors, "sensors", longest)
    limits.require_at_most(
        limits.OBSERVATIONS, sensors * len(_times(design)), "observations", longest
    )
    return design


def to_fem(design: Design) -> fem.Design:
    """Return the sensors, in the order strain, temperature, displacement, and the times."""
    sensors = []
    for key, kind in SENSOR_KEYS.items():
        entries = design.get(key, ())
        shared_key = f"{kind}_angle" if f"{kind}_angle" in design else f"{kind}_component"
        shared = design.get(shared_key)
        directions = shared if isinstance(shared, list) else [shared] * len(entries)
        if entries and len(directions) != len(entries):
            raise InputError(
                f"expected one value, or one for each of the {len(entries)} {key}; "
                f"got {len(directions)}.",
                key=shared_key,
            )
        for index, (entry, direction) in enumerate(zip(entries, directions, strict=False)):
            own = [entry[k] for k in entry if k != "position"] if isinstance(entry, dict) else []
            with at(key, index) if own else at(shared_key):
                sensors.append(fem.Sensor(kind, tuple(position(entry)), *(own or [direction])))
    with at("times" if "times" in design else "time_fractions"):
        return fem.Design(tuple(sensors), tuple(_times(design)))


def read_sensors(table: Design, key: str) -> list[Any]:
    """Return the sensors under ``key`` of a table that need not be a complete design."""
    return list(plain(parse(Sensors, table.get(key, []))))


def position(sensor: Any) -> list[float]:
    """Return where a sensor is, in either of the forms that a design may hold it in."""
    return list(sensor["position"] if isinstance(sensor, dict) else sensor)


def moved(sensor: Any, point: list[float]) -> Any:
    """Return the sensor at another point, with the direction that it had."""
    return sensor | {"position": point} if isinstance(sensor, dict) else point


def _times(design: Design) -> list[float]:
    return design.get("times") or [design["final_time"] * f for f in design["time_fractions"]]


def _with_relative_times(base: Design) -> Design:
    """Restate explicit times as fractions, so that a new final time stretches them."""
    times = parse(SpecimenDesign, base).times
    relative = {"final_time": times[-1], "time_fractions": [time / times[-1] for time in times]}
    return {key: value for key, value in base.items() if key != "times"} | relative
