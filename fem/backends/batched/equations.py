"""The equations of one nonlinear time step, with their derivative."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from fem.backends.affine.direct import Step
from fem.backends.batched.pattern import Pattern
from fem.backends.batched.terms import Term
from meshes.simplex import Floats


class Equations:
    """``(instant + length * per_time) x + weight * terms(x) = right``, for some rows of values.

    The matrices are given by their entries in `pattern`: (rows, entries). The terms see the
    temperatures, which are the unknown ones plus `initial`. `weight` and `initial` are (rows, 1).
    """

    def __init__(
        self,
        pattern: Pattern,
        matrices: tuple[Floats, Floats],
        make_terms: Callable[[slice], Sequence[Term]],
        weight: Floats,
        initial: Floats,
        rows: slice = slice(None),
    ) -> None:
        self._arguments = pattern, matrices, make_terms, weight, initial
        self.pattern, self.terms = pattern, make_terms(rows)
        self._weight, self._initial = weight[rows], initial[rows]
        self._instant, self._per_time = (entries[rows] for entries in matrices)
        self.shape = count, size = len(self._weight), len(pattern.unknowns)
        self.structure = starts, columns = pattern.repeat(count)
        entries = np.zeros(len(columns))
        self._linear = sparse.csr_matrix((entries, columns, starts), (count * size,) * 2)
        offsets = (len(pattern.rows) + 1) * np.arange(count)[:, None]
        self._places = [(places + offsets).ravel() for places in pattern.places]

    def only(self, row: int) -> Equations:
        """Return those of one row."""
        return Equations(*self._arguments, slice(row, row + 1))

    def begin(self, step: Step, right: Floats) -> None:
        """Turn to a step, whose `after` holds the prescribed temperatures."""
        self._state, self._right = np.zeros(right.shape), right[:, self.pattern.unknowns]
        self._state[:, : step.after.shape[1]] = step.after
        self._linear.data = (self._instant + step.length * self._per_time).ravel()
        for term in self.terms:
            term.begin(step)

    def residual(self, unknowns: Floats) -> Floats:
        """Return what is left of each equation."""
        free, heat = self.pattern.unknowns, np.zeros(self._state.shape)
        self._state[:, free] = unknowns + self._initial
        for term in self.terms:
            term.add_residual(self._state, heat)
        linear = (self._linear @ unknowns.ravel()).reshape(self.shape)
        return linear + self._weight * heat[:, free] - self._right

    def jacobian(self) -> Floats:
        """Return the entries of the last residual's derivative."""
        count, entries = self._instant.shape
        added = sum(
            np.bincount(places, term.jacobian().ravel(), count * (entries + 1))
            for places, term in zip(self._places, self.terms, strict=True)
        )
        added = np.reshape(added, (count, -1))[:, :-1]
        return self._linear.data.reshape(added.shape) + self._weight * added
