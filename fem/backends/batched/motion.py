"""The balance of forces in one step. The state is the displacements."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from fem.accuracy.balance import Tally
from fem.backends.batched.newton import Equations
from fem.backends.batched.pattern import Factors, Pattern
from fem.backends.batched.solid import Flowing, Piece, Solid
from fem.backends.case import Case
from fem.backends.stepping import Fields
from fem.discrete.system import System
from fem.errors import MaterialFailure
from fem.sensors.kind import Operand
from meshes.simplex import Floats, Indices

#: A body with a strain above this has collapsed. Newton's first so many iterates may pass it.
_COLLAPSED, _PATIENCE = 100.0, 20

#: So has one whose mean plastic strain passes this under a force.
_GIVEN_WAY = 0.5

#: The elastic share of the strain counts as at least this.
_LEAST_ELASTIC = 1e-3


class Hookean:
    """``K u - B T = f``, which each row factorizes once. Call `close` at the end.

    Attributes
    ----------
    state : (rows, displacements)
    """

    def __init__(self, system: System, pattern: Pattern, case: Case) -> None:
        self._system, self._free, every = system, pattern.unknowns, np.arange(case.rows)
        self._k, self._b = (x.weights(case.values, case.rows) for x in system.operators[2:])
        self._factors = Factors(pattern, case.rows, is_symmetric=True)
        self._factors.entries[:] = pattern.gather(system.stiffness, self._k)
        self._factors.update(every if len(self._free) else every[:0])
        self.state = np.zeros((case.rows, system.stiffness.shape[0]))

    def close(self) -> None:
        """Free the factors."""
        self._factors.close()

    def begin(self, rule: Sequence[float], loads: dict[str, Floats]) -> None:
        """Turn to a step with these loads. `rule` is its start, end, span and carry."""
        self.state, self.forces = loads["displacement"].copy(), loads["force"]

    def settle(self, rows: Indices, temperatures: Floats, is_first: bool) -> None:
        """Find the displacements at these temperatures."""
        if len(self._free):
            misfits = (self.inner(rows, self.state, temperatures) - self.forces)[rows]
            steps = self._factors.solve(rows, misfits.take(self._free, axis=1))
            self.state[np.ix_(rows, self._free)] -= steps

    def inner(self, rows: Indices, displacements: Floats, temperatures: Floats) -> Floats:
        """Return K u - B T."""
        elastic = self._system.stiffness.times_each(rows, self._k, displacements)
        return elastic - self._system.coupling.times_each(rows, self._b, temperatures)

    def entropy(self, rows: Indices) -> Floats:
        """Return B' u: the heat that the deformation takes up, over the reference temperature."""
        return self._system.coupling.transposed.times_each(rows, self._b, self.state)

    def fields(self, temperatures: Floats, operands: Collection[Operand]) -> Fields:
        """Return the state, with all that these `operands` of sensors need."""
        return Fields(temperatures, self.state, self.forces)

    def account(self, tally: Tally, start: Fields, now: Fields, reference: Floats) -> None:
        """Complete the first row's tally. A balance counts the heat T0 B' u itself."""
        moved = now.displacements - start.displacements
        entropy = self._system.coupling.transposed.times_each(np.arange(1), self._b, moved)
        tally.displacement = moved[0]
        tally.absorbed -= reference[0] * entropy[0]


