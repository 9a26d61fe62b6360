"""The default backend: reduced bases for ranges of values and times, built as they are needed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import cycle

import numpy as np
from scipy.linalg import lapack

from fem.accuracy.expansion import free_capacity, is_plane_strain
from fem.accuracy.scales import slowest_rate
from fem.backends.affine.backend import Modal
from fem.backends.affine.greedy import reduce_system
from fem.backends.affine.modes import ModalSystems
from fem.backends.affine.readout import ModalSolver
from fem.backends.affine.reduction import Coefficients, ReducedSystem, Regime
from fem.backends.cache import ArrayCache
from fem.backends.case import Case
from fem.backends.forcing import Forcing
from fem.backends.readout import Readout
from fem.backends.tolerance import Tolerance
from fem.box import ParameterBox
from fem.discrete.affine import Affine, multiply
from fem.discrete.system import System
from fem.errors import SolverError
from fem.formulas import Values
from fem.loads.sources import Source
from meshes.simplex import Floats

#: A basis serves all times from an earliest one on. For the first, that is this share of the body's
#: diffusion time, and for each further one it is shorter by the ratio.
_FIRST_WINDOW, _WINDOW_RATIO = 2.0**-9, 8.0
_LAST_WINDOW = 14  # By then the basis covers the fastest mode of any mesh.

#: Of the box, for the tests of a basis.
_SAMPLES = 512

#: Free expansion is compared with the coupled body at so many readings.
_COMPARED_TIMES = 24

#: For the modes of the coefficients that one solver saw last.
_MODES_BYTES = 96 * 2**20

#: For the outputs of the last batches, which designs with the same sensors ask for again.
_READ_BYTES = 2 * 2**20

#: Rows are diagonalized together, as many as stay in the processor's cache.
_BLOCK_BYTES = 2**19

#: From this size on, LAPACK's divide and conquer is the faster method.
_DIVIDE = 45


class Reduced(Modal):
    """For a linear system whose matrices are fixed ones times formulas."""

    def __init__(self, system: System, forcing: Forcing, readout: Readout) -> None:
        super().__init__(system, forcing, readout)
        self._reduced = lru_cache(maxsize=6)(self._reduce)
        self._slow_rate = lru_cache(maxsize=64)(
            partial(slowest_rate, system.specimen, system.space.mesh.size)
        )

    def _solver(self, case: Case) -> ReducedSolver:
        """Return that of a window of times, so that designs with similar times share it."""
        earliness = _FIRST_WINDOW / (case.delay * self._slow_rate(case.box))
        window = math.ceil(math.log(max(earliness, 1.0), _WINDOW_RATIO) - 1e-9)
        return self._reduced(
            case.box, min(window, _LAST_WINDOW), self.forcing.shapes(case), case.tolerance
        )

    def _reduce(
        self,
        box: ParameterBox,
        window: int,
        shapes: tuple[ParameterBox, float],
        tolerance: Tolerance,
    ) -> ReducedSolver:
        values, distances = box.sample_valid(_SAMPLES, self.system.specimen.coefficients)
        samples = Coefficients.at(self.system, values, len(distances))
        slow_rate = self._slow_rate(box)
        earliest = _FIRST_WINDOW / _WINDOW_RATIO**window / slow_rate
        regime = Regime(samples, slow_rate, earliest, tolerance, distances)
        problem = self.system, self.forcing.expanded(*shapes), regime
        return ReducedSolver(*problem, reduce_system(*problem))

    def expansion_errors(self, case: Case) -> Floats:
        """Return how much free expansion changes each row's temperatures, over their largest rise.

        Both are solved on one basis, whose own error then drops out.
        """
        solver, errors = self._solver(case), np.empty(case.rows)
        free, basis = solver.uncoupled(self._free_capacity), np.asarray(solver.bases.temperatures)
        for row in range(case.rows):
            timeline = self.forcing.timeline(one := case.select(np.array([row])), None)
            times = np.geomspace(1, len(timeline.readings), _COMPARED_TIMES).round().astype(int)
            ours, theirs = (
                x.modes(one.values, 1)[0].read(timeline)[0, : len(basis), np.unique(times) - 1]
                for x in (solver, free)
            )
            largest = np.abs(ours @ basis).max() or 1.0
            errors[row] = np.abs((theirs - ours) @ basis).max() / largest
        return errors

    @cached_property
    def _free_capacity(self) -> Affine:
        system, terms = self.system, []
        is_flat = is_plane_strain(system.specimen, system.setting.dim)
        for material, cells in system.by_material():
            rule = system.space.over_cells(cells)
            terms.append((free_capacity(material, is_flat), rule.operator @ rule.values))
        return Affine.of(system.capacity.shape, terms)


class ReducedSolver(ModalSolver):
    """Diagonalizes the projected system, for coefficients in one regime."""

    def __init__(
        self, system: System, sources: Sequence[Source], regime: Regime, reduction: ReducedSystem
    ) -> None:
        self._system, self._sources, self._regime = system, sources, regime
        self.reduction = reduction
        size, loads = reduction.heat.shape
        coordinates = sum(map(len, reduction.bases))
        super().__init__(reduction.bases, 8 * (coordinates + loads + 1) * (size + loads + 1) + 500)
        self._slow_rate, self._typical = regime.slow_rate, regime.samples.row(0)
        self._known = ArrayCache[tuple[Floats, Floats]](_MODES_BYTES)
        self._read = ArrayCache[tuple[Floats, Floats]](_READ_BYTES)

    def uncoupled(self, capacity: Affine) -> ReducedSolver:
        """Return the solver on the same bases for another C, and with no B."""
        fields = np.asarray(self.bases.temperatures)
        projections = np.array([multiply(one, fields) @ fields.T for one in capacity.matrices])
        reduction = replace(
            self.reduction, capacity=projections, coupling=0 * self.reduction.coupling
        )
        system = replace(self._system, capacity=capacity)
        return ReducedSolver(system, self._sources, self._regime, reduction)

    def modes(
        self, values: Values, count: int, outputs: Floats | None = None
    ) -> tuple[ModalSystems, Floats]:
        """Diagonalize those rows whose coefficients are new, and scale each load."""
        at = Coefficients.at(self._system, values, count)
        given, asked = np.hstack(at).tobytes(), b"" if outputs is None else outputs.tobytes()
        key = given, np.shape(outputs), asked
        dynamics, read = self._read.get(key) or self._read.keep(
            key, self._project(at, outputs), len(given) + len(asked)
        )
        amplitudes = [source.amplitudes(values, count) for source in self._sources]
        scales = np.hstack([np.empty((count, 0)), *amplitudes])
        rates, forcing = dynamics[:, 0], dynamics[:, 1:] * scales[..., None]
        readout, direct = read[..., : rates.shape[1]], read[..., rates.shape[1] : -1]
        return ModalSystems(rates, forcing, readout, direct * scales[:, None]), read[..., -1]

    def _project(self, at: Coefficients, outputs: Floats | None) -> tuple[Floats, Floats]:
        """Return what `_diagonalize` does, with these outputs in place of all coordinates."""
        at, speeds = self._standardize(at)
        found = self._find(at)
        dynamics = np.array([one for one, _ in found]) * speeds
        if outputs is None:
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
