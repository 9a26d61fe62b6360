"""Where sensors can go on a specimen."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from oed import InputError
from studies import limits
from studies.errors import at
from studies.models.base import StudyModel
from studies.models.thermoelastic import ThermoelasticModel
from studies.schema.base import listed, match
from studies.schema.search import Places
from studies.schema.specimen import SENSOR_KEYS


def holds_sensors(model: StudyModel, key: str) -> ThermoelasticModel | None:
    """Return the model if it is a specimen, and ``key`` lists its sensors."""
    return model.meshed if key in SENSOR_KEYS else None


def groups(model: ThermoelasticModel, names: list[str] | None) -> tuple[str, ...]:
    """Return boundary groups as the geometry spells them."""
    with at("along"):
        return tuple(match(name, model.shape.boundaries, "boundary group") for name in names or ())


def require_movable(sensors: list[Any], indices: list[int]) -> None:
    """Refuse to move sensors that ``[design]`` does not have."""
    if not indices or not all(0 <= index < len(sensors) for index in indices):
        raise InputError(
            f"[design] has {len(sensors)} sensors of this kind, and 'index' counts them from 0.",
            key="index" if sensors else None,
        )


def points(model: ThermoelasticModel, places: Places, limit: int) -> list[list[float]]:
    """Return evenly spaced points along boundaries, or those of a grid that are in the body."""
    shape, names = model.shape, groups(model, places.along)
    if places.count:
        limits.require_at_most(limit, places.count, "positions", "count")
        if shape.dim == 3:
            raise InputError("in 3-D a boundary is a surface: give 'grid', not 'count'.", "count")
        fractions = np.linspace(0, 1, places.count) if places.count > 1 else [0.5]
        found = [shape.along(names, fraction) for fraction in fractions]
    else:
        counts = listed(places.grid) * (1 if isinstance(places.grid, list) else shape.dim)
        if len(counts) != shape.dim:
            raise InputError(f"expected {shape.dim} counts, got {places.grid}.", "grid")
        limits.require_at_most(limit, math.prod(counts), "positions", "grid")
        axes = (
            np.linspace(low, high, count) if count > 1 else [(low + high) / 2]
            for low, high, count in zip(*shape.extent(names), counts, strict=True)
        )
        nodes = np.array(list(itertools.product(*axes)))
        if names:
            found = [shape.nearest(node, names) for node in nodes]
        else:
            found = [node for node in nodes if shape.contains(node)]
    if morphing := model.body.body.morphing:
        found = [point for point in found if morphing.keeps(point)]
    if not found:
        raise InputError("no point of this grid stays in the body. Use a finer one.", "grid")
    return [list(point) for point in dict.fromkeys(tuple(tidy(point)) for point in found)]


def tidy(point: np.ndarray) -> list[float]:
    """Return coordinates without the round-off that would show in names and tables."""
    return [float(f"{coordinate:.12g}") for coordinate in point]