class Inelastic(Equations):
    """For any stress, with the methods of `Hookean`, whose solution is its guide.

    A step starts from the elastic answer to its loads. To that it adds what the last step differed
    by, extrapolated unless the loads turn back.
    """

    def __init__(self, system: System, pattern: Pattern, pieces: Sequence[Piece], case: Case):
        self.guide = Hookean(system, pattern, case)
        super().__init__(pattern, case, is_symmetric=True)
        self.solids = [
            (Flowing if one.material.laws.has_history else Solid)(system, one, case)
            for one in pieces
        ]
        self._nodes, self._length, self._time = system.space.size, 0.0, 0.0
        self._rows = np.arange(case.rows)
        self._guided, self._excess = np.zeros((2, *self.state.shape))

    def close(self) -> None:
        """Free the factors."""
        super().close()
        self.guide.close()

    def begin(self, rule: Sequence[float], loads: dict[str, Floats]) -> None:
        """Turn to a step."""
        start, end, span, carry = rule
        length = span * (1 + carry)
        self._ratio = length / self._length if self._length else 0.0
        self._length, self._time, self.forces = length, self._time + length, loads["force"]
        self._guided, self._last_turn = self.guide.state, self.guide.state - self._guided
        self._excess, self._drift = (excess := self.state - self._guided), excess - self._excess
        self.guide.begin(rule, loads)
        for solid in self.solids:
            solid.begin(start, end, span, carry)

    def settle(self, rows: Indices, temperatures: Floats, is_first: bool) -> None:
        """Find the displacements at these temperatures."""
        if is_first:
            self.guide.settle(rows, temperatures, is_first)
            turn = self.guide.state - self._guided
            goes_on = (turn * self._last_turn).sum(axis=1, keepdims=True) >= 0
            self.state = self.guide.state + self._excess + self._ratio * goes_on * self._drift
        for solid in self.solids:
            solid.warm(rows, temperatures)
        self.solve(rows)

    def entropy(self, rows: Indices) -> Floats:
        """Return the heat that the stress takes up, over the reference temperature."""
        out = np.zeros((len(self.state), self._nodes))
        for solid in self.solids:
            solid.add_entropy(rows, out)
        return out

    def fields(self, temperatures: Floats, operands: Collection[Operand]) -> Fields:
        """For a reaction, give such forces that it is K u - B T less them."""
        forces, stresses = self.forces, None
        if Operand.REACTION in operands:
            forces = self.guide.inner(self._rows, self.state, temperatures) - self.residual
        if Operand.STRESS in operands:
            stresses = self._by_cell([one.voigt_stresses() for one in self.solids])
        return Fields(temperatures, self.state, forces, stresses, self._equivalents)

    def account(self, tally: Tally, start: Fields, now: Fields, reference: Floats) -> None:
        """Add the forces that Hooke's law does not tell."""
        self.guide.account(tally, start, now, reference)
        tally.inelastic = (self.forces - now.forces + start.forces)[0]
        thermal = self.guide.inner(self._rows, 0 * self.state, now.temperatures)
        tally.strongest = max(tally.strongest, np.abs([self.residual, self.forces, thermal]).sum())

    def _equivalents(self) -> Floats:
        return self._by_cell([one.equivalents() for one in self.solids])

    def _by_cell(self, parts: list[Floats]) -> Floats:
        """Return what each solid has for its cells as one array, in the order of the mesh."""
        order = np.argsort(np.concatenate([one.piece.cells for one in self.solids]))
        return np.concatenate(parts, axis=1)[:, order].reshape(len(self._rows), -1)

    def strictness(self) -> Floats:
        """Return the elastic share of the strain, since that alone makes the stress."""
        shares = np.min([one.elastic_share() for one in self.solids], axis=0)
        return np.asarray(np.fmin(shares, 1.0).clip(_LEAST_ELASTIC))

    def evaluate(self, rows: Indices) -> None:
        """Integrate the stresses."""
        self.residual[rows] = -self.forces[rows]
        for solid in self.solids:
            solid.load(rows, self.state)
            solid.piece.strain.integrate(rows, solid.stresses, self.residual)

    def differentiate(self, rows: Indices, entries: Floats, iteration: int) -> None:
        """Integrate their tangents."""
        entries[rows] = 0.0
        for solid, places in zip(self.solids, self.pattern.places, strict=True):
            solid.piece.strain.differentiate(rows, solid.tangents, places, entries)
        if iteration > _PATIENCE and self._has_collapsed(rows):
            self.check(rows, is_stuck=True)

    def check(self, rows: Indices, is_stuck: bool) -> None:
        """Blame a law, or else the load."""
        for solid in self.solids:
            solid.check(rows)
        if is_stuck or self._has_collapsed(rows) or self._has_given_way(rows):
            raise MaterialFailure(
                f"the body collapses by t = {self._time:.4g}: it cannot carry its load, and the "
                "strain grows without limit. Lower the load, prescribe a displacement instead, "
                "add hardening, or narrow the prior"
            )

    def _has_given_way(self, rows: Indices) -> bool:
        """Tell whether forces have caused a plastic strain that only the mesh has stopped."""
        rows = rows[self.forces[rows].any(axis=1)]
        means = (one.equivalents()[..., 0].mean(axis=(1, 2))[rows] for one in self.solids)
        return any((one > _GIVEN_WAY).any() for one in means)

    def _has_collapsed(self, rows: Indices) -> bool:
        flowing = (one for one in self.solids if isinstance(one, Flowing))
        return any(not np.abs(one.strains[rows]).max() < _COLLAPSED for one in flowing)
