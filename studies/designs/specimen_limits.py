"""What ``[constraints]`` limits on a specimen: its temperature, and its sensors' places."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache

import numpy as np

import fem
import oed
from oed.solves.identity import Solver, digest
from studies.models.base import Design
from studies.models.sensors import to_fem
from studies.models.thermoelastic import ThermoelasticModel
from studies.schema.specimen import SENSOR_KEYS


class SpecimenLimits(Solver):
    """Functions of a design. Sensors are where the prior's medians put them.

    Attributes
    ----------
    peak : oed.Discretized
        The largest rise anywhere and at any time, for each theta.
    """

    def __init__(self, model: ThermoelasticModel) -> None:
        self._model, self.identity = model, digest([model.identity, "peak"])
        self._peaks = lru_cache(maxsize=256)(self._solve_peaks)
        ladder = model.body.ladder
        self.peak = oed.Discretized(self._peak, ladder[0], ladder[-1], halves_error=True)

    def spacings(self, design: Design) -> np.ndarray:
        """Return the distance between each two sensors of one kind."""
        distances = [np.empty(0)]
        for key in SENSOR_KEYS:
            points = np.array([point for _, point in self._places(design, key)])
            ones, others = np.triu_indices(len(points), 1)
            distances += (
                [np.linalg.norm(points[ones] - points[others], axis=1)] if len(ones) else []
            )
        return np.concatenate(distances)

    def corner_distances(self, design: Design) -> list[float]:
        """Return each sensor's distance from the nearest corner, or end of a condition."""
        corners = self._model.rig(design).body.family.corners
        return [corners.distance(p) for key in SENSOR_KEYS for _, p in self._places(design, key)]

    def clearances(
        self, design: Design, moving: Mapping[str, Collection[int] | None]
    ) -> list[float]:
        """Return how far the `moving` sensors are from corners, in what bonding one needs."""
        corners = self._model.rig(design).body.family.corners
        return [
            corners.clearance(point)
            for key, free in moving.items()
            for index, point in self._places(design, key)
            if free is None or index in free
        ]

    def _places(self, design: Design, key: str) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index and the point of each sensor under `key`, but not of means."""
        sensors = (one for one in to_fem(design).sensors if one.kind == SENSOR_KEYS[key])
        for index, sensor in enumerate(sensors):
            if sensor.location:
                yield (
                    index,
                    np.array([x(self._model.names.medians) for x in sensor.location], float),
                )

    def _peak(self, theta: np.ndarray, design: Design, h: float) -> np.ndarray:
        built, rows = to_fem(design), self._model.prior.complete(theta)
        settings = tuple(sorted(built.settings.items()))
        return self._peaks(self._model.rig(design), rows.tobytes(), built.times[-1], settings, h)

    def _solve_peaks(
        self, body: fem.Model, rows: bytes, end: float, settings: tuple, h: float
    ) -> np.ndarray:
        """Designs that differ in their sensors alone share this."""
        theta = np.frombuffer(rows).reshape(-1, len(body.parameters))
        return body.peak(theta, end, h, dict(settings))
