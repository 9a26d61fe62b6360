"""Project the discrete problem on a few temperature fields that serve every sensor.

Eliminating the displacement and dividing by ``rho c`` leaves, with ``S = C' K^-1 C + e M``::

    (M + coupling S) dT/dt + diffusivity (L + resistivity H) T = diffusivity resistivity g

where ``coupling = alpha**2 T0 / (rho c)``, ``diffusivity = k / (rho c)``, ``resistivity = 1 / k``.
The diffusivity only scales time, so the basis is tested against frequency and the other two.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np

from fem.errors import SolverError
from fem.factor import Factor
from fem.system import System
from meshes.simplex import Floats

TOLERANCE = 5e-7
"""For the largest error of a frequency response, relative to the response's largest value."""

MAX_SIZE = 600

_BAND = 40.0  # the ratio of the frequencies that one factorization serves
_PASSES = 5  # tests in a row that each band has to pass
_CUTOFF = 5.0  # Errors above this many radians per earliest time are damped when observed.


@dataclass(frozen=True)
class Regime:
    """What a basis is good for. `earliest` is a time multiplied by the diffusivity."""

    max_coupling: float
    min_resistivity: float
    max_resistivity: float
    earliest: float


@dataclass(frozen=True, eq=False)
class Reduction:
    """The projected equations. Field 0 of the basis is the prescribed temperature.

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
    """

    states: Floats
    loaded_state: Floats
    matrices: Floats
    loads: Floats


def reduce_system(system: System, regime: Regime) -> Reduction:
    """Grow a basis until it passes its tests.

    Each test takes a frequency and parameters that no earlier one has seen, and estimates the
    error from the residual of the full problem. If it fails, the error field joins the basis.

    Raises
    ------
    SolverError
        If `MAX_SIZE` fields do not reach `TOLERANCE`.
    """
    free, elastic = system.free_temperatures, system.free_displacements
    resistivity = math.sqrt(regime.min_resistivity * regime.max_resistivity)
    conduction = system.conduction + resistivity * system.convection
    lowest = system.slow_rate
    fastest_mode = 10 * np.max(conduction.diagonal() / system.mass.diagonal())
    highest = min(10 * _CUTOFF / regime.earliest, fastest_mode)
    edges = np.geomspace(lowest, highest, 1 + math.ceil(math.log(highest / lowest, _BAND)))
    conduction, mass = conduction[free][:, free], system.mass[free][:, free]

    with ExitStack() as stack:
        basis = _Basis(system, stack.enter_context(Factor(system.stiffness[elastic][:, elastic])))
        shifts = np.sqrt(edges[:-1] * edges[1:])
        factors = [stack.enter_context(Factor(conduction + shift * mass)) for shift in shifts]
        edges[0] /= 30  # The lowest band reaches down to the steady state.
        tests = [_tests(low, high, regime) for low, high in pairwise(edges)]
        passed = np.zeros(len(shifts), dtype=int)
        while passed.min() < _PASSES:
            failures = []
            for band in np.flatnonzero(passed < _PASSES):
                frequency, coupling, resistivity = next(tests[band])
                errors = basis.errors(frequency, coupling, resistivity, factors[band])
                errors /= 1 + (frequency * regime.earliest / _CUTOFF) ** 2
                sizes = np.abs(errors).max(axis=1, initial=0.0)
                passed[band] += 1
                if not sizes.max(initial=0.0) <= TOLERANCE:
                    passed[band] = 0
                    failures.append(errors[sizes.argmax()])
            if failures and not basis.extend(failures):
                raise SolverError(
                    f"the reduced solver failed its own check: with {basis.size} fields its "
                    f"relative error is {np.abs(failures).max():.1e}, above {TOLERANCE:.0e}. "
                    "Check the units of the parameters and the times, or use the direct solver."
                )
        return basis.finish()


def _tests(low: float, high: float, regime: Regime) -> Iterator[tuple[float, float, float]]:
    """Yield (frequency, coupling, resistivity), evenly spread and often at the ends of a range."""
    ratio = regime.max_resistivity / regime.min_resistivity
    for number in count(1):
        spread = number * np.sqrt([2.0, 3.0, 7.0]) % 1
        edgy = np.clip(2 * spread - 0.5, 0, 1)
        frequency = low * (high / low) ** spread[0]
        yield frequency, regime.max_coupling * edgy[1], regime.min_resistivity * ratio ** edgy[2]


