"""One mesh of the family, with its solvers. Importing this module loads DOLFINx."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache, partial

import numpy as np

from fem.design import Sensor
from fem.direct import solve_direct
from fem.probes import Probes
from fem.reduced import ReducedSolver, parameter_groups
from fem.reduction import Regime
from fem.system import System
from fem.timegrid import Interval
from meshes.simplex import Floats

_MARGIN = 4.0  # by which each further regime is wider than the last
_BATCH = 256


class Level:
    """Solves one system for any parameters, with a basis built for those within `bounds`."""

    def __init__(self, system: System, bounds: Floats) -> None:
        self.system = system
        self._probes = Probes(system.space)
        self._solver = lru_cache(maxsize=4)(partial(ReducedSolver, system))
        low, high = bounds
        strongest = [max(abs(low[0]), abs(high[0])), low[1], low[2]]
        coupling, resistivity = parameter_groups(system.material, np.array([strongest, high]))
        # A specimen without expansion still needs a scale from which to widen.
        weakest = 1e-12 / system.material.lame_mu**2
        self._coupling = max(float(coupling[0]), weakest)
        self._resistivity = float(resistivity[1]), float(resistivity[0])

    def observe(
        self, theta: Floats, grid: Sequence[Interval], sensors: Sequence[Sensor], solver: str
    ) -> Floats:
        """Return the readings: (len(theta), sensors, intervals)."""
        probes = [self._probes.place(sensor) for sensor in sensors]
        readings = np.empty((len(theta), len(probes), len(grid)))
        if solver == "direct":
            for row, parameters in zip(readings, theta, strict=True):
                for time, state in enumerate(solve_direct(self.system, parameters, grid)):
                    row[:, time] = [probe.read(state) for probe in probes]
            return readings
        widenings = self._widenings(theta)
        for widening in np.unique(widenings):
            rows = np.flatnonzero(widenings == widening)
            for batch in np.split(rows, range(_BATCH, len(rows), _BATCH)):
                readings[batch] = self._reduced(widening).observe(theta[batch], grid, probes)
        return readings

    def solve(self, theta: Floats, grid: Sequence[Interval], solver: str) -> Iterable[Floats]:
        """Return the state at the end of each interval, for one parameter vector."""
        if solver == "direct":
            return solve_direct(self.system, theta, grid)
        return self._reduced(self._widenings(theta[None])[0]).solve(theta, grid)

    def _widenings(self, theta: Floats) -> np.ndarray:
        """Count how often the regime of the bounds must be widened to hold each row.

        The count depends on the row alone, so no result depends on what else was solved.
        """
        coupling, resistivity = parameter_groups(self.system.material, theta)
        excess = np.maximum(coupling / self._coupling, 1.0)
        if self.system.convection.nnz:
            low, high = self._resistivity
            excess = np.max([excess, low / resistivity, resistivity / high], axis=0)
        return np.ceil(np.log(excess) / np.log(_MARGIN) - 1e-9).astype(int)

    def _reduced(self, widening: int) -> ReducedSolver:
        factor, (low, high) = _MARGIN ** int(widening), self._resistivity
        return self._solver(Regime(factor * self._coupling, (low / factor, high * factor)))
