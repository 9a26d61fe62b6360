"""The default solver: the same implicit Euler steps, taken mode by mode on a reduced basis."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
from scipy.linalg import lapack

from fem.errors import SolverError
from fem.probes import Probe
from fem.reduction import Reduction, Regime, reduce_system
from fem.specimen import Material
from fem.system import System
from fem.timegrid import Interval
from meshes.simplex import Floats

CACHE_BYTES = 96 * 2**20
"""For the modes of the parameter vectors that one solver saw last."""


def parameter_groups(material: Material, theta: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the coupling, the resistivity and the diffusivity of each row of `theta`."""
    expansion, heat_capacity, conductivity = theta.T
    capacity = material.density * heat_capacity
    coupling = expansion**2 * material.reference_temperature / capacity
    return coupling, 1 / conductivity, conductivity / capacity


class ReducedSolver:
    """Solves one system for parameters in one regime."""

    def __init__(self, system: System, regime: Regime) -> None:
        self._material = system.material
        self._has_convection = bool(system.convection.nnz)
        self.reduction = reduction = reduce_system(system, regime)
        self._nodes = len(system.prescribed)
        size = reduction.states.shape[1]
        self._modes = lru_cache(CACHE_BYTES // (8 * (size + 4) ** 2 + 500))(
            partial(_find_modes, reduction, system.slow_rate)
        )

    def observe(self, theta: Floats, grid: Sequence[Interval], probes: Sequence[Probe]) -> Floats:
        """Return the readings at the end of each interval: (len(theta), probes, intervals)."""
        reduction = self.reduction
        readings = np.array([probe.read(reduction.states) for probe in probes])
        under_load = np.array([probe.read(reduction.loaded_state) for probe in probes])
        is_thermal = np.array([probe.entries[0] < self._nodes for probe in probes])
        scales = np.where(is_thermal, 1.0, theta[:, :1])
        return scales[..., None] * (readings @ self._evolve(theta, grid)) + under_load[:, None]

    def solve(self, theta: Floats, grid: Sequence[Interval]) -> Floats:
        """Return the state at the end of each interval, for one parameter vector."""
        states = self.reduction.states @ self._evolve(theta[None], grid)[0]
        states[self._nodes :] *= theta[0]
        return states.T + self.reduction.loaded_state

    def _evolve(self, theta: Floats, grid: Sequence[Interval]) -> Floats:
        """Return the weights of the basis fields: (len(theta), size, intervals)."""
        expansion, heat_capacity, conductivity = theta.T[..., None]
        capacity = self._material.density * heat_capacity
        coupling, resistivity, _ = parameter_groups(self._material, theta)
        # Without convection, parameter vectors with the same coupling share their modes.
        keys = coupling.tolist(), (resistivity * self._has_convection).tolist()
        modes = np.array(list(map(self._modes, *keys)))
        rates, lifted, compressed, driven, heated = modes[:, :_ROWS].transpose(1, 0, 2)

        start = lifted + expansion * self._material.reference_temperature / capacity * compressed
        steady = (driven + heated / conductivity) / rates
        rates = rates * conductivity / capacity
        damping = np.cumsum([interval.damping(rates) for interval in grid], axis=0)
        amplitudes = start - (steady - start) * np.expm1(-damping)
        weights = amplitudes.transpose(1, 0, 2) @ modes[:, _ROWS:]
        return np.pad(weights, ((0, 0), (0, 0), (1, 0)), constant_values=1).transpose(0, 2, 1)


_ROWS = 5


def _find_modes(
    reduction: Reduction, slow_rate: float, coupling: float, resistivity: float
) -> Floats:
    """Diagonalize the reduced equations; each column of the result belongs to one mode.

    Its first rows are the decay rate at unit diffusivity, the jumps at t = 0 from the prescribed
    temperature and from the tractions, and the forcing by that temperature and by the heating.
    The remaining rows are the modes themselves.
    """
    mass, volume, conduction, convection = reduction.matrices
    capacity, conductance = mass + coupling * volume, conduction + resistivity * convection
    if len(mass) == 1:
        return np.empty((_ROWS, 0))
    # Solving for 1 / (rate + slow_rate) keeps the slow modes accurate, and allows a rate of zero.
    shifted = conductance + slow_rate * capacity
    diagonalize = lapack.dsygv if len(mass) < 64 else lapack.dsygvd  # whichever is faster
    inverse, modes, failure = diagonalize(capacity[1:, 1:], shifted[1:, 1:])
    if failure:
        raise SolverError("the reduced equations could not be diagonalized: check the units")
    inverse = inverse.clip(1e-16 / slow_rate)
    rates = (1 / inverse - slow_rate).clip(1e-30 * slow_rate)
    heating, compression = reduction.loads
    forcing = np.array([-capacity[0], -compression, -conductance[0], heating])[:, 1:]
    return np.vstack([rates, forcing @ modes / inverse, modes.T])