class _Basis:
    """Temperature fields with their images under M, S, L and H, and the projected matrices."""

    def __init__(self, system: System, stiffness: Factor) -> None:
        self._system, self._stiffness = system, stiffness
        self._energy = system.conduction + system.slow_rate * system.mass
        self._terms = 4 if system.convection.nnz else 3
        self.size, nodes = 0, len(system.prescribed)
        # Rows that are never written take no memory.
        self._fields = np.empty((MAX_SIZE, nodes))
        self._images = np.empty((MAX_SIZE, self._terms, nodes))
        self._displacements: list[Floats] = []
        self._matrices = np.zeros((4, MAX_SIZE, MAX_SIZE))
        self._under_load = self._displace(system.force)
        self._loads = np.array([system.heating, system.coupling.T @ self._under_load])
        # Prescribed temperature, heating and tractions scale differently, so each is tested alone.
        present = np.flatnonzero([system.prescribed.any(), *self._loads.any(axis=1)])
        self._sources = np.vstack([np.zeros(nodes), self._loads])[present]
        self._lifts = present == 0
        self._fields[0] = system.prescribed
        self._take_in(1)

    def errors(
        self, frequency: float, coupling: float, resistivity: float, factor: Factor
    ) -> Floats:
        """Estimate the relative errors, on the free nodes, of the responses to the loads.

        The rows are the real parts, then the imaginary parts. `factor` stands in for the full
        operator, to which it is close within a band of frequencies.
        """
        size, terms, fields = self.size, self._terms, self._fields[: self.size]
        coefficients = np.array([1j * frequency, 1j * frequency * coupling, 1, resistivity])
        operator = np.tensordot(coefficients, self._matrices[:, :size, :size], 1)
        responses = np.zeros((len(self._sources), size), dtype=complex)
        responses[:, 0] = self._lifts
        right = self._sources @ fields.T - responses @ operator
        responses[:, 1:] = np.linalg.solve(operator[1:, 1:], right[:, 1:].T).T

        weights = (responses[..., None] * coefficients[:terms]).reshape(-1, size * terms)
        residuals = -_split(weights) @ self._images[:size].reshape(size * terms, -1)
        residuals[: len(responses)] += self._sources
        errors = factor.solve(residuals[:, self._system.free_temperatures])
        peaks = np.abs(_split(responses) @ fields).max(axis=1)
        peaks += np.abs(errors).max(axis=1, initial=0.0)
        scales = np.hypot(*np.split(peaks, 2)).clip(np.finfo(float).tiny)
        return errors / np.tile(scales, 2)[:, None]

    def extend(self, candidates: list[Floats]) -> bool:
        """Add what is new in these fields on the free nodes, and tell whether there was any."""
        size = self.size
        for values in candidates[: MAX_SIZE - size]:
            field, known = np.zeros(self._fields.shape[1]), self._fields[1:size]
            field[self._system.free_temperatures] = values
            before = field @ (image := self._energy @ field)
            for _ in range(2):  # One pass leaves too much rounding error.
                field -= (known @ image) @ known
                image = self._energy @ field
            if field @ image > 1e-20 * before:
                self._fields[size] = field / np.sqrt(field @ image)
                size += 1
        if size == self.size:
            return False
        self._take_in(size)
        return True

    def finish(self) -> Reduction:
        fields = self._fields[: self.size]
        return Reduction(
            np.vstack([fields.T, np.hstack(self._displacements)]),
            np.concatenate([np.zeros(fields.shape[1]), self._under_load]),
            self._matrices[:, : self.size, : self.size].copy(),
            self._loads @ fields.T,
        )

    def _take_in(self, size: int) -> None:
        """Account for the fields up to `size`, together: one solve is nearly as dear as five."""
        system, terms, new = self._system, self._terms, slice(self.size, size)
        fields = self._fields[new].T
        self._displacements.append(self._displace(system.coupling @ fields))
        mass = system.mass @ fields
        volume = system.coupling.T @ self._displacements[-1] + system.thickness_coupling * mass
        images = np.array([mass, volume, system.conduction @ fields, system.convection @ fields])
        self._images[new] = images[:terms].transpose(2, 0, 1)
        products = np.tensordot(self._images[new], self._fields[:size], (2, 1))
        self._matrices[:terms, new, :size] = products.transpose(1, 0, 2)
        self._matrices[:terms, :size, new] = products.transpose(1, 2, 0)
        self.size = size

    def _displace(self, forces: Floats) -> Floats:
        free, displacements = self._system.free_displacements, np.zeros_like(forces)
        displacements[free] = self._stiffness.solve(forces[free].T).T
        return displacements


def _split(values: np.ndarray) -> Floats:
    return np.concatenate([values.real, values.imag])
