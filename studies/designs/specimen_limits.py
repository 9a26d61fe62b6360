"""What ``[constraints]`` limits on a specimen: its temperature, and its sensors' places."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import lru_cache, partial

import numpy as np

import fem
import oed
from fem.checks import REMEDIES
from fem.materials.law import HEAT
from oed import InputError
from oed.internal import Solver, digest
from studies.models.base import Design
from studies.models.sensors import to_fem
from studies.models.thermoelastic import ThermoelasticModel
from studies.schema.base import match
from studies.schema.specimen import SENSOR_KEYS


class SpecimenLimits(Solver):
    """Functions of a design. Sensors are where the prior's medians put them."""

    def __init__(self, model: ThermoelasticModel) -> None:
        self._model, self.identity = model, digest([model.identity, "peak"])
        self._peaks = lru_cache(maxsize=256)(self._solve_peaks)

    def peak(self, region: str | None) -> oed.Discretized:
        """Return the highest temperature at any time, anywhere or in a region, for each theta."""
        body = self._model.body
        if not body.specimen.conducts:
            raise InputError(f"the material has {REMEDIES[HEAT]}.")
        if region is not None:
            region = match(region, body.shape.coarse.regions, "region")
        function = partial(self._peak, region=region) if region else self._peak
        return oed.Discretized(function, body.ladder[0], body.ladder[-1], halves_error=True)

    def spacings(self, design: Design) -> np.ndarray:
        """Return the distance between each two sensors of one kind."""
        distances = [np.empty(0)]
        for key in SENSOR_KEYS:
            points = np.array([point for _, point in self._places(design, key)])
            if len(points) > 1:
                ones, others = np.triu_indices(len(points), 1)
                distances.append(np.linalg.norm(points[ones] - points[others], axis=1))
        return np.concatenate(distances)

    def corner_distances(self, design: Design) -> list[float]:
        """Return each sensor's distance from the nearest corner, or end of a condition."""
        corners = self._model.rig(design).body.family.corners
        return [corners.distance(p) for key in SENSOR_KEYS for _, p in self._places(design, key)]

    def clearances(self, design: Design, key: str, chosen: Collection[int] | None) -> list[float]:
        """Return how far the `chosen` sensors, or all, are from corners, in what bonding needs."""
        corners, places = self._model.rig(design).body.family.corners, self._places(design, key)
        return [corners.clearance(p) for index, p in places if chosen is None or index in chosen]

    def _places(self, design: Design, key: str) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index and the point of each sensor under `key`, but not of means."""
        medians = self._model.names.medians
        sensors = (one for one in to_fem(design).sensors if one.kind == SENSOR_KEYS[key])
        for index, sensor in enumerate(sensors):
            if sensor.location:
                yield index, np.array([x(medians) for x in sensor.location], float)

    def _peak(
        self, theta: np.ndarray, design: Design, h: float, region: str | None = None
    ) -> np.ndarray:
        built, rows = to_fem(design), self._model.prior.complete(theta)
        settings = tuple(sorted(built.settings.items()))
        return self._peaks(self._model.rig(design), rows.tobytes(), built.end, settings, h, region)

    def _solve_peaks(
        self,
        body: fem.Model,
        rows: bytes,
        end: float,
        settings: tuple,
        h: float,
        region: str | None,
    ) -> np.ndarray:
        """Designs that differ in their sensors alone share this."""
        theta = np.frombuffer(rows).reshape(-1, len(body.parameters))
        values = dict(settings) | dict(zip(body.parameters, theta.T, strict=True))
        rises = body.peak(theta, end, h, dict(settings), region)
        return rises + self._model.scale.reference(values)
