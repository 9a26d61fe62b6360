"""One mesh of the family, with its solvers. Importing this module loads DOLFINx."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import product

import numpy as np

from fem.design import Sensor
from fem.direct import solve_direct
from fem.probes import Probes
from fem.reduced import ReducedSolver, parameter_groups
from fem.reduction import Regime
from fem.system import System
from fem.timegrid import Interval
from meshes.simplex import Floats, Indices

_MARGIN = 4.0  # by which each further range of parameters is wider than the last
_FIRST_WINDOW = 2.0**-8  # the earliest time of the first basis, in diffusion times of the body
_WINDOW_RATIO = 32.0
_LAST_WINDOW = 8  # By then the basis covers the fastest mode of any mesh.
_BATCH = 256


class Level:
    """Solves one system for any parameters, with a basis built for those within `bounds`."""

    def __init__(self, system: System, bounds: Floats) -> None:
        self.system = system
        self._probes = Probes(system.space)
        self._reduced = lru_cache(maxsize=6)(partial(ReducedSolver, system))
        corners = np.array(list(product(*bounds.T)))
        coupling, resistivity, diffusivity = parameter_groups(system.material, corners)
        # Without expansion, any other coupling needs a scale to widen from.
        self._coupling = max(coupling.max(), 1e-12 / system.material.lame_mu)
        self._resistivity = resistivity.min(), resistivity.max()
        self._diffusivity = diffusivity.min()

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
        for regime, rows in self._regimes(theta, grid[0].length):
            for batch in np.split(rows, range(_BATCH, len(rows), _BATCH)):
                readings[batch] = self._reduced(regime).observe(theta[batch], grid, probes)
        return readings

    def solve(self, theta: Floats, grid: Sequence[Interval], solver: str) -> Iterable[Floats]:
        """Return the state at the end of each interval, for one parameter vector."""
        if solver == "direct":
            return solve_direct(self.system, theta, grid)
        regime, _ = next(self._regimes(theta[None], grid[0].length))
        return self._reduced(regime).solve(theta, grid)

    def _regimes(self, theta: Floats, first_time: float) -> Iterator[tuple[Regime, Indices]]:
        """Yield the regimes that `theta` needs, each with its rows.

        Regimes come from a fixed ladder, and a row's rung depends on that row alone. So no
        result depends on what else was solved, before or in the same call.
        """
        coupling, resistivity, diffusivity = parameter_groups(self.system.material, theta)
        low, high = self._resistivity
        excess = coupling / self._coupling
        if self.system.convection.nnz:
            excess = np.max([excess, low / resistivity, resistivity / high], axis=0)
        first_window = _FIRST_WINDOW / self.system.slow_rate
        earliness = first_window / (first_time * np.minimum(diffusivity, self._diffusivity))
        windows = _rung(earliness, _WINDOW_RATIO).clip(0, _LAST_WINDOW)
        rungs = np.column_stack([_rung(excess, _MARGIN), windows])
        for widening, window in sorted(set(map(tuple, rungs.tolist()))):
            factor, earliest = _MARGIN**widening, first_window / _WINDOW_RATIO**window
            regime = Regime(factor * self._coupling, low / factor, high * factor, earliest)
            yield regime, np.flatnonzero((rungs == (widening, window)).all(axis=1))


def _rung(ratios: Floats, base: float) -> Floats:
    """Return the least power of `base`, from 0 on, that reaches each ratio."""
    return np.ceil(np.log(np.maximum(ratios, 1.0)) / np.log(base) - 1e-9) + 0.0
