"""The terms that are not linear in T: properties that depend on it, and radiation.

They join the heat equation of `fem.discrete.system`, integrated at quadrature points::

    c(T) dT/dt q + grad q . k(T) grad T    over cells
    emissivity sigma [(T0 + T)**4 - (T0 + ambient)**4] q    over facets
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fem.discrete.patch import Patch, add_integrals, differentiate, interpolate
from fem.discrete.space import Quadrature, Space
from fem.errors import SolverError
from fem.formulas import Formula, Values, read
from fem.material import Material
from fem.rules import TEMPERATURE
from fem.specimen import Radiation, Specimen
from meshes.simplex import Floats

#: Of the differences that stand for derivatives in T. Only Newton's speed depends on them.
_NUDGE = 1e-6


class Step(NamedTuple):
    """One implicit Euler step: the temperatures before it and after it, at all nodes.

    `ambient` holds the surroundings' rise at each radiating point.
    """

    length: float
    before: Floats
    after: Floats
    ambient: Floats


class Term(ABC):
    """One term for one row of values, through the steps of one solve.

    Its *laws* are the heat that each point takes up during a step, and then the conductivity
    along each axis times the step's length.
    """

    def __init__(self, patch: Patch) -> None:
        self.patch, self._fields, self._laws = patch, patch.make_fields(), patch.make_fields()
        self._temperatures = self._fields[0]

    @abstractmethod
    def begin(self, step: Step) -> None:
        """Take in what stays the same throughout a step."""

    def add_residual(self, temperatures: Floats, out: Floats) -> None:
        """Add the heat that each node loses during the step, if it ends at these `temperatures`."""
        interpolate(*self.patch, temperatures, self._fields)
        self._write_laws(self._temperatures, self._laws)
        add_integrals(*self.patch, self._fields, self._laws, out)

    def jacobian(self) -> Floats:
        """Return the derivative of the last residual: (cells, nodes, nodes)."""
        return differentiate(self.patch, self._fields, self._laws, self._slopes())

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

    def __init__(self, patch: Patch, material: Material, values: Values) -> None:
        super().__init__(patch)
        self._capacity = material.capacity.substitute(values)
        self._conductivities = [k.substitute(values) for k in material.conductivities(1)]
        self._before = patch.make_fields()

    def begin(self, step: Step) -> None:
        """Take in the temperatures before the step."""
        self._length = step.length
        interpolate(*self.patch, step.before, self._before)

    def check(self) -> None:
        """Refuse a temperature at which a property is not positive."""
        is_valid = self._laws[1:].min() > 0
        if self._capacity.names or not is_valid:
            self._require_positive("heat_capacity", self._capacity)
        for formula in () if is_valid else self._conductivities:
            self._require_positive("conductivity", formula)

    def _require_positive(self, key: str, formula: Formula) -> None:
        is_valid = np.greater(formula({TEMPERATURE: self._temperatures}), 0)
        if not is_valid.all():
            raise SolverError(
                f"the {key} is not positive at T = {self._temperatures[~is_valid][0]:.4g}, which "
                "the body reaches. Give its formula a floor with max(), or heat the body less"
            )

    def _write_laws(self, temperatures: Floats, out: Floats) -> None:
        rises = temperatures - self._before[0]
        midway = {TEMPERATURE: temperatures - rises / 2} if self._capacity.names else {}
        np.multiply(self._capacity(midway), rises, out=out[0])
        # One conductivity serves all axes.
        for axis, formula in enumerate(self._conductivities, 1):
            out[axis:] = self._length * formula({TEMPERATURE: temperatures})

    def _slopes(self) -> Floats:
        nudge, warmer = _NUDGE * (np.abs(self._temperatures).max() + 1), np.empty_like(self._laws)
        self._write_laws(self._temperatures + nudge, warmer)
        return (warmer - self._laws) / nudge


class _Radiator(Term):
    """A group that radiates. Its points are the slice `own` of all that do."""

    def __init__(
        self, patch: Patch, own: slice, strength: Formula, reference: Formula, values: Values
    ) -> None:
        super().__init__(patch)
        self._own, self._strength, self._reference = own, strength(values), reference(values)

    def begin(self, step: Step) -> None:
        """Take in what the surroundings send."""
        self._factor = step.length * self._strength
        ambient = step.ambient[self._own].reshape(self.patch.weights.shape)
        self._received = (ambient + self._reference) ** 4

    def check(self) -> None:
        """Accept any temperature."""

    def _write_laws(self, temperatures: Floats, out: Floats) -> None:
        absolute = temperatures + self._reference
        self._cubes = np.abs(absolute * absolute * absolute)
        # With its sign the power rises everywhere, so Newton's method has only one root to find.
        np.multiply(self._factor, self._cubes * absolute - self._received, out=out[0])

    def _slopes(self) -> Floats:
        return 4 * self._factor * self._cubes[None]


TermMaker = Callable[[Values], Term]
"""Returns a term for one row of values."""


def nonlinear_terms(
    specimen: Specimen, space: Space, materials: Sequence[Material]
) -> Iterator[TermMaker]:
    """Yield the terms that a specimen has."""
    for number, material in enumerate(materials):
        if not material.is_linear and len(cells := np.flatnonzero(space.materials == number)):
            yield partial(_Body, Patch.of(space, space.over_cells(cells), True), material)
    reference = read(materials[0].reference_temperature or 0.0)
    for radiation, rule, own in radiators(specimen, space):
        strength = read(radiation.emissivity) * read(radiation.stefan_boltzmann)
        yield partial(_Radiator, Patch.of(space, rule, False), own, strength, reference)


def radiators(specimen: Specimen, space: Space) -> Iterator[tuple[Radiation, Quadrature, slice]]:
    """Yield each radiating group's condition and rule, and its place among all their points."""
    start = 0
    for boundary in specimen.boundaries:
        if boundary.radiation:
            rule = space.over_facets(boundary.group)
            yield boundary.radiation, rule, slice(start, start := start + len(rule.points))
