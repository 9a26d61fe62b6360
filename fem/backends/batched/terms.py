"""The terms of the heat equation that are not linear in T, at quadrature points::

H(T) q                   the enthalpy of a capacity in T, and the latent heat
grad q . k(T) grad T     over cells
loss(T, ambient) q       radiation, and convection with a coefficient in T, over facets
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fem.backends.batched import latent
from fem.backends.batched.enthalpy import Enthalpy
from fem.backends.batched.patch import Patch
from fem.backends.case import Case
from fem.conditions.condition import AMBIENT_RISE, REFERENCE_LEVEL, Condition
from fem.discrete.system import System
from fem.errors import require_reached
from fem.formulas import Formula
from fem.keys import TEMPERATURE
from fem.materials.law import MELTING
from fem.materials.material import Material
from fem.specimen import is_hookean
from fem.stack import positive_degree
from meshes.simplex import Floats, Indices

#: Of the differences that stand for derivatives in T. Only Newton's speed depends on them.
_NUDGE = 1e-7

#: A temperature is in doubt by this share of its change since the last derivative.
_DOUBT = 0.3

#: From this iteration on, a conductivity's slope is left out: Picard's method is slow, but safer.
_PICARD = 25


def columns(case: Case, axes: int) -> dict[str, Floats]:
    """Return each value with an entry for each row, and so many further axes."""
    shape = (-1, *[1] * axes)
    return {name: np.full(case.rows, x, float).reshape(shape) for name, x in case.values.items()}


class NonlinearTerm(ABC):
    """One term for some rows of values, through the steps of one solve.

    Attributes
    ----------
    is_stored
        Whether it is an amount of heat, or else a rate of loss.
    way
        Of a loss, which of `fem.accuracy.balance.LOSSES` it is.
    """

    is_stored, is_symmetric, way = False, True, "conduction"

    def begin(self, ambient: Floats) -> None:  # noqa: B027
        """Take in the surroundings during a step."""

    @abstractmethod
    def add(self, rows: Indices, temperatures: Floats, out: Floats) -> None:
        """Add each node's share."""

    @abstractmethod
    def differentiate(
        self, rows: Indices, span: float, iteration: int, places: Indices, out: Floats
    ) -> None:
        """Add the derivatives of the last shares, for a loss times the `span`."""

    def check(self) -> None:  # noqa: B027
        """Raise `SolverError` if the last temperatures have no meaning."""


class _Latent(NonlinearTerm):
    """The latent heat, as a part of the enthalpy (Voller and others, 1990)."""

    is_stored = True

    def __init__(self, material: Material, system: System, cells: latent.Cells, case: Case) -> None:
        initial = np.full(case.rows, system.initial(values := columns(case, 0)))
        self._ranges = latent.melting_ranges(material, values, initial, case.blur)
        self._cells, self._scratch = cells, np.empty(cells.table.shape[1])
        self._linearized = np.zeros((case.rows, system.space.size))

    def add(self, rows: Indices, temperatures: Floats, out: Floats) -> None:
        """Add what each node has taken up since t = 0."""
        self._temperatures = temperatures
        latent.add_heat(rows, *self._cells, self._ranges, temperatures, self._scratch, out)

    def differentiate(
        self, rows: Indices, span: float, iteration: int, places: Indices, out: Floats
    ) -> None:
        """Add the capacity of what is partly molten."""
        doubts = _DOUBT * np.abs(self._temperatures - self._linearized) * (iteration > 0)
        self._linearized[rows] = self._temperatures[rows]
        cells, state = self._cells, (self._ranges, self._temperatures, doubts, self._scratch)
        latent.add_slopes(rows, cells.unknowns, places, *cells[2:], *state, out)


class _AtPoints(NonlinearTerm):
    """A term whose fluxes are found at each point of a patch."""

    _checked: list[tuple[str, Formula]]

    def __init__(self, patch: Patch, case: Case) -> None:
        self._patch, self._values = patch, columns(case, 2)
        self._fields, self._fluxes = patch.make_fields(case.rows), patch.make_fields(case.rows)
        self._tangents = patch.make_tangents(case.rows)
        self._values[TEMPERATURE] = self._fields[:, :, 0]

    def add(self, rows: Indices, temperatures: Floats, out: Floats) -> None:
        """Integrate the fluxes."""
        self._patch.interpolate(rows, temperatures, self._fields)
        self._write_fluxes(rows)
        self._patch.integrate(rows, self._fluxes, out)

    def differentiate(
        self, rows: Indices, span: float, iteration: int, places: Indices, out: Floats
    ) -> None:
        """Integrate their tangents."""
        self._write_tangents(iteration)
        tangents = self._tangents if self.is_stored else span * self._tangents
        self._patch.differentiate(rows, tangents, places, out)

    def check(self) -> None:
        """Refuse a property that breaks its rule."""
        for key, formula in self._checked:
            require_reached(key, formula, self._values)

    @abstractmethod
    def _write_fluxes(self, rows: Indices) -> None: ...

    def _write_tangents(self, iteration: int) -> None:
        """Write them, unless they come with the fluxes."""

    def _slope(self, formula: Formula, value: Any) -> Any:
        temperatures = self._values[TEMPERATURE]
        nudge = _NUDGE * (np.abs(temperatures) + 1)
        return (formula({**self._values, TEMPERATURE: temperatures + nudge}) - value) / nudge


