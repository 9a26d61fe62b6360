"""The heat equation of one step. The state is each node's rise since t = 0."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fem.accuracy.balance import Tally
from fem.backends.batched.newton import Equations
from fem.backends.batched.pattern import Pattern
from fem.backends.batched.terms import TermOnPatch
from fem.backends.case import Case
from fem.discrete.system import System
from fem.errors import newton_failure
from meshes.simplex import Floats, Indices


class Heat(Equations):
    """``content - base = span * (supply - loss)``, where the content is each node's enthalpy.

    Attributes
    ----------
    deformed
        The part of the content that the deformation has taken up.
    """

    def __init__(
        self, system: System, pattern: Pattern, terms: Sequence[TermOnPatch], case: Case
    ) -> None:
        self.terms = [make(system, patch, case) for patch, make in terms]
        shape = case.rows, system.space.size
        super().__init__(pattern, case, all(term.is_symmetric for term in self.terms))
        self._operators = system.capacity, system.conduction
        self._weights = [one.weights(case.values, case.rows) for one in self._operators]
        self._entries = list(map(pattern.gather, self._operators, self._weights))
        self._initial = np.full(case.rows, system.initial(case.values))[:, None]
        self.deformed, self._base, self._gain, self._trend = np.zeros((4, *shape))
        self._content, self._before, self._loss = np.zeros((3, *shape))

    @property
    def temperatures(self) -> Floats:
        """The rise above the reference temperature."""
        return self.state + self._initial

    def begin(self, length: float, span: float, carry: float, loads: dict[str, Floats]) -> None:
        """Turn to a step, and guess its end."""
        self._length, self._span, free = length, span, self.pattern.unknowns
        self._base = self._content + carry * self._gain + span * loads["heat"]
        self._before, self.state = self.state, loads["temperature"].copy()
        self.state[:, free] = (self._before + length * self._trend)[:, free]
        for term in self.terms:
            term.begin(loads["ambient"])

    def end(self) -> None:
        """Accept the step. What Newton's method has left goes to the next, so no heat is lost."""
        content = self._base - self._span * self._loss
        self._gain, self._content = content - self._content, content
        if self._length:
            is_moving = self._before.any(axis=1, keepdims=True)
            self._trend = (self.state - self._before) / self._length * is_moving

    def evaluate(self, rows: Indices) -> None:
        """Add up the matrices' parts and the terms'."""
        pairs = zip(self._operators, self._weights, strict=True)
        sums = [one.times_each(rows, weights, self.state) for one, weights in pairs]
        temperatures = self.temperatures
        for term in self.terms:
            term.add(rows, temperatures, sums[not term.is_stored])
        self._loss[rows] = sums[1][rows]
        self.residual[rows] = (sums[0] + self.deformed + self._span * sums[1] - self._base)[rows]

    def differentiate(self, rows: Indices, entries: Floats, iteration: int) -> None:
        """Leave out the deformation, which is iterated on."""
        entries[rows] = self._entries[0][rows] + self._span * self._entries[1][rows]
        for term, places in zip(self.terms, self.pattern.places, strict=True):
            term.differentiate(rows, self._span, iteration, places, entries)

    def check(self, rows: Indices, is_stuck: bool) -> None:
        """Blame a property, if one breaks its rule."""
        for term in self.terms:
            term.check()
        if is_stuck:
            raise newton_failure(self._length)

    def account(self, tally: Tally, weight: float) -> None:
        """Bring the first row's tally up to date, after a step whose rates have this weight."""
        free, rows = self.pattern.unknowns, np.arange(len(self.state))
        tally.rise, tally.absorbed = self.state[0], self.deformed[0].copy()
        tally.exposure += weight * self.state[0]
        tally.absorbed[free] -= self.residual[0, free]  # The next step gets that.
        for term in self.terms:
            term.add(rows, self.temperatures, share := np.zeros_like(self.state))
            if term.is_stored:
                tally.absorbed += share[0]
            else:
                tally.lose(term.way, weight * share[0])
