"""A backend for rows that each have matrices and loads of their own, as under a random field.

No basis serves them all. But with K the matrix of one implicit step and M its part in time, the
solution is a function of S = K^-1 M, whose spectrum lies between 0 and 1. That function is
interpolated at Chebyshev's nodes: a rational approximation with one repeated pole (Andersson,
1981). A row takes one factorization and some tens of solves, and is exactly linear in its loads.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from fem.accuracy.balance import Tally
from fem.accuracy.processes import find_fields, require_solvable
from fem.backends.affine.backend import Modal
from fem.backends.affine.direct import DirectStepper
from fem.backends.affine.factor import Factor
from fem.backends.affine.modes import ModalSystems
from fem.backends.affine.readout import ModalSolver
from fem.backends.affine.reduction import Bases
from fem.backends.cache import ArrayCache
from fem.backends.case import Case
from fem.backends.forcing import Forcing
from fem.backends.readout import Placed, Readout, of_rows
from fem.backends.timegrid import Timeline
from fem.box import ParameterBox
from fem.discrete.pointwise import Pointwise, PointwiseLoad
from fem.discrete.system import System
from fem.errors import SolverError
from fem.formulas import Values
from meshes.simplex import Floats

_MOST_NODES, _ROWS_AT_ONCE = 256, 32

#: The poles that are tried, times the geometric mean of the shortest and the longest time.
_POLES = 3.0, 6.0, 12.0, 24.0, 48.0

#: The interpolation is this share of a reduced basis's loosest tolerance.
_SHARE = 0.01


class _Solved(ModalSolver):
    """One row's solution. Each node is a mode with a field for each load; without heat, none is."""

    def __init__(self, system: System, fields: Floats, warmed: Floats, shift: float) -> None:
        (loads, count, _), nodes = fields.shape, system.space.size
        rises, moves = np.hsplit(fields.reshape(loads * count, -1), [nodes])
        moves = np.vstack([moves, warmed]) if len(warmed) else moves[:0]
        super().__init__(Bases(rises, moves, moves[:0]), fields.nbytes)
        self._coordinates = np.eye(self.size, len(rises) + 1)
        self._coordinates[len(rises) :] = np.eye(len(moves), len(rises) + 1)
        self._modes = _at_nodes(count * system.specimen.conducts, loads, shift)

    def modes(
        self, values: Values, count: int, outputs: Floats | None = None
    ) -> tuple[ModalSystems, Floats]:
        read = self._coordinates[None] if outputs is None else outputs @ self._coordinates
        (rates, forcing), modes = self._modes, self._modes[0].size
        direct = 0 * read[..., : forcing.shape[1]] if modes else read[..., :-1]
        return ModalSystems(rates, forcing, read[..., :modes], direct), read[..., -1]


