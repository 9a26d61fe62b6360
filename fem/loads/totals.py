"""The integral of a load as the user states it, independent of the elements and the time steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fem.formulas import Formula, Values
from fem.formulas.cubature import Integrand
from fem.keys import AXES, TIME
from fem.loads.history import History
from fem.loads.schedules import Schedule
from fem.loads.sources import SeparatedFormula
from meshes import Mesh
from meshes.mesh import cell_sizes
from meshes.simplex import Floats, basis_gradients, stretches

_TOLERANCE = {1: 1e-8, 2: 1e-7, 3: 1e-5}

#: A shape that moves is integrated at this many times.
_MOVING_POINTS = 6


class LoadIntegral(NamedTuple):
    """The integral of a function and of its magnitude, and what of the latter may be missing."""

    value: float
    magnitude: float
    error: float = 0.0

    def times(self, other: LoadIntegral) -> LoadIntegral:
        """Return the integral of the product, if the two have different variables."""
        error = self.error * other.magnitude + other.error * self.magnitude
        return LoadIntegral(self.value * other.value, self.magnitude * other.magnitude, error)


def integrate(formula: Formula, part: Mesh, is_revolved: bool = False) -> LoadIntegral:
    """Integrate a formula in x, y and z over a mesh, or over what that sweeps about the y axis."""
    if not formula.names:
        value = float(formula({})) * part.measure(is_revolved)
        return LoadIntegral(value, abs(value))
    integrand = Integrand(formula, part, AXES)
    return _integrate(integrand, lambda x: 2 * math.pi * x if is_revolved else 1.0)


def integrate_in_time(formula: Formula, load: Schedule, values: Values, end: float) -> LoadIntegral:
    """Integrate a formula in t, times the load's factor, from 0 to `end`."""
    breaks = np.concatenate([[0.0, end], *load.breaks(end, values)])
    knots = np.unique(breaks.clip(0, end))
    if not formula.names:  # The factor is linear between its breaks.
        terms = formula({}) * np.diff(knots) * load.factor(knots[:-1] + np.diff(knots) / 2, values)
        return LoadIntegral(float(terms.sum()), float(np.abs(terms).sum()))
    segments = np.arange(len(knots) - 1)[:, None] + np.arange(2)
    integrand = Integrand(formula, Mesh(knots[:, None], segments, 1, 1), [TIME])
    return _integrate(integrand, lambda t: load.factor(t, values))


def _integrate(integrand: Integrand, weight: Callable[[Floats], Floats | float]) -> LoadIntegral:
    """Integrate it times a `weight`, which is linear in the first coordinate within each cell."""
    mesh = integrand.mesh
    rule = integrand.rule(6, _TOLERANCE[mesh.dim])
    terms = rule.weights * integrand.at(integrand.formula, rule.cells, rule.where)
    if mesh.degree == 1:
        terms *= cell_sizes(mesh)[rule.cells]
    else:
        for rows in np.array_split(np.arange(len(terms)), 1 + len(terms) // 2000):
            nodes = mesh.points[mesh.cells[rule.cells[rows]]]
            tangents = basis_gradients(mesh.degree, rule.where[rows]) @ (nodes - nodes[:, :1])
            terms[rows] *= stretches(tangents) / math.factorial(mesh.dim)
    terms *= weight(integrand.place(rule.cells, rule.where)[:, 0])
    magnitude = float(np.abs(terms).sum())
    return LoadIntegral(
        float(terms.sum()), magnitude, rule.error * magnitude if magnitude else rule.error
    )


def _moving_rule(load: Schedule, values: Values, end: float) -> tuple[Floats, Floats]:
    """Return the times at which a moving shape is integrated, and their weights.

    This is product integration. The shape is interpolated at Gauss points of the span in which the
    load is on, and the weights take in the load's other factors in time, however those switch.
    """
    nothing = np.zeros(1), np.zeros(1)
    if not end:
        return nothing
    course = History("load", load, SeparatedFormula.of(load).history, np.empty((1, 0)))
    knots = np.union1d(np.concatenate(course.breaks(end, values)), [0.0, end])
    nodes, shares = legendre.leggauss(4)
    halves = np.diff(knots)[:, None] / 2
    samples = knots[:-1, None] + halves * (1 + nodes)
    terms = halves * shares * course(samples.ravel(), values).reshape(samples.shape)
    if not len(on := np.flatnonzero(terms.any(axis=1))):
        return nothing
    first, half = knots[on[0]], (knots[on[-1] + 1] - knots[on[0]]) / 2
    nodes = legendre.leggauss(_MOVING_POINTS)[0]
    local = (samples[on].ravel() - first) / half - 1
    moments = terms[on].ravel() @ legendre.legvander(local, _MOVING_POINTS - 1)
    weights = np.linalg.solve(legendre.legvander(nodes, _MOVING_POINTS - 1).T, moments)
    return first + half * (1 + nodes), weights


def moving_doses(history: History, values: Values, end: float) -> Floats:
    """Integrate a moving load's history at each of its points, by the rule that `Totals` takes."""
    times, weights = _moving_rule(history.schedule, values, end)
    shape = SeparatedFormula.of(history.schedule).shape
    return weights @ History(history.key, Schedule(), shape, history.points)(times, values)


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
        times, weights = _moving_rule(load, values, end)
        weights = weights * amplitude({})
        parts = np.array([self.of(shape.substitute({TIME: time})) for time in times])
        return LoadIntegral(weights @ parts[:, 0], *np.abs(weights) @ parts[:, 1:])

    def of(self, shape: Formula) -> LoadIntegral:
        """Return the integral of a formula in x, y and z."""
        if shape not in self._shapes:
            self._shapes[shape] = integrate(shape, self._part, self._is_revolved)
        return self._shapes[shape]
