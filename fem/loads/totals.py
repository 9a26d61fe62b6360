"""What a load comes to as it is stated, with no regard to the elements or the time steps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fem.formulas import Formula, Values
from fem.formulas.cubature import Integrand
from fem.keys import AXES, TIME
from fem.loads.schedules import Schedule
from fem.loads.sources import SeparatedFormula
from meshes import Mesh
from meshes.mesh import cell_sizes
from meshes.simplex import Floats, basis_gradients, stretches

_TOLERANCE = {1: 1e-8, 2: 1e-7, 3: 1e-5}

#: A shape that moves is integrated at this many times.
_MOMENTS = 6


class LoadIntegral(NamedTuple):
    """The integral of a function and of its magnitude, and what of the latter may be missing."""

    value: float
    magnitude: float
    error: float = 0.0

    def times(self, other: LoadIntegral) -> LoadIntegral:
        """Return that of the product, if the two have different variables."""
        error = self.error * other.magnitude + other.error * self.magnitude
        return LoadIntegral(self.value * other.value, self.magnitude * other.magnitude, error)


def integrate(
    formula: Formula,
    part: Mesh,
    is_revolved: bool = False,
    factor: Schedule | None = None,
    values: Values | None = None,
) -> LoadIntegral:
    """Integrate a formula in x, y and z over a mesh; or one in t, times a schedule's `factor`."""
    if not (formula.names or factor):
        value = float(formula({})) * part.measure(is_revolved)
        return LoadIntegral(value, abs(value))
    integrand = Integrand(formula, part, (TIME,) if factor else AXES)
    rule, mesh = integrand.rule(6, _TOLERANCE[part.dim]), integrand.mesh
    points = integrand.place(rule.cells, rule.where)
    terms = rule.weights * integrand.at(formula, rule.cells, rule.where)
    if mesh.degree == 1:
        terms *= cell_sizes(mesh)[rule.cells]
    else:
        for rows in np.array_split(np.arange(len(terms)), 1 + len(terms) // 2000):
            nodes = mesh.points[mesh.cells[rule.cells[rows]]]
            tangents = basis_gradients(mesh.degree, rule.where[rows]) @ (nodes - nodes[:, :1])
            terms[rows] *= stretches(tangents) / math.factorial(mesh.dim)
    terms *= 2 * math.pi * points[:, 0] if is_revolved else 1.0
    terms *= factor.factor(points[:, 0], values or {}) if factor else 1.0
    magnitude = float(np.abs(terms).sum())
    return LoadIntegral(
        float(terms.sum()), magnitude, rule.error * magnitude if magnitude else rule.error
    )


def integrate_in_time(formula: Formula, load: Schedule, values: Values, end: float) -> LoadIntegral:
    """Integrate a formula in t, times the load's factor, from 0 to `end`."""
    breaks = np.concatenate([[0.0, end], *load.breaks(end, values)])
    knots = np.unique(breaks.clip(0, end))
    if not formula.names:  # The factor is linear between its breaks.
        terms = formula({}) * np.diff(knots) * load.factor(knots[:-1] + np.diff(knots) / 2, values)
        return LoadIntegral(float(terms.sum()), float(np.abs(terms).sum()))
    segments = np.arange(len(knots) - 1)[:, None] + np.arange(2)
    return integrate(formula, Mesh(knots[:, None], segments, 1, 1), factor=load, values=values)


def moments(end: float) -> tuple[Floats, Floats]:
    """Return the times at which a moving shape is integrated, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(_MOMENTS)
    return end * (1 + nodes) / 2, end * weights / 2


def moves(load: Schedule) -> bool:
    """Tell whether a load's shape changes with time."""
    return TIME in SeparatedFormula.of(load).shape.names


class Totals:
    """Integrates loads over one part of the true geometry, and remembers their shapes."""

    def __init__(self, part: Mesh, is_revolved: bool) -> None:
        self._part, self._is_revolved = part, is_revolved
        self._shapes: dict[Formula, LoadIntegral] = {}

    def __call__(self, load: Schedule, values: Values, end: float) -> LoadIntegral:
        """Return the integral of a load over the part, and over the time up to `end`."""
        shape, history, amplitude = (one.substitute(values) for one in SeparatedFormula.of(load))
        if not moves(load):
            return self.of(shape).times(integrate_in_time(history * amplitude, load, values, end))
        times, weights = moments(end)
        weights = weights * load.factor(times, values) * (history * amplitude)({TIME: times})
        parts = np.array([self.of(shape.substitute({TIME: time})) for time in times])
        return LoadIntegral(weights @ parts[:, 0], *np.abs(weights) @ parts[:, 1:])

    def of(self, shape: Formula) -> LoadIntegral:
        """Return the integral of a formula in x, y and z."""
        if shape not in self._shapes:
            self._shapes[shape] = integrate(shape, self._part, self._is_revolved)
        return self._shapes[shape]
