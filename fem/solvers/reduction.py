"""The system projected on a few temperature and displacement fields that serve every sensor."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem.discrete.system import System
from fem.formulas import Values
from fem.solvers.tolerance import Tolerance
from meshes.simplex import Floats


class Coefficients(NamedTuple):
    """The weights of the terms of C, A, K and B, and T0, each on its last axis."""

    capacity: Floats
    conduction: Floats
    stiffness: Floats
    coupling: Floats
    reference: Floats

    @classmethod
    def at(cls, system: System, values: Values, count: int) -> Coefficients:
        """Return `count` rows of them."""
        weights = (operator.weights(values, count) for operator in system.operators)
        return cls(*weights, np.full(count, system.reference(values))[:, None])  # type: ignore[call-arg]

    def row(self, index: int | list[int]) -> Coefficients:
        """Return one row, or some."""
        return Coefficients(*(weights[index] for weights in self))


class Regime(NamedTuple):
    """What the bases must serve: coefficients like `samples`, the first of which is typical.

    `slow_rate` is about the slowest decay rate, and `earliest` the shortest time that matters.
    """

    samples: Coefficients
    slow_rate: float
    earliest: float
    tolerance: Tolerance


@dataclass(frozen=True, eq=False)
class Reduction:
    """The projected system. Its loads are the vectors of all sources, in their order.

    Attributes
    ----------
    temperatures, displacements : (size, unknowns)
        The bases. The first temperature fields are the prescribed ones.
    capacity, conduction, stiffness, coupling : (terms, size, size)
    lifts : (prescribed fields, loads)
        Which prescribed field each load is, if any.
    heat, force : (size, loads)
    warming : (terms, size)
        The force from each term of B when the body is one degree warmer everywhere.
    """

    temperatures: Floats
    displacements: Floats
    capacity: Floats
    conduction: Floats
    stiffness: Floats
    coupling: Floats
    lifts: Floats
    heat: Floats
    force: Floats
    warming: Floats

    def condense(self, at: Coefficients) -> tuple[Floats, Floats, Floats, Floats]:
        """Eliminate the displacement, for one row of coefficients or for each of many.

        Returns C and A; the entropy that each load puts in at once; and the displacement for
        each temperature field, each load and an even warming, in columns.
        """
        capacity, conduction, stiffness, coupling = map(
            _add_up, at, (self.capacity, self.conduction, self.stiffness, self.coupling)
        )
        size = capacity.shape[-1]
        forces = np.empty((*coupling.shape[:-1], size + self.force.shape[1] + 1))
        forces[..., :size], forces[..., size:-1] = coupling, self.force
        forces[..., -1:] = _add_up(at.coupling, self.warming[..., None])
        if len(self.stiffness) > 1:
            displaced = np.linalg.solve(stiffness, forces)
        else:  # The basis is orthogonal in the one term that there is.
            displaced = forces / stiffness.diagonal(0, -2, -1)[..., None]
        entropy = at.reference[..., None] * coupling.swapaxes(-1, -2) @ displaced
        return capacity + entropy[..., :size], conduction, entropy[..., size:-1], displaced


def _add_up(weights: Floats, terms: Floats) -> Floats:
    """Return the weighted sum of matrices, with digits that do not depend on the other rows."""
    if len(terms) == 1:
        return weights[..., None] * terms[0]
    flat = weights[..., None, :] @ terms.reshape(len(terms), math.prod(terms.shape[1:]))
    return flat.reshape(*weights.shape[:-1], *terms.shape[1:])
