"""Project the discrete problem on a few temperature fields, for all times and all sensors.

Eliminating the displacement and dividing by ``rho c`` leaves, with ``S = C' K^-1 C + e M``::

    (M + coupling S) dT/dt + diffusivity (L + resistivity H) T = diffusivity resistivity g

where ``coupling = alpha**2 T0 / (rho c)``, ``diffusivity = k / (rho c)``, ``resistivity = 1 / k``.
The diffusivity only scales time. A basis that is accurate at every frequency of the mesh, for a
range of the other two numbers, is therefore accurate for every design.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count

import numpy as np

from fem.errors import SolverError
from fem.factor import Factor
from fem.system import System
from meshes.simplex import Floats
import os

TOLERANCE = float(os.environ.get("TOL", 1e-7))
"""For the largest error of a temperature field, relative to its largest value."""

MAX_SIZE = 600
_BAND = float(
    os.environ.get("BAND", 40.0)
)  # The ratio of the frequencies that one factorization serves.
_TESTS = int(os.environ.get("TESTS", 3))  # per band, load and round
_CLEAN_ROUNDS = 2


@dataclass(frozen=True)
class Regime:
    """The parameters that a basis is built for: a coupling up to a bound, and resistivities."""

    coupling: float
    resistivity: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Reduction:
    """The projected equations. Column 0 of the basis is the prescribed temperature.

    Attributes
    ----------
    states : (unknowns, size)
        Each basis field, followed by the displacement that it causes at ``alpha = 1``.
    loaded_state : (unknowns,)
        Zero temperatures, followed by the displacement under the tractions.
    matrices : (4, size, size)
        M, S, L and H.
    loads : (2, size)
        g, and the change of volume ``C' K^-1 f`` under the tractions.
    slowest
        About the lowest decay rate of the specimen at unit diffusivity.
    error
        The largest relative error that the last tests found.
    """

    states: Floats
    loaded_state: Floats
    matrices: Floats
    loads: Floats
    slowest: float
    error: float


def reduce_system(system: System, regime: Regime) -> Reduction:
    """Grow a basis until it passes its tests.

    Each round tests frequencies and parameters that no earlier round has seen, estimates the
    errors from the residuals of the full problem, and adds the worst error fields to the basis.

    Raises
    ------
    SolverError
        If `MAX_SIZE` fields do not reach `TOLERANCE`.
    """
    free = system.free_temperatures
    slowest = float(np.ptp(system.space.points, axis=0).max()) ** -2
    fastest = min(np.max(system.conduction.diagonal() / system.mass.diagonal()), 1e10 * slowest)
    bands = int(np.ceil(np.log(5 * fastest / slowest) / np.log(_BAND)))
    shifts = slowest * _BAND ** (np.arange(bands) + 0.3)
    resistivity = np.sqrt(np.prod(regime.resistivity))
    conduction = (system.conduction + resistivity * system.convection)[free][:, free]

    with ExitStack() as stack:
        elastic = system.free_displacements
        basis = _Basis(system, stack.enter_context(Factor(system.stiffness[elastic][:, elastic])))
        mass = system.mass[free][:, free]
        factors = [stack.enter_context(Factor(conduction + shift * mass)) for shift in shifts]
        clean, errors = np.zeros(bands, dtype=int), np.zeros(bands)
        tests = [_tests(shift, regime, is_lowest=shift == shifts[0]) for shift in shifts]
        while clean.min() < _CLEAN_ROUNDS:
            for band in np.flatnonzero(clean < _CLEAN_ROUNDS):
                cases = np.array([next(tests[band]) for _ in range(_TESTS)])
                fields = basis.errors(cases, factors[band])
                sizes = np.abs(fields).max(axis=0, initial=0.0)
                errors[band] = sizes.max(initial=0.0)
                if errors[band] <= TOLERANCE:
                    clean[band] += 1
                    continue
                clean[band] = 0
                if basis.size >= MAX_SIZE or not basis.extend(fields[:, sizes.argmax()]):
                    raise SolverError(
                        f"the reduced solver failed its own check: with {basis.size} fields the "
                        f"relative error is {errors[band]:.1e}, above {TOLERANCE:.0e}. Check the "
                        "units of the parameters, or use the direct solver."
                    )
        return basis.finish(slowest, float(errors.max()))


def _tests(shift: float, regime: Regime, is_lowest: bool) -> Iterator[tuple[float, float, float]]:
    """Yield (frequency, coupling, resistivity), evenly spread and often at the ends of a range."""
    low, high = regime.resistivity
    for number in count(1):
        spread = number * np.sqrt([2.0, 3.0, 7.0]) % 1
        edgy = np.clip(2 * spread - 0.5, 0, 1)
        # The lowest band reaches down to the steady state.
        frequency = shift * _BAND ** (0.5 - spread[0] * (2 if is_lowest else 1))
        yield frequency, regime.coupling * edgy[1], low * (high / low) ** edgy[2]


class _Basis:
    """Temperature fields with their images under M, S, L and H, and the projected matrices."""

    def __init__(self, system: System, stiffness: Factor) -> None:
        self._system, self._stiffness = system, stiffness
        self.size = 0
        nodes = len(system.prescribed)
        self._terms = 4 if system.convection.nnz else 3
        # Rows that are never written take no memory.
        self._fields = np.empty((MAX_SIZE, nodes))
        self._images = np.empty((MAX_SIZE, self._terms, nodes))
        self._displacements: list[Floats] = []
        self._matrices = np.zeros((4, MAX_SIZE, MAX_SIZE))
        self._under_load = self._displace(system.force)
        self._loads = np.array([system.heating, system.coupling.T @ self._under_load])
        self._metric = np.array([np.ptp(system.space.points, axis=0).max() ** -2, 0, 1])
        self._append(system.prescribed)

    def errors(self, cases: Floats, factor: Factor) -> Floats:
        """Estimate the relative error fields of the response to each load in each case.

        The result holds real and imaginary parts as columns, on the free nodes.
        """
        size, free = self.size, self._system.free_temperatures
        fields = self._fields[:size]
        frequency, coupling, resistivity = cases.T
        terms = np.array(
            [1j * frequency, 1j * frequency * coupling, 1 + 0j * frequency, resistivity]
        )
        operators = np.tensordot(terms.T, self._matrices[:, :size, :size], 1)
        # The loads are the prescribed temperature, the heating and the tractions.
        active = np.flatnonzero([fields[0].any(), *self._loads.any(axis=1)])
        sources = np.vstack([np.zeros_like(fields[0]), self._loads])[active]
        solutions = np.zeros((len(cases), size, len(active)), dtype=complex)
        solutions[:, 0] = active == 0
        right = fields @ sources.T - operators[:, :, :1] * solutions[:, :1]
        solutions[:, 1:] = np.linalg.solve(operators[:, 1:, 1:], right[:, 1:])

        def split(values: np.ndarray) -> Floats:
            return np.concatenate([values.real, values.imag])

        weights = np.einsum("tc,csl->clst", terms[: self._terms], solutions)
        weights = weights.reshape(-1, size * self._terms)
        residuals = -split(weights) @ self._images[:size].reshape(size * self._terms, -1)
        residuals[: len(weights)] += np.tile(sources, (len(cases), 1))
        errors = factor.solve(residuals[:, free].T)
        values = np.abs(split(solutions.transpose(0, 2, 1).reshape(-1, size)) @ fields)
        scales = np.maximum(values.max(axis=1), np.abs(errors).max(axis=0, initial=0.0))
        return errors / np.tile(scales.reshape(2, -1).max(axis=0), 2).clip(np.finfo(float).tiny)

    def extend(self, free_values: Floats) -> bool:
        """Add the part of a field that is new, and tell whether there was any."""
        system, size = self._system, self.size
        field = np.zeros_like(system.prescribed)
        field[system.free_temperatures] = free_values
        norms = []
        for _ in range(3):  # Orthogonalizing twice is enough; the third pass only measures.
            image = system.conduction @ field + self._metric[0] * (system.mass @ field)
            norms.append(np.sqrt(field @ image))
            if len(norms) < 3:
                field = field - (self._fields[1:size] @ image) @ self._fields[1:size]
        if not norms[-1] > 1e-10 * norms[0]:
            return False
        self._append(field / norms[-1])
        return True

    def finish(self, slowest: float, error: float) -> Reduction:
        fields = self._fields[: self.size]
        return Reduction(
            np.vstack([fields.T, np.transpose(self._displacements)]),
            np.concatenate([np.zeros(fields.shape[1]), self._under_load]),
            self._matrices[:, : self.size, : self.size].copy(),
            self._loads @ fields.T,
            slowest,
            error,
        )

    def _append(self, field: Floats) -> None:
        system, new = self._system, self.size
        self._displacements.append(self._displace(system.coupling @ field))
        mass = system.mass @ field
        volume = system.coupling.T @ self._displacements[-1] + system.thickness_coupling * mass
        images = mass, volume, system.conduction @ field, system.convection @ field
        self._fields[new], self._images[new] = field, images[: self._terms]
        self.size += 1
        products = self._images[new] @ self._fields[: self.size].T
        self._matrices[: self._terms, new, : self.size] = products
        self._matrices[: self._terms, : self.size, new] = products

    def _displace(self, force: Floats) -> Floats:
        free, displacement = self._system.free_displacements, np.zeros_like(force)
        displacement[free] = self._stiffness.solve(force[free, None])[:, 0]
        return displacement