class Chebyshev(Modal):
    """For a linear system with processes over position."""

    def __init__(self, system: System, forcing: Forcing, readout: Readout) -> None:
        super().__init__(system, forcing, readout)
        self._pointwise, self._factor = Pointwise(system), Factor(is_reused=True)
        weakref.finalize(self, self._factor.__exit__).atexit = False
        self._grids = {grid for grid, _ in find_fields(system.specimen)}
        self._columns = {x for grid in self._grids for x in grid.columns}
        self._factored, self._rules = np.empty(0), ArrayCache[tuple[Floats]](2**20)
        self._loads = lru_cache(maxsize=4)(self._sample_loads)

    def observe(self, case: Case, probes: Placed) -> Floats:
        """Solve and read one row after the other."""
        require_solvable(self.system.specimen, case.layout.design)
        readings = np.empty((case.rows, case.layout.size))
        for row, (part, solver) in enumerate(self._solve(case)):
            readings[row] = self._read(part, of_rows(probes, np.array([row])), solver)
        return readings

    def _tally(self, case: Case) -> Tally:
        """Take each process at its mean, as the system's own matrices do."""
        means = {grid: grid.formula()(case.values) for grid in self._grids}
        named = {name: mean for grid, mean in means.items() for name in grid.columns}
        return super()._tally(case._replace(values={**case.values, **named}))

    def peak(self, case: Case, nodes: Any) -> Floats:
        """Search each row's own fields."""
        rows, search = np.arange(case.rows)[:, None], super().peak
        return np.concatenate([search(case.select(one), nodes) for one in rows])

    def stepper(self, case: Case) -> DirectStepper:
        """Return that for one row with each process at its mean, which serves to time the steps."""
        return DirectStepper(self.system, self.forcing.sources(case), case.first)

    def _solver(self, case: Case) -> _Solved:
        return next(self._solve(case))[1]

    def _solve(self, case: Case) -> Iterator[tuple[Case, _Solved]]:
        """Yield each row, without the processes' many values, and its solution."""
        loads, names = self._loads(*self.forcing.shapes(case)), case.values.keys() - self._columns
        for rows in np.array_split(np.arange(case.rows), math.ceil(case.rows / _ROWS_AT_ONCE)):
            some = case.select(rows)
            weights = self._pointwise.weights(some.values, some.rows)
            vectors = [(one.source.kind, one.vectors(some.values, some.rows)) for one in loads]
            some = some._replace(values={name: some.values[name] for name in names})
            for row in range(some.rows):
                part, own = some.select(np.array([row])), [[x[row] for x in one] for one in weights]
                yield part, self._expand(part, own, [(kind, x[row]) for kind, x in vectors])

    def _expand(
        self, case: Case, weights: list[list[Floats]], loads: list[tuple[str, Floats]]
    ) -> _Solved:
        system, nodes, free = self.system, self.system.space.size, self.system.unknowns
        (shift, count), reference = self._rule(case), system.reference(case.first)
        block, whole, mass = self._pointwise.pencil(weights, reference, shift)
        if not np.array_equal(block.data, self._factored):
            self._factor.update(block)
            self._factored = block.data
        given, right = np.zeros((2, sum(len(one) for _, one in loads), whole.shape[0]))
        first = 0
        for kind, vectors in loads:
            own = slice(first, first := first + len(vectors))
            place = slice(nodes) if kind in ("heat", "temperature") else slice(nodes, None)
            side = right if kind in ("heat", "force") else given
            side[own, place] = vectors / (-reference * shift if kind == "heat" else 1)
        terms = np.zeros((int(count), *given.shape))
        terms[0] = given
        terms[0][:, free] = self._factor.solve((right - (whole @ given.T).T)[:, free])
        for k in range(1, len(terms)):  # The recurrence of Chebyshev's polynomials in 2 S - 1.
            terms[k][:, free] = 2 * self._factor.solve((mass @ terms[k - 1].T).T[:, free])
            terms[k] = (
                2 * (terms[k] - terms[k - 1]) - terms[k - 2] if k > 1 else terms[1] - terms[0]
            )
        warmed, moving = np.zeros(whole.shape[0] - nodes), nodes + system.movable
        if system.initial and len(moving):
            with Factor(whole[moving][:, moving]) as factor:
                warmed[system.movable] = factor.solve(-(whole[moving, :nodes] @ np.ones(nodes)))
        return _Solved(system, _transform(len(terms)).T @ terms.swapaxes(0, 1), warmed, shift)

    def _rule(self, case: Case) -> Floats:
        """Return the pole and the number of nodes that serve the row's loads and times."""
        end, tolerance = case.layout.design.end, _SHARE * case.tolerance.loosest
        if not (self.system.specimen.conducts and end):
            return np.ones(2)
        in_time = (grid for one in self.forcing.sources(case) for grid in one.history.grids)
        steady = {name: grid.typical for grid in in_time for name in grid.columns}
        timeline = self.forcing.timeline(
            case._replace(values={**case.values, **steady}), case.scheme
        )
        key = *(bytes(one) for one in timeline[:3]), tolerance, case.delay
        if not (known := self._rules.get(key)):
            shifts = [pole / math.sqrt(case.delay * end) for pole in _POLES]
            count, shift = min((_needed(timeline, one, tolerance), one) for one in shifts)
            if count > 0.9 * _MOST_NODES:
                raise SolverError(
                    "with a process over position, the shortest time from a change of a load to a "
                    "reading is too small a part of the whole test. Read later, or end sooner"
                )
            known = self._rules.keep(key, (np.array([shift, count]),), timeline.loads.nbytes)
        return known[0]

    def _sample_loads(self, box: ParameterBox, end: float) -> list[PointwiseLoad]:
        pairs = zip(self.system.loadings, self.forcing.expanded(box, end), strict=True)
        return [PointwiseLoad(loading, source, box) for loading, source in pairs]


@lru_cache(maxsize=8)
def _transform(count: int) -> Floats:
    """Return the matrix from values at the nodes to Chebyshev coefficients."""
    degrees = np.arange(count)[:, None]
    return np.cos(np.pi * degrees * (degrees.T + 0.5) / count) * (1 + (degrees > 0)) / count


@lru_cache(maxsize=8)
def _at_nodes(count: int, loads: int, shift: float) -> tuple[Floats, Floats]:
    """Return the rates and the forcing of modes at the nodes, for each load in turn."""
    shifted = shift / np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count or 1)) ** 2
    return np.tile(shifted - shift, (1, loads)), np.kron(np.eye(loads), shifted)[None]


def _needed(timeline: Timeline, shift: float, tolerance: float) -> int:
    """Return the number of coefficients that are above `tolerance`, for the worst load."""
    rates, forcing = _at_nodes(_MOST_NODES, 1, shift)
    timeline = timeline._replace(readings=timeline.readings[:: 1 + len(timeline.readings) // 512])
    to_coefficients = _transform(_MOST_NODES)[None]
    modes, count = ModalSystems(rates, forcing, to_coefficients, np.zeros((1, _MOST_NODES, 1))), 2
    for load in range(timeline.loads.shape[2]):
        sizes = abs(modes.read(timeline._replace(loads=timeline.loads[..., [load]]))[0]).max(axis=1)
        if sizes.any():
            count = max(count, np.flatnonzero(sizes >= tolerance * sizes.max())[-1] + 1)
    return int(count)
