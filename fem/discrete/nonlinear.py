"""The terms that are not linear in T: properties that depend on it, and radiation.

They join the heat equation of `fem.discrete.system`, integrated at quadrature points::

    c(T) dT/dt q + grad q . k(T) grad T    over cells
    emissivity sigma [(T0 + T)**4 - (T0 + ambient)**4] q    over facets
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fem.discrete.space import Quadrature, Space
from fem.errors import SolverError
from fem.formulas import Formula, Values, read
from fem.material import Material
from fem.rules import TEMPERATURE
from fem.specimen import Radiation, Specimen
from meshes.simplex import Floats, Indices, basis

#: Of the differences that stand for derivatives in T. Only Newton's speed depends on them.
_NUDGE = 1e-6


class Step(NamedTuple):
    """One implicit Euler step: the temperatures before it and after it, at all nodes.

    `ambient` holds the surroundings' rise at each radiating point.
    """

    values: Values
    length: float
    before: Floats
    after: Floats
    ambient: Floats


class _Patch:
    """Cells or facets with a quadrature rule. Each term returns its share for each of them."""

    def __init__(self, space: Space, rule: Quadrature) -> None:
        self.nodes: Indices = space.nodes.cells[rule.cells]
        self._weights = rule.weights.reshape(len(rule.cells), -1)
        self._basis = basis(space.nodes.degree, rule.where)

    def _at_points(self, field: Floats) -> Floats:
        return (self._basis @ field[self.nodes][..., None])[..., 0]

    def _test(self, integrand: Floats) -> Floats:
        return ((self._weights * integrand)[:, None] @ self._basis)[:, 0]

    def _mass(self, coefficient: Floats) -> Floats:
        return self._basis.swapaxes(1, 2) @ ((self._weights * coefficient)[..., None] * self._basis)

    def check(self, step: Step) -> None:
        """Raise `SolverError` if the solution is one that has no meaning."""


class _Body(_Patch):
    """A material whose capacity or conductivity depends on T."""

    def __init__(self, space: Space, cells: Indices, material: Material) -> None:
        super().__init__(space, rule := space.over_cells(cells))
        gradients = space.gradients(cells, rule.where[0]).swapaxes(1, 2)
        self._gradients = gradients.reshape(len(cells), -1, self.nodes.shape[1])
        self._capacity, self._conductivities = material.capacity, material.conductivities(1)
        self._shape = gradients.shape[:3]

    def residual(self, step: Step) -> Floats:
        """Return the heat that is stored and conducted away during the step."""
        before, after = self._at_points(step.before), self._at_points(step.after)
        capacity = self._capacity({**step.values, TEMPERATURE: (before + after) / 2})
        flux = self._conductivity(step, after) * self._gradient(step) * self._weights[:, None]
        conducted = flux.reshape(len(flux), 1, -1) @ self._gradients
        return self._test(capacity * (after - before)) + step.length * conducted[:, 0]

    def jacobian(self, step: Step) -> Floats:
        """Return the derivative of `residual`."""
        before, after = self._at_points(step.before), self._at_points(step.after)
        nudge = _NUDGE * (np.abs(after).max() + 1)
        c, warmer = (
            self._capacity({**step.values, TEMPERATURE: (before + t) / 2})
            for t in (after, after + nudge)
        )
        k = self._conductivity(step, after)
        slope = (self._conductivity(step, after + nudge) - k) / nudge * self._gradient(step)
        fluxes = k[..., None] * self._gradients.reshape(*self._shape, -1)
        fluxes += slope[..., None] * self._basis[:, None]
        fluxes *= step.length * self._weights[:, None, :, None]
        conducted = self._gradients.swapaxes(1, 2) @ fluxes.reshape(self._gradients.shape)
        return self._mass(c + (warmer - c) / nudge * (after - before)) + conducted

    def check(self, step: Step) -> None:
        """Refuse a temperature at which a property is not positive."""
        temperatures = self._at_points(step.after)
        named = (
            ("heat_capacity", self._capacity),
            *(("conductivity", k) for k in self._conductivities),
        )
        for key, formula in named:
            is_valid = np.greater(formula({**step.values, TEMPERATURE: temperatures}), 0)
            if not is_valid.all():
                raise SolverError(
                    f"the {key} is not positive at T = {temperatures[~is_valid][0]:.4g}, which the "
                    "body reaches. Give its formula a floor with max(), or heat the body less"
                )

    def _gradient(self, step: Step) -> Floats:
        return (self._gradients @ step.after[self.nodes][..., None]).reshape(self._shape)

    def _conductivity(self, step: Step, temperatures: Floats) -> Floats:
        """Return (cells, 1 or dim, points)."""
        result = np.empty((len(temperatures), len(self._conductivities), temperatures.shape[1]))
        for axis, formula in enumerate(self._conductivities):
            result[:, axis] = formula({**step.values, TEMPERATURE: temperatures})
        return result


class _Radiator(_Patch):
    """A group that radiates. Its points are the slice `own` of all that do."""

    def __init__(
        self, space: Space, rule: Quadrature, own: slice, strength: Formula, reference: Formula
    ) -> None:
        super().__init__(space, rule)
        self._own, self._strength, self._reference = own, strength, reference

    def residual(self, step: Step) -> Floats:
        """Return the heat that is radiated during the step."""
        ambient = step.ambient[self._own].reshape(self._weights.shape) + self._reference(
            step.values
        )
        absolute = self._absolute(step)
        # With its sign the power rises everywhere, so Newton's method has only one root to find.
        emitted = np.abs(absolute) ** 3 * absolute - ambient**4
        return self._test(step.length * self._strength(step.values) * emitted)

    def jacobian(self, step: Step) -> Floats:
        """Return the derivative of `residual`."""
        slope = 4 * np.abs(self._absolute(step)) ** 3
        return self._mass(step.length * self._strength(step.values) * slope)

    def _absolute(self, step: Step) -> Floats:
        return self._at_points(step.after) + self._reference(step.values)


Term = _Body | _Radiator


def nonlinear_terms(
    specimen: Specimen, space: Space, materials: Sequence[Material]
) -> Iterator[Term]:
    """Yield the terms that a specimen has."""
    for number, material in enumerate(materials):
        if not material.is_linear and len(cells := np.flatnonzero(space.materials == number)):
            yield _Body(space, cells, material)
    reference = read(materials[0].reference_temperature or 0.0)
    for radiation, rule, own in radiators(specimen, space):
        strength = read(radiation.emissivity) * read(radiation.stefan_boltzmann)
        yield _Radiator(space, rule, own, strength, reference)


def radiators(specimen: Specimen, space: Space) -> Iterator[tuple[Radiation, Quadrature, slice]]:
    """Yield each radiating group's condition and rule, and its place among all their points."""
    start = 0
    for boundary in specimen.boundaries:
        if boundary.radiation:
            rule = space.over_facets(boundary.group)
            yield boundary.radiation, rule, slice(start, start := start + len(rule.points))
