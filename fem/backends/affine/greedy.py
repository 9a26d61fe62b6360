"""Find the reduced bases by a greedy method, with error estimates from the full residual.

They grow until they reproduce the response to each load, at frequencies and coefficients that they
have not seen. Scaling C, A or K only scales time and the response, so the coefficients are tested
at the scale of those in the middle of the box.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem.accuracy.memory import has_many_cells
from fem.backends.affine.basis import Basis
from fem.backends.affine.inverse import Inverse, inverted
from fem.backends.affine.reduction import Bases, Coefficients, ReducedSystem, Regime
from fem.discrete.affine import multiply
from fem.discrete.system import System
from fem.errors import SolverError
from fem.loads.sources import Source
from meshes.simplex import Floats

MAX_SIZE = 600

_BAND = 40.0  # the ratio of the frequencies that one factorization serves
_PASSES = 5  # tests in a row that each band has to pass
_CUTOFF = 5.0  # Errors above this many radians per earliest time are damped when observed.
_STEADY = 100.0  # The lowest band reaches this far below the slowest rate, to the steady state.
_AT_ONCE = 4  # the most errors of one test that join a basis, if they are of one size
_SPREAD = 4.0  # The error's root mean square may be this many tolerances of the field's.
_CHEAPER = 2  # Without heat no modes are needed, so a basis may be this many times as large.
_FEW_BYTES, _FEW_ENTRIES = 2**26, 2_000_000
_ESTIMATED = 0.05  # An iterative solver finds an error to this share of itself.
_GOLDEN = (math.sqrt(5) - 1) / 2


def reduce_system(system: System, sources: Sequence[Source], regime: Regime) -> ReducedSystem:
    """Grow the bases until they pass their tests.

    Each test estimates the error from the residual of the full problem. If it fails, the error
    field joins its basis. So an iterative solver need not be exact: what it leaves is in the next
    residual.

    Raises
    ------
    SolverError
        If `MAX_SIZE` fields do not reach the tolerance.
    """
    samples, speeds = _rescale(system, regime.samples)
    typical, earliest = samples.row(0), regime.earliest * speeds.min()
    conduction = system.conduction.matrix(typical.conduction)
    capacity = system.capacity.matrix(typical.capacity)
    # Without heat there is one band, in which no frequency matters.
    has_heat = bool(system.capacity.matrices)
    fastest_mode = 10 * np.max(conduction.diagonal() / capacity.diagonal()) if has_heat else 0.0
    highest = max(min(10 * _CUTOFF / earliest, fastest_mode), 2 * regime.slow_rate)
    bands = math.ceil(math.log(highest / regime.slow_rate, _BAND))
    edges = np.geomspace(regime.slow_rate, highest, 1 + bands)
    shifts = np.sqrt(edges[:-1] * edges[1:])
    edges[0] /= _STEADY

    is_large = has_many_cells(system.space.mesh.dim, len(system.space.mesh.cells))
    regime = regime._replace(
        earliest=earliest,
        tolerance=regime.tolerance.when_large() if is_large else regime.tolerance,
    )
    stiffness, tests = system.stiffness.matrix(typical.stiffness), count()
    with inverted(system, stiffness, is_motion=True) as elastic:
        energies = conduction + regime.slow_rate * capacity, stiffness
        builder = _Builder(system, sources, samples, energies, elastic, regime.tolerance.loosest)
        # Bands are quicker together, but each has its own inverse, which may take a gigabyte.
        together = bands if conduction.nnz < _FEW_ENTRIES else 1
        for first in range(0, bands, together):
            with ExitStack() as stack:
                operators = (conduction + one * capacity for one in shifts[first:][:together])
                inverses = [stack.enter_context(inverted(system, x, False)) for x in operators]
                _grow(builder, edges[first:][: together + 1], inverses, regime, tests)
    thermal, mechanical, forces = builder.reduction.bases
    if 8 * (math.prod(thermal.shape) + math.prod(mechanical.shape)) > _FEW_BYTES:
        return builder.reduction
    # Hundreds of small ones may be kept, one for each shape, but not with their room to grow.
    return replace(builder.reduction, bases=Bases(np.array(thermal), np.array(mechanical), forces))


def _grow(
    builder: _Builder,
    edges: Floats,
    inverses: Sequence[Inverse],
    regime: Regime,
    tests: Iterator[int],
) -> None:
    """Extend the bases until they pass in each band between the frequencies `edges`."""
    passed = np.zeros(len(inverses), dtype=int)
    for round_number in count():
        failures: tuple[list[Floats], list[Floats]] = [], []
        open_bands = np.flatnonzero(passed < _PASSES)
        low, high = edges[open_bands], edges[open_bands + 1]
        frequencies = low * (high / low) ** ((round_number + 1) * _GOLDEN % 1)
        trials = [
            _Trial(frequency, next(tests), inverses[band], passed[band] == _PASSES - 1)
            for band, frequency in zip(open_bands, frequencies, strict=True)
        ]
        for band, trial, found in zip(open_bands, trials, builder.errors(trials), strict=True):
            damping = 1 + (trial.frequency * regime.earliest / _CUTOFF) ** 2
            distance = regime.distances[trial.number % len(regime.distances)]
            tolerance = regime.tolerance.at(builder.size, distance)
            passed[band] += 1
            for failed, errors in zip(failures, found, strict=True):
                sizes = np.abs(errors).max(axis=1, initial=0.0) / damping
                if not sizes.max(initial=0.0) <= tolerance:
                    passed[band] = 0
                    worst = np.argsort(-sizes)[:_AT_ONCE]
                    failed += list(errors[worst[sizes[worst] >= sizes.max() / 2]] / damping)
        if passed.min() >= _PASSES:
            return
        if any(failures) and not builder.extend(*failures):
            largest = max(np.abs(error).max() for failed in failures for error in failed)
            raise SolverError(
                f"the reduced solver failed its own check: with {builder.size} fields its "
                f"relative error is {largest:.1e}, above {tolerance:.0e}. Check the units of "
                "the parameters and the times, or use the direct solver."
            )


def _rescale(system: System, samples: Coefficients) -> tuple[Coefficients, Floats]:
    """Return equivalent coefficients at the scale of the first, and how much faster each was."""

    def size(weights: Floats, matrices: Sequence) -> Floats:
        traces = np.abs(weights) @ [abs(matrix.diagonal()).sum() for matrix in matrices]
        return (traces / traces[0] if matrices else traces + 1)[:, None]

    c, a, k = (size(samples[i], system.operators[i].matrices) for i in range(3))
    scaled = (
        weights / by for weights, by in zip(samples, (c, a, k, np.sqrt(c * k), 1), strict=True)
    )
    return Coefficients(*scaled), a / c


class _Trial(NamedTuple):
    """One test. `inverse` stands in for the full one, to which it is close within its band."""

    frequency: float
    number: int
    inverse: Inverse
    is_last: bool


class _Builder:
    """The two bases while they grow."""

    def __init__(
        self,
        system: System,
        sources: Sequence[Source],
        samples: Coefficients,
        energies: tuple[sparse.csr_matrix, sparse.csr_matrix],
        elastic: Inverse,
        tolerance: float,
    ) -> None:
        self._system, self._sources = system, sources
        self._samples, self._elastic, self._tolerance = samples, elastic, tolerance
        energy, stiffness = energies
        nodes, displacements = system.coupling.shape[::-1]
        kinds = np.array([source.kind for source in sources for _ in source.vectors], dtype=str)
        self._columns = {kind: np.eye(len(kinds))[kinds == kind] for kind in system.load_sizes}
        self._vectors = {
            kind: np.vstack([np.empty((0, size)), *(s.vectors for s in sources if s.kind == kind)])
            for kind, size in system.load_sizes.items()
        }
        thermal = (*system.capacity.matrices, *system.conduction.matrices)
        self._thermal = Basis(self._vectors["temperature"], thermal, energy, MAX_SIZE)
        self._volumes = system.capacity.matrix(samples.capacity[0]).diagonal()
        nothing, motions = np.empty((0, displacements)), self._vectors["displacement"]
        self._mechanical = Basis(motions, system.stiffness.matrices, stiffness, 3 * MAX_SIZE)
        self._warming = np.vstack(
            [nothing, *(b @ np.ones(nodes) for b in system.coupling.matrices)]
        )
        self._coupling = np.empty((len(self._warming), 0, 0))
        self._heat = self._force = np.empty((0, len(kinds)))
        self._strongest = samples.coupling[np.abs(samples.coupling).prod(axis=1).argmax()]
        forces = [self._vectors["force"], self._warming if system.initial else nothing]
        forces.append(multiply(stiffness, motions))
        self._displace(
            self._vectors["temperature"], elastic.solve(np.vstack(forces), tolerance), 1.0
        )

    @property
    def size(self) -> int:
        return len(self._thermal.fields) or len(self._mechanical.fields) // _CHEAPER

    def errors(self, trials: Sequence[_Trial]) -> Iterator[tuple[Floats, Floats]]:
        """Estimate the relative errors of the temperature and displacement under each source.

        For each trial, the rows are the real parts, then the imaginary parts.
        """
        rows = [self._samples.row(one.number % len(self._samples.capacity)) for one in trials]
        loads = [self._pick_loads(one.number) for one in trials]
        weights, moved, warmed = zip(*map(self._respond, trials, rows, loads), strict=True)
        # The bases are too large for the processor's cache, so they are passed over only once.
        t = np.split(np.vstack(weights) @ self.reduction.bases.temperatures, len(trials))
        u = np.split(np.vstack(moved) @ self.reduction.bases.displacements, len(trials))
        return map(self._estimate, trials, rows, loads, t, u, warmed)

    def _respond(self, trial: _Trial, at: Coefficients, loads: Floats) -> tuple[Floats, ...]:
        """Return the weights of either basis, and of the displacement by an even warming."""
        reduction, frequency = self.reduction, trial.frequency
        capacity, conduction, entropy, displaced = reduction.condense(at)
        operator, given = 1j * frequency * capacity + conduction, len(reduction.lifts)
        weights = np.zeros((len(operator), len(loads)), dtype=complex)
        weights[:given] = reduction.lifts @ loads.T
        right = (reduction.heat - 1j * frequency * entropy) @ loads.T - operator @ weights
        weights[given:] = np.linalg.solve(operator[given:, given:], right[given:])
        moved = displaced[:, :-1] @ np.vstack([weights, loads.T])
        return _split(weights.T), _split(moved.T), displaced[:, -1]

    def _estimate(
        self, trial: _Trial, at: Coefficients, loads: Floats, t: Floats, u: Floats, warmed: Floats
    ) -> tuple[Floats, Floats]:
        system, (frequency, _, inverse, is_last) = self._system, trial
        entropies = system.capacity.times(at.capacity, t)
        entropies += at.reference * system.coupling.times(at.coupling, u, transposed=True)
        real, imaginary = (frequency * entropies).reshape(2, len(loads), system.space.size)
        residuals = np.vstack([self._vector("heat", loads) + imaginary, -real])
        residuals -= system.conduction.times(at.conduction, t)
        errors = inverse.solve(residuals, _ESTIMATED)
        # With single terms each temperature brought its own displacement, if not exactly.
        is_brought = max(len(at.stiffness), len(at.coupling)) <= 1
        if is_brought and (self._elastic.is_exact or not is_last):
            return _relative(errors, t, self._volumes), u[:0]

        forces = system.coupling.times(at.coupling, t)
        forces[: len(loads)] += self._vector("force", loads)
        if system.initial:
            even = np.array([1.0, 0.0])[:, None, None]
            u = _insert(u, even * (warmed @ self.reduction.bases.displacements))
            forces = _insert(forces, even * (at.coupling @ self._warming))
        slips = self._elastic.solve(forces - system.stiffness.times(at.stiffness, u), _ESTIMATED)
        return _relative(errors, t, self._volumes), _relative(slips, u)

    def extend(self, temperatures: list[Floats], displacements: list[Floats]) -> bool:
        """Add what is new in these fields, and tell whether there was any."""
        before = self._coupling.shape
        new = self._thermal.extend(np.reshape(temperatures, (-1, self._system.space.size)))
        shape = len(displacements), self._system.coupling.shape[0]
        largest = max((np.abs(one).max() for one in temperatures), default=1.0)
        self._displace(new, np.reshape(displacements, shape), largest)
        return self._coupling.shape != before

    def _displace(self, temperatures: Floats, others: Floats, share: float) -> None:
        """Add the displacements that new temperatures cause, and `others`; project anew.

        The temperatures are about this `share` of a response.
        """
        coupling, thermal, mechanical = self._system.coupling, self._thermal, self._mechanical
        accuracy = min(self._tolerance / share, _ESTIMATED)
        caused = self._elastic.solve(coupling.times(self._strongest, temperatures), accuracy)
        mechanical.extend(np.vstack([caused, others]))
        old, (terms, rows, columns) = self._coupling, self._coupling.shape
        displacements = np.asarray(mechanical.fields[rows:])
        self._coupling = np.empty((terms, len(mechanical.fields), len(thermal.fields)))
        self._coupling[:, :rows, :columns] = old
        for grown, matrix, transpose in zip(
            self._coupling, coupling.matrices, coupling.transposes, strict=True
        ):
            grown[:, columns:] = mechanical.fields @ multiply(matrix, temperatures).T
            grown[rows:] = multiply(transpose, displacements) @ thermal.fields.T
        self._heat = np.vstack([self._heat, self._project("heat", temperatures)])
        self._force = np.vstack([self._force, self._project("force", displacements)])
        self.reduction = ReducedSystem(
            Bases(thermal.fields, mechanical.fields, self._vectors["force"]),
            thermal.projections[: len(self._system.capacity.matrices)],
            thermal.projections[len(self._system.capacity.matrices) :],
            mechanical.projections,
            self._coupling,
            self._columns["temperature"],
            self._columns["displacement"],
            self._columns["force"],
            self._heat,
            self._force,
            self._warming @ mechanical.fields.T,
        )

    def _pick_loads(self, test: int) -> Floats:
        """Return one example of each source, as weights of all vectors: (sources, loads)."""
        loads, start = np.zeros((len(self._sources), self.reduction.heat.shape[1])), 0
        for row, source in zip(loads, self._sources, strict=True):
            example = source.examples[int(test * _GOLDEN % 1 * len(source.examples))]
            row[start : start + len(example)] = example
            start += len(example)
        return loads

    def _project(self, kind: str, fields: Floats) -> Floats:
        return fields @ self._vectors[kind].T @ self._columns[kind]

    def _vector(self, kind: str, loads: Floats) -> Floats:
        return loads @ self._columns[kind].T @ self._vectors[kind]


def _split(values: np.ndarray) -> Floats:
    return np.concatenate([values.real, values.imag])


def _insert(parts: Floats, more: Floats) -> Floats:
    """Add one response, shape (2, 1, unknowns), to the real and imaginary parts of others."""
    return np.vstack(np.hstack([np.array(np.split(parts, 2)), more]))


def _relative(errors: Floats, fields: Floats, volumes: Floats | None = None) -> Floats:
    """Return the errors over the fields' peaks; or larger, if their mean squares say so.

    Under a small heater the peak is so high that it would excuse any error farther away.
    """

    def moduli(parts: Floats) -> Floats:
        return np.maximum(np.hypot(*parts.reshape(2, -1)), sys.float_info.min)

    worst, peaks = (np.abs(one).max(axis=1, initial=0.0) for one in (errors, fields))
    sizes = moduli(worst + peaks)
    if volumes is not None:
        ours, theirs = (moduli(np.sqrt(np.square(one) @ volumes)) for one in (errors, fields))
        with np.errstate(over="ignore"):
            sizes = np.minimum(sizes, _SPREAD * moduli(worst) * ((ours + theirs) / ours))
    return errors / np.concatenate([sizes, sizes])[:, None]
