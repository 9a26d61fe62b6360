"""The design of a thermoelastic study: from its table to sensors, times and settings."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

import fem
from fem.formulas import read
from fem.sensors import KINDS
from oed import InputError
from studies import limits
from studies.errors import at, under
from studies.models.base import Design
from studies.schema.base import Number, listed, parse, plain
from studies.schema.specimen import (
    CAMERAS,
    DIRECTION_KEYS,
    INSTRUMENT_KEYS,
    SENSOR_KEYS,
    Logging,
    Sensors,
    SpecimenDesign,
    is_setting,
)

TIME_FRACTIONS = (0.01, 0.1, 1.0)

# Keys that say the same thing in another way: changing one replaces the others.
_RIVALS = {
    "times": ("final_time", "time_fractions"),
    "strain_angle": ("strain_component",),
    "strain_component": ("strain_angle",),
}

_OF_THE_NOISE = ("noise", "rigid", "compressed_for")


def instruments(design: Mapping[str, Any], key: str) -> list[Any]:
    """Return the sensors or the cameras under ``key``."""
    return [] if is_setting(key, entries := design.get(key, [])) else entries


def merge(base: Design, changes: Mapping[str, Any]) -> Design:
    """Return the validated table of ``base`` with ``changes``."""
    if "times" in base and not changes.keys().isdisjoint(_RIVALS["times"]):
        base = _with_relative_times(base)
    replaced = {rival for key in changes for rival in _RIVALS.get(key, ())}
    table = {key: value for key, value in base.items() if key not in replaced} | plain(changes)
    named = {key: table.pop(key) for key in list(table) if is_setting(key, table[key])}
    design: Design = {key: parse(Number, value, key) for key, value in named.items()}
    design |= parse(SpecimenDesign, table).resolved()
    if "times" not in design and "final_time" in design:
        design.setdefault("time_fractions", list(TIME_FRACTIONS))
    counts = {key: len(instruments(design, key)) for key in INSTRUMENT_KEYS}
    if not (sensors := sum(counts.values())):
        raise InputError(f"there is no sensor. Add one of: {', '.join(INSTRUMENT_KEYS)}.")
    limits.require_at_most(limits.SENSORS, sensors, "sensors", max(counts, key=counts.__getitem__))
    times = design.get(key := "times" if "times" in design else "time_fractions", ())
    count = _count(times) if isinstance(times, dict) else len(times)
    limits.require_at_most(limits.OBSERVATIONS, sensors * count, "observations", key)
    return design


def settings(design: Design) -> dict[str, float]:
    """Return the numbers of a design that formulas can use."""
    own = {key: value for key, value in design.items() if is_setting(key, value)}
    return own | {key: design[key] for key in design.keys() & {"final_time"}}


def to_fem(design: Design) -> fem.Design:
    """Return the sensors in the order of their kinds, the cameras, and the times."""
    return _to_fem(json.dumps(design))


@lru_cache(maxsize=8)
def _to_fem(text: str) -> fem.Design:
    design, sensors = json.loads(text), []
    for key, kind in SENSOR_KEYS.items():
        entries = instruments(design, key)
        shared_key = next((one for one in KINDS[kind].shared_keys if one in design), "")
        shared = design.get(shared_key)
        directions = shared if isinstance(shared, list) else [shared] * len(entries)
        if entries and len(directions) != len(entries):
            raise InputError(
                f"expected one value, or one for each of the {len(entries)} {key}; "
                f"got {len(directions)}.",
                key=shared_key,
            )
        for index, (entry, direction) in enumerate(zip(entries, directions, strict=False)):
            table = entry if isinstance(entry, dict) else {"position": entry}
            own = next((name for name in DIRECTION_KEYS if name in table), None)
            direction = table.pop(own, direction)
            if (own or shared_key).endswith("angle"):
                direction = read(direction)
            try:
                sensor = _sensor(kind, _frozen(direction), _frozen(list(table.items())))
                sensors.append(sensor.substitute(settings(design)))
            except InputError as error:
                is_shared = error.key == "direction" and shared_key and not own
                raise InputError(
                    str(error), shared_key if is_shared else f"{key}[{index}]"
                ) from None
    cameras = []
    for index, table in enumerate(instruments(design, CAMERAS)):
        with under(CAMERAS, index):
            cameras.append(_camera(table, settings(design)))
    with at("times" if "times" in design else "time_fractions"):
        times = _times(design) or sorted({time for one in cameras for time in one.times or ()})
        return fem.Design(tuple(sensors), tuple(times), settings(design), tuple(cameras))


def _camera(table: dict[str, Any], values: dict[str, float]) -> fem.Camera:
    def number(entry: Any) -> float:
        if unknown := sorted((formula := read(entry)).names - values.keys()):
            raise InputError(f"a frame's time cannot depend on {unknown[0]} of [prior].")
        return float(formula(values))

    given = {key: _frozen(value) for key, value in table.items() if key not in _OF_THE_NOISE}
    with at("times"):
        if isinstance(times := table.get("times"), dict):
            rate = parse(Logging, {key: number(entry) for key, entry in times.items()}).resolved()
            limits.require_at_most(limits.OBSERVATIONS, _count(rate), "frames")
            given["times"] = tuple(_times({"times": rate}))
        elif times is not None:
            given["times"] = tuple(map(number, listed(times)))
    return fem.Camera(**given).substitute(values)


@lru_cache(maxsize=1024)
def _sensor(kind: str, direction: Any, table: tuple[tuple[str, Any], ...]) -> fem.Sensor:
    """Most sensors are the same in all designs, and checking one is slow."""
    return fem.Sensor(kind, direction=direction, **dict(table))


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def read_sensors(table: Design, key: str) -> list[Any]:
    """Return the sensors under ``key`` of a table that need not be a complete design."""
    return list(plain(parse(Sensors, table.get(key, []))))


def position(sensor: Any) -> list[float] | None:
    """Return where a sensor of a design is, if that is a point given in numbers."""
    point = sensor.get("position") if isinstance(sensor, dict) else sensor
    return None if point is None or any(isinstance(x, str) for x in point) else list(point)


def moved(sensor: Any, point: list[float]) -> Any:
    """Return the sensor at another point, and otherwise as it was."""
    if not isinstance(sensor, dict):
        return point
    return {key: value for key, value in sensor.items() if key not in ("over", "between")} | {
        "position": point
    }


def _count(logging: dict[str, float]) -> int:
    span = logging["until"] - logging.get("from", logging["every"])
    return 1 + math.floor(min(span / logging["every"] * (1 + 1e-12), 1e18))


def _times(design: Design) -> list[float]:
    if isinstance(times := design.get("times"), dict):
        exact = times.get("from", times["every"]) + times["every"] * np.arange(_count(times))
        # Rounding keeps the third of every 0.1 at 0.3.
        return list(exact.round(13 - math.ceil(math.log10(times["until"]))).tolist())
    return times or [design["final_time"] * f for f in design.get("time_fractions", ())]


def _with_relative_times(base: Design) -> Design:
    """Restate explicit times as fractions, so that a new final time stretches them."""
    times = _times(merge(base | {"temperature_sensors": [[0, 0]]}, {}))
    last = times[-1] or 1.0
    relative = {"final_time": last, "time_fractions": [time / last for time in times]}
    return {key: value for key, value in base.items() if key != "times"} | relative
