"""The terms that are not linear in T: properties that depend on it, and radiation.

They join the heat equation of `fem.discrete.system`, integrated at quadrature points::

    c(T) dT/dt q + grad q . k(T) grad T    over cells
    emissivity sigma [(T0 + T)**4 - (T0 + ambient)**4] q    over facets
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fem.backends.affine.direct import Step
from fem.backends.batched.patch import Patch, add_integrals, differentiate, interpolate
from fem.discrete.system import System
from fem.errors import SolverError
from fem.formulas import Formula, Values
from fem.keys import TEMPERATURE
from fem.materials.material import Material
from meshes.simplex import Floats

#: Of the differences that stand for derivatives in T. Only Newton's speed depends on them.
_NUDGE = 1e-6


class Term(ABC):
    """One term for some rows of values, through the steps of one solve.

    Its *laws* are the heat that each point takes up during a step, and then the conductivity
    along each axis times the step's length.
    """

    radiates = False

    def __init__(self, patch: Patch, values: Values, rows: int) -> None:
        self._patch, self._fields, self._laws = patch, *map(patch.make_fields, (rows, rows))
        self._values = {name: np.reshape(value, (-1, 1, 1)) for name, value in values.items()}
        self._temperatures = self._fields[0]

    @abstractmethod
    def begin(self, step: Step) -> None:
        """Take in what stays the same throughout a step."""

    def add_residual(self, temperatures: Floats, out: Floats) -> None:
        """Add the heat that each node loses during the step, if it ends at these `temperatures`."""
        interpolate(*self._patch[:2], temperatures, self._fields)
        self._write_laws(self._temperatures, self._laws)
        add_integrals(*self._patch, self._fields, self._laws, out)

    def jacobian(self) -> Floats:
        """Return the derivative of the last residual: (rows, cells, nodes, nodes)."""
        return differentiate(self._patch, self._fields, self._laws, self._slopes())

    @abstractmethod
    def check(self) -> None:
        """Raise `SolverError` if the last residual's temperatures have no meaning."""

    @abstractmethod
    def _write_laws(self, temperatures: Floats, out: Floats) -> None: ...

    @abstractmethod
    def _slopes(self) -> Floats:
        """Return the derivatives of the last laws in T."""


class _Body(Term):
    """A material whose capacity or conductivity depends on T."""

    def __init__(self, material: Material, patch: Patch, values: Values, rows: int) -> None:
        super().__init__(patch, values, rows)
        self._capacity, self._conductivities = material.capacity, material.conductivities(1)
        self._before = patch.make_fields(rows)

    def begin(self, step: Step) -> None:
        """Take in the temperatures before the step."""
        self._length = step.length
        interpolate(*self._patch[:2], step.before, self._before)

    def check(self) -> None:
        """Refuse a temperature at which a property is not positive."""
        is_valid = self._laws[1:].min() > 0
        if TEMPERATURE in self._capacity.names or not is_valid:
            self._require_positive("heat_capacity", self._capacity)
        for formula in () if is_valid else self._conductivities:
            self._require_positive("conductivity", formula)

    def _require_positive(self, key: str, formula: Formula) -> None:
        is_valid = np.broadcast_to(self._at(formula, self._temperatures) > 0, self._laws.shape[1:])
        if not is_valid.all():
            raise SolverError(
                f"the {key} is not positive at T = {self._temperatures[~is_valid][0]:.4g}, which "
                "the body reaches. Give its formula a floor with max(), or heat the body less"
            )

    def _write_laws(self, temperatures: Floats, out: Floats) -> None:
        rises = temperatures - self._before[0]
        np.multiply(self._at(self._capacity, temperatures - rises / 2), rises, out=out[0])
        # One conductivity serves all axes.
        for axis, formula in enumerate(self._conductivities, 1):
            out[axis:] = self._length * self._at(formula, temperatures)

    def _slopes(self) -> Floats:
        nudge = _NUDGE * (np.abs(self._temperatures).max(axis=(1, 2), keepdims=True) + 1)
        warmer = np.empty_like(self._laws)
        self._write_laws(self._temperatures + nudge, warmer)
        return (warmer - self._laws) / nudge

    def _at(self, formula: Formula, temperatures: Floats) -> Any:
        return formula({**self._values, TEMPERATURE: temperatures})


class _Radiator(Term):
    """A group that radiates. Its points are the slice `own` of all that do."""

    radiates = True

    def __init__(
        self,
        own: slice,
        strength: Formula,
        reference: Formula,
        patch: Patch,
        values: Values,
        rows: int,
    ) -> None:
        super().__init__(patch, values, rows)
        self._own, self._strength = own, strength(self._values)
        self._reference = reference(self._values)

    def begin(self, step: Step) -> None:
        """Take in what the surroundings send."""
        self._factor = step.length * self._strength
        ambient = step.ambient[:, self._own].reshape(self._temperatures.shape)
        self._received = np.square(np.square(ambient + self._reference))

    def check(self) -> None:
        """Accept any temperature."""

    def _write_laws(self, temperatures: Floats, out: Floats) -> None:
        absolute = temperatures + self._reference
        self._cubes = np.abs(absolute * absolute * absolute)
        # With its sign the power rises everywhere, so Newton's method has only one root to find.
        np.multiply(self._factor, self._cubes * absolute - self._received, out=out[0])

    def _slopes(self) -> Floats:
        return 4 * self._factor * self._cubes[None]


class Part(NamedTuple):
    """Where a term is integrated, and how to `make` it from that, the values and their rows."""

    patch: Patch
    make: Callable[[Patch, Values, int], Term]


def nonlinear_terms(system: System) -> Iterator[Part]:
    """Yield the terms that a system's matrices lack."""
    space = system.space
    for number, material in enumerate(system.materials):
        if not material.is_linear and len(cells := np.flatnonzero(space.materials == number)):
            yield Part(Patch.of(space, space.over_cells(cells), True), partial(_Body, material))
    for one, rule, own in system.radiators:
        make = partial(_Radiator, own, one.emission, system.reference)
        yield Part(Patch.of(space, rule, False), make)