class _Sensible(_AtPoints):
    """The enthalpy of a capacity that depends on T. Its change is exact, whatever the step."""

    is_stored = True

    def __init__(self, material: Material, system: System, patch: Patch, case: Case) -> None:
        super().__init__(patch, case)
        initial = np.full(case.rows, system.initial(values := columns(case, 0)))
        capacity = material.laws.capacity(not is_hookean(system.specimen))
        self._enthalpy = Enthalpy(capacity, values, initial)
        self._checked = [(material.laws.conduction.capacity_key, capacity)]

    def _write_fluxes(self, rows: Indices) -> None:
        arrays = self._fields, self._fluxes, self._tangents
        self._enthalpy.write(rows, *(one.reshape(len(one), -1) for one in arrays))


class _Conduction(_AtPoints):
    """A conductivity that depends on T."""

    is_symmetric = False

    def __init__(self, material: Material, system: System, patch: Patch, case: Case) -> None:
        super().__init__(patch, case)
        self._checked = [("conductivity", one) for one in material.conductivities(1)]
        self._places: dict[Formula, list[tuple[int, int]]] = {}
        for i, row in enumerate(material.laws.conduction.conductivity(system.setting.dim), 1):
            for j, entry in ((j, entry) for j, entry in enumerate(row, 1) if entry):
                self._places.setdefault(entry, []).append((i, j))

    def _write_tangents(self, iteration: int) -> None:
        self._tangents[:, :, :, 0] = 0.0
        for value, (formula, places) in zip(self._k, self._places.items(), strict=True):
            slope = self._slope(formula, value) if iteration < _PICARD else 0.0
            for i, j in places:
                self._tangents[:, :, i, j] = value
                self._tangents[:, :, i, 0] += slope * self._fields[:, :, j]

    def _write_fluxes(self, rows: Indices) -> None:
        self._k, self._fluxes[:] = [formula(self._values) for formula in self._places], 0.0
        for value, places in zip(self._k, self._places.values(), strict=True):
            for i, j in places:
                self._fluxes[:, :, i] += value * self._fields[:, :, j]


class _Exchange(_AtPoints):
    """A group with a nonlinear loss. Its points are the slice `own` of all such groups'."""

    def __init__(
        self, condition: Condition, own: slice, system: System, patch: Patch, case: Case
    ) -> None:
        super().__init__(patch, case)
        self._loss, self._own, self.way = condition.loss, own, condition.key.name
        self._values[REFERENCE_LEVEL] = system.reference(self._values)
        self._checked = list(condition.coefficients())

    def begin(self, ambient: Floats) -> None:
        """Take in the surroundings' temperature."""
        self._values[AMBIENT_RISE] = ambient[:, self._own].reshape(self._fields[:, :, 0].shape)

    def _write_tangents(self, iteration: int) -> None:
        self._tangents[:, :, 0, 0] = self._slope(self._loss, self._fluxes[:, :, 0])

    def _write_fluxes(self, rows: Indices) -> None:
        self._fluxes[:, :, 0] = self._loss(self._values)


class TermOnPatch(NamedTuple):
    """Where a term is integrated, and how to `make` it from the system, that and a case."""

    patch: Patch | latent.Cells
    make: Callable[[System, Any, Case], NonlinearTerm]


def nonlinear_terms(system: System) -> Iterator[TermOnPatch]:
    """Yield the terms of heat that a system's matrices lack."""
    space, specimen = system.space, system.specimen
    dim, degree = space.mesh.dim, 2 * space.nodes.degree
    for material, cells in system.by_material() if specimen.conducts else ():
        terms = material.laws.terms(system.setting, False, is_hookean(specimen))
        varying = {term.operator for term in terms if not term.is_linear}
        if MELTING in material.laws:
            yield TermOnPatch(latent.Cells.of(space, cells), partial(_Latent, material))
        if "capacity" in varying:  # A peak needs a finer rule.
            rule = space.over_cells(cells, positive_degree(dim, degree + 4 * material.laws.melts))
            yield TermOnPatch(Patch.of(space, rule), partial(_Sensible, material))
        if "conduction" in varying:
            rule = space.over_cells(cells, positive_degree(dim, degree))
            yield TermOnPatch(
                Patch.of(space, rule, has_gradient=True), partial(_Conduction, material)
            )
    for condition, rule, own in system.exchangers:
        yield TermOnPatch(Patch.of(space, rule), partial(_Exchange, condition, own))
