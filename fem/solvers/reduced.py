"""The default solver: the projected system, diagonalized and integrated mode by mode."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
from scipy.linalg import lapack

from fem.discrete.system import System
from fem.errors import SolverError
from fem.formulas import Values
from fem.loads.sources import Source
from fem.solvers.modes import Modes
from fem.solvers.reduction import Coefficients, Reduction, Regime, reduce_system
from meshes.simplex import Floats

CACHE_BYTES = 96 * 2**20
"""For the modes of the coefficients that one solver saw last."""


class ReducedSolver:
    """Solves one system for coefficients in one regime.

    Its *coordinates* are the weights of the temperature basis, then of the displacement basis.
    """

    def __init__(self, system: System, sources: Sequence[Source], regime: Regime) -> None:
        self._system, self._sources = system, sources
        self.reduction = reduction = reduce_system(system, sources, regime)
        size, loads = reduction.heat.shape
        self.size = size + len(reduction.displacements)
        self.bytes_each = 8 * (self.size + loads + 1) * (size + loads + 1) + 500
        cuts = np.cumsum([weights.shape[1] for weights in regime.samples])[:-1]
        diagonalize = partial(_diagonalize, reduction, regime.slow_rate, cuts)
        self._diagonalize = lru_cache(CACHE_BYTES // self.bytes_each)(diagonalize)

    def modes(self, values: Values, count: int, outputs: Floats) -> tuple[Modes, Floats]:
        """Return the change from t = 0 of `outputs`, and their value after one degree's warming.

        `outputs` are weights of the coordinates: (count or 1, outputs, coordinates).
        """
        rows = np.hstack(Coefficients.at(self._system, values, count))
        dynamics, coordinates = map(
            np.array, zip(*map(self._diagonalize, map(bytes, rows)), strict=True)
        )
        amplitudes = [source.amplitudes(values, count) for source in self._sources]
        scales = np.hstack([np.empty((count, 0)), *amplitudes])
        readout, direct, warmed = np.split(outputs @ coordinates, [dynamics.shape[2], -1], axis=2)
        forcing = dynamics[:, 1:] * scales[..., None]
        return Modes(dynamics[:, 0], forcing, readout, direct * scales[:, None]), warmed[..., 0]


def _diagonalize(
    reduction: Reduction, slow_rate: float, cuts: Floats, coefficients: bytes
) -> tuple[Floats, Floats]:
    """Return the modes of the projected system.

    Returns
    -------
    dynamics : (1 + loads, modes)
        The decay rates, then each load's forcing.
    coordinates : (coordinates, modes + loads + 1)
        Of each mode, of what follows each load at once, and of the displacement by a warming.
    """
    at = Coefficients(*np.split(np.frombuffer(coefficients), cuts))
    capacity, conduction, entropy, displaced = reduction.condense(at)
    lifts, (size, loads) = reduction.lifts, reduction.heat.shape
    given, free = slice(len(lifts)), slice(len(lifts), None)

    # Solving for 1 / (rate + slow_rate) keeps the slow modes accurate, and allows a rate of zero.
    inverse, modes = np.empty(0), np.empty((0, 0))
    if size > len(lifts):
        solve = lapack.dsygv if size < 64 else lapack.dsygvd  # whichever is faster
        shifted = conduction + slow_rate * capacity
        inverse, modes, failure = solve(capacity[free, free], shifted[free, free])
        if failure:
            raise SolverError("the reduced equations could not be diagonalized: check the units")
    inverse = inverse.clip(1e-16 / slow_rate)
    rates = (1 / inverse - slow_rate).clip(0)

    # The entropy cannot jump, so a sudden load moves the modes at once. The rest is continuous.
    sudden = -(capacity[free, given] @ lifts + entropy[free]).T @ modes / inverse
    steady = (reduction.heat[free] - conduction[free, given] @ lifts).T @ modes / inverse
    temperatures = np.zeros((size, len(rates) + loads + 1))
    temperatures[free, : len(rates)] = modes
    temperatures[:, len(rates) : -1] = np.vstack([lifts, modes @ sudden.T])
    displacements = displaced[:, :size] @ temperatures
    displacements[:, len(rates) :] += displaced[:, size:]
    return np.vstack([rates, steady - rates * sudden]), np.vstack([temperatures, displacements])
