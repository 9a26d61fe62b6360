"""``[sweep]`` and ``[[designs]]``: alternatives to compare."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from oed import InputError
from studies import limits
from studies.designs import places
from studies.designs.campaign import Campaign
from studies.errors import under
from studies.models.base import Design, StudyModel
from studies.models.sensors import moved, read_sensors
from studies.records.wording import describe
from studies.schema.base import parse
from studies.schema.search import Places, Steps


def read_axes(campaign: Campaign, table: dict[str, Any]) -> dict[str, list[Any]]:
    """Return the values that each swept key takes."""
    axes = {}
    for key, entry in campaign.spell(table).items():
        with under(key):
            axes[key] = _values(campaign.model, key, entry)
        limits.require_at_most(limits.DESIGNS, math.prod(map(len, axes.values())), "designs")
    return axes


def listed_values(entry: Any, limit: int) -> list[Any]:
    """Return the values of a list, or of a table with ``min``, ``max`` and ``count``."""
    if isinstance(entry, dict):
        steps = parse(Steps, entry)
        limits.require_at_most(limit, steps.count, "values", "count")
        return list(steps.values())
    if not isinstance(entry, list) or not entry:
        raise InputError(
            f"expected a list of values, or {{ min = 1, max = 2, count = 10 }}; got {entry!r}."
        )
    return entry


def _values(model: StudyModel, key: str, entry: Any) -> list[Any]:
    specimen = places.holds_sensors(model, key)
    if not (specimen and isinstance(entry, dict)):
        return listed_values(entry, limits.DESIGNS)
    where = parse(Places, entry)
    # With no sensor of this kind in [design], the sweep brings its own.
    sensors = read_sensors(model.base, key) or [[]]
    places.require_movable(sensors, [where.index])
    before, (sensor, *after) = sensors[: where.index], sensors[where.index :]
    spots = places.points(specimen, where, limits.DESIGNS)
    return [[*before, moved(sensor, point), *after] for point in spots]


def varying_keys(designs: Sequence[Design]) -> list[str]:
    """Return the keys in which designs differ."""
    keys = dict.fromkeys(key for design in designs for key in design if key != "name")
    return [key for key in keys if any(d.get(key) != designs[0].get(key) for d in designs)]


def names(designs: Sequence[Design], base: Design, units: dict[str, Any]) -> list[str]:
    """Return each design's own name, or else what sets it apart."""
    unnamed = [design for design in designs if "name" not in design]
    keys = varying_keys(unnamed if len(unnamed) > 1 else [*unnamed, base])
    return [
        str(d["name"]) if "name" in d else describe(d, keys, units) or "design" for d in designs
    ]
