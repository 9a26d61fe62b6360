"""The default solver: the projected system, diagonalized and integrated mode by mode."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, pairwise

import numpy as np
from scipy.linalg import lapack

from fem.backends.affine.modes import ModalSystems
from fem.backends.affine.reduction import Coefficients, ReducedSystem, Regime
from fem.backends.recent import Recent
from fem.discrete.affine import Affine, multiply
from fem.discrete.system import System
from fem.errors import SolverError
from fem.formulas import Values
from fem.loads.sources import Source
from meshes.simplex import Floats

CACHE_BYTES = 96 * 2**20
"""For the modes of the coefficients that one solver saw last."""

#: For the outputs of the last batches, which designs with the same sensors ask for again.
_READ_BYTES = 2 * 2**20

#: Rows are diagonalized together, as many as stay in the processor's cache.
_BLOCK_BYTES = 2**19

#: From this size on, LAPACK's divide and conquer is the faster method.
_DIVIDE = 45

ALL = np.empty(0)


class ReducedSolver:
    """Solves one system for coefficients in one regime.

    Its *coordinates* are the weights of the reduction's bases.
    """

    def __init__(
        self, system: System, sources: Sequence[Source], regime: Regime, reduction: ReducedSystem
    ) -> None:
        self._system, self._sources, self._regime = system, sources, regime
        self.reduction = reduction
        size, loads = reduction.heat.shape
        self.size = sum(map(len, reduction.bases))
        self.bytes_each = 8 * (self.size + loads + 1) * (size + loads + 1) + 500
        self._slow_rate, self._typical = regime.slow_rate, regime.samples.row(0)
        self._known = Recent[tuple[Floats, Floats]](CACHE_BYTES)
        self._read = Recent[tuple[Floats, Floats]](_READ_BYTES)

    def uncoupled(self, capacity: Affine) -> ReducedSolver:
        """Return the solver on the same bases for another C, and with no B."""
        fields = np.asarray(self.reduction.temperatures)
        projections = np.array([multiply(one, fields) @ fields.T for one in capacity.matrices])
        reduction = replace(
            self.reduction, capacity=projections, coupling=0 * self.reduction.coupling
        )
        system = replace(self._system, capacity=capacity)
        return ReducedSolver(system, self._sources, self._regime, reduction)

    def by_field(self, coordinates: Floats) -> list[Floats]:
        """Return views of the weights of each basis, which are on the last axis."""
        first, second, _ = map(len, self.reduction.bases)
        return [coordinates[..., a:b] for a, b in pairwise((0, first, first + second, None))]

    def modes(
        self, values: Values, count: int, outputs: Floats = ALL
    ) -> tuple[ModalSystems, Floats]:
        """Return the change from t = 0 of `outputs`, and their value after one degree's warming.

        `outputs` are weights of the coordinates: (count or 1, outputs, coordinates). By default
        they are the coordinates themselves.
        """
        at = Coefficients.at(self._system, values, count)
        key = np.hstack(at).tobytes(), outputs.shape, outputs.tobytes()
        dynamics, read = self._read.get(key) or self._read.keep(
            key, self._project(at, outputs), len(key[0]) + outputs.nbytes
        )
        amplitudes = [source.amplitudes(values, count) for source in self._sources]
        scales = np.hstack([np.empty((count, 0)), *amplitudes])
        rates, forcing = dynamics[:, 0], dynamics[:, 1:] * scales[..., None]
        readout, direct = read[..., : rates.shape[1]], read[..., rates.shape[1] : -1]
        return ModalSystems(rates, forcing, readout, direct * scales[:, None]), read[..., -1]

    def _project(self, at: Coefficients, outputs: Floats) -> tuple[Floats, Floats]:
        """Return what `_diagonalize` does, with these outputs in place of all coordinates."""
        at, speeds = self._standardize(at)
        found = self._find(at)
        dynamics = np.array([one for one, _ in found]) * speeds
        if outputs is ALL:
            return dynamics, np.array([coordinates for _, coordinates in found])
        read = np.empty((len(found), outputs.shape[1], found[0][1].shape[1]))
        for weights, (_, coordinates), row in zip(cycle(outputs), found, read):
            np.dot(weights, coordinates, out=row)
        return dynamics, read

    def _standardize(self, at: Coefficients) -> tuple[Coefficients, Floats | float]:
        """Return coefficients that have the same modes, and the factors on their dynamics.

        In a rigid body the sizes of C and A only scale the time and the heat. So if each is one
        term, as in one material, every row has the same modes.
        """
        if self._system.coupling.shape[0]:
            return at, 1.0
        capacity, conduction = self._typical.capacity[0], self._typical.conduction[0]
        standard = at._replace(
            capacity=at.capacity / at.capacity[:, :1] * capacity,
            conduction=at.conduction / at.conduction[:, :1] * conduction,
        )
        lighter = capacity / at.capacity[:, :1]
        faster = lighter * at.conduction[:, :1] / conduction
        is_heat = np.append(False, ~self.reduction.lifts.any(axis=0))
        return standard, np.where(is_heat, lighter, faster)[..., None]

    def _find(self, at: Coefficients) -> list[tuple[Floats, Floats]]:
        """Return what `_diagonalize` gives for each row, from the cache where possible."""
        keys = list(map(bytes, np.hstack(at)))
        found = {key: known for key in keys if (known := self._known.get(key))}
        new = list({key: row for row, key in enumerate(keys) if key not in found}.values())
        block = 1 + _BLOCK_BYTES // (self.bytes_each + self.reduction.stiffness[:1].nbytes)
        for start in range(0, len(new), block):
            rows = new[start : start + block]
            results = _diagonalize(self.reduction, self._slow_rate, at.row(rows))
            for row, dynamics, coordinates in zip(rows, *results, strict=True):
                own = dynamics.copy(), coordinates.copy()
                found[keys[row]] = self._known.keep(keys[row], own)
        return [found[key] for key in keys]


def _diagonalize(
    reduction: ReducedSystem, slow_rate: float, at: Coefficients
) -> tuple[Floats, Floats]:
    """Return the modes of the projected system, for each row of coefficients.

    Returns
    -------
    dynamics : (rows, 1 + loads, modes)
        The decay rates, then each load's forcing.
    coordinates : (rows, coordinates, modes + loads + 1)
        Of each mode, of what follows each load at once, and of the displacement by a warming.
    """
    capacity, conduction, entropy, displaced = reduction.condense(at)
    lifts, (size, loads), rows = reduction.lifts, reduction.heat.shape, len(capacity)
    given, free, count = slice(len(lifts)), slice(len(lifts), None), size - len(lifts)

    # Solving for 1 / (rate + slow_rate) keeps the slow modes accurate, and allows a rate of zero.
    inverse, modes = np.empty((rows, 1, count)), np.empty((rows, count, count))
    solve = lapack.dsygv if count < _DIVIDE else lapack.dsygvd
    shifted = conduction + slow_rate * capacity
    for row in range(rows if count else 0):
        matrices = capacity[row, free, free].T, shifted[row, free, free].T
        inverse[row], modes[row], failure = solve(*matrices, uplo="U")
        if failure:
            raise SolverError("the reduced equations could not be diagonalized: check the units")
    inverse = inverse.clip(1e-16 / slow_rate)
    rates = (1 / inverse - slow_rate).clip(0)

    # The entropy cannot jump, so a sudden load moves the modes at once. The rest is continuous.
    sudden = -(capacity[:, free, given] @ lifts + entropy[:, free]).swapaxes(1, 2) @ modes / inverse
    steady = (reduction.heat[free] - conduction[:, free, given] @ lifts).swapaxes(1, 2) @ modes
    coordinates = np.zeros((rows, sum(map(len, reduction.bases)), count + loads + 1))
    temperatures, displacements, forces = np.split(
        coordinates, [size, size + displaced.shape[1]], 1
    )
    forces[..., count:-1] = reduction.pushes
    temperatures[:, free, :count] = modes
    temperatures[:, given, count:-1] = lifts
    temperatures[:, free, count:-1] = modes @ sudden.swapaxes(1, 2)
    displacements[:] = displaced[..., :size] @ temperatures
    displacements[..., count:] += displaced[..., size:]
    return np.hstack([rates, steady / inverse - rates * sudden]), coordinates
