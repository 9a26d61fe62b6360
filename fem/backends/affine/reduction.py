"""The Galerkin projection of the system on a few temperature and displacement fields."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem.backends.tolerance import Tolerance
from fem.discrete.system import System
from fem.formulas import Values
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
    `distances` are the samples' squared ones from the centre of their box, where a corner's is 1.
    """

    samples: Coefficients
    slow_rate: float
    earliest: float
    tolerance: Tolerance
    distances: Floats


class Bases(NamedTuple):
    """The fields that a solution is a weighted sum of, in the order of `fem.discrete.probes`.

    Attributes
    ----------
    temperatures, displacements : (size, unknowns)
        In a reduced basis, the first fields of each are the prescribed ones.
    forces : (any, displacements)
        The loads that are forces.
    """

    temperatures: Floats
    displacements: Floats
    forces: Floats


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """The projected system. Its loads are the vectors of all sources, in their order.

    Attributes
    ----------
    capacity, conduction, stiffness, coupling : (terms, size, size)
    lifts, motions, pushes : (fields, loads)
        Which prescribed temperature, prescribed displacement or force each load is, if any.
    heat, force : (size, loads)
    warming : (terms, size)
        The force from each term of B when the body is one degree warmer everywhere.
    """

    bases: Bases
    capacity: Floats
    conduction: Floats
    stiffness: Floats
    coupling: Floats
    lifts: Floats
    motions: Floats
    pushes: Floats
    heat: Floats
    force: Floats
    warming: Floats

    def condense(self, at: Coefficients) -> tuple[Floats, Floats, Floats, Floats]:
        """Eliminate the displacement by static condensation, for one row of coefficients or many.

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
        given, displaced = len(self.motions), np.zeros_like(forces)
        displaced[..., :given, size:-1] = self.motions
        forces[..., size:-1] -= stiffness[..., :given] @ self.motions
        stiffness, forces = stiffness[..., given:, given:], forces[..., given:, :]
        if len(self.stiffness) > 1:
            displaced[..., given:, :] = np.linalg.solve(stiffness, forces)
        else:  # The basis is orthogonal in the one term that there is.
            displaced[..., given:, :] = forces / stiffness.diagonal(0, -2, -1)[..., None]
        entropy = at.reference[..., None] * coupling.swapaxes(-1, -2) @ displaced
        return capacity + entropy[..., :size], conduction, entropy[..., size:-1], displaced


def _add_up(weights: Floats, terms: Floats) -> Floats:
    """Return the weighted sum of matrices, with digits that do not depend on the other rows."""
    if len(terms) == 1:
        return weights[..., None] * terms[0]
    flat = weights[..., None, :] @ terms.reshape(len(terms), math.prod(terms.shape[1:]))
    return flat.reshape(*weights.shape[:-1], *terms.shape[1:])
