"""One solve with an estimate of its error, refined until that is small enough."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem.accuracy.balance import HOPELESS, NOTICEABLE, Balance
from fem.design import Design
from fem.discretization import BLUR, EXACT
from fem.errors import SolverError
from fem.formulas import Values
from fem.keys import TEMPERATURE
from fem.layout import Film, Layout
from fem.model import Model
from fem.sensors import KINDS
from fem.sensors.sensor import Auxiliary, Sensor
from fem.specimen import is_smooth
from meshes.locating import find_cells
from meshes.simplex import Floats, basis
from oed.errors import ResolutionLimit
from oed.refinement import DeclaredRates, Hierarchy, Remainder

#: Relative to a field's largest known value, the reduced solver is not trusted beyond this.
_FLOOR = 3e-6

#: Changes of a few times that show no rate.
_NOISE = 30.0

#: The second level need not yet halve the error, so the first change counts this many times.
_AT_FIRST = 2.0

#: A third level is solved for safety if it takes less than the first of these times, in expected
#: seconds. No level is solved that takes more than the second.
_CHEAP, _SLOW = 12.0, 300.0

#: The error at a given h may take as long to estimate as that solve, or else these seconds.
_UNFELT = 5.0

#: A sensor's neighbours lie this share of the way to the vertices of its cell.
_NEARBY = 0.2

#: The most unknowns times steps that the direct solver is given of its own accord: a few minutes.
_DIRECT_WORK = 5e7
_DIRECT_PARTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16)


class Solution(NamedTuple):
    """Observations with their estimated errors, and the level that they come from.

    Attributes
    ----------
    errors
        Infinite where there is no ground for an estimate.
    limit
        What kept the errors from being made smaller, if it was memory or size.
    balance
        Of the level that the observations come from.
    doubt
        What the balance of the finest level says against the result, if anything.
    """

    observations: Floats
    errors: Floats
    h: float
    solver: str
    limit: ResolutionLimit | None = None
    balance: Balance | None = None
    doubt: str | None = None


def solve(
    model: Model,
    theta: Floats,
    design: Design,
    tolerances: Callable[[Floats], Floats],
    h: float | None,
    solver: str,
) -> Solution:
    """Solve at `h`, or else finely enough for the `tolerances` of the observations.

    The error at a given h is the distance from the converged solution, plus the error of that.
    """
    if h is None and (solver == "reduced" or not model.specimen.is_linear):
        return _Readings(model, theta, design, tolerances).converge()
    audit = partial(model.diagnostics.audit, theta, design, solver=solver)
    observations, balance = (None, None) if h is None else audit(h)

    def enough(values: Floats) -> Floats:
        """To measure an error, it is enough to be well within it."""
        error = 0.0 if observations is None else np.abs(observations - values)
        return np.maximum(tolerances(values), error) / 4

    try:
        budget = max(model.cost(design, h, solver).seconds, _UNFELT) if h else np.inf
        best = _Readings(model, theta, design, enough, budget).converge()
    except (SolverError, ResolutionLimit) as failure:  # What was asked for stands without it.
        h = h or model.coarsest / _DIRECT_PARTS[3]
        if observations is None:
            observations, balance = audit(h)
        limit = ResolutionLimit(f"The estimate needs the reduced solver, and {failure}")
        return Solution(observations, np.full(len(observations), np.inf), h, solver, limit, balance)
    if h is None or observations is None:
        h = _choose_h(model, theta, design, best, tolerances(best.observations))
        observations, balance = audit(h)
    errors = np.abs(observations - best.observations) + best.errors
    return Solution(observations, errors, h, solver, None, balance, best.doubt)


class _Readings(Hierarchy):
    """The observations of one theta on the model's levels, each of which halves the error.

    Beyond the first two, levels may take `budget` expected seconds in all.
    """

    def __init__(
        self,
        model: Model,
        theta: Floats,
        design: Design,
        tolerances: Callable[[Floats], Floats],
        budget: float = np.inf,
    ) -> None:
        values = {**design.settings, **dict(zip(model.parameters, theta, strict=True))}
        super().__init__(
            len(model.ladder), DeclaredRates(order=_order(model, values), halves_error=True)
        )
        neighbours, count = list(_neighbours(model, design, values)), len(design.sensors)
        self._pairs = [(owner, count + index) for index, (owner, _) in enumerate(neighbours)]
        design = replace(design, sensors=(*design.sensors, *(one for _, one in neighbours)))
        self._model, self._theta, self._design, self._tolerances = model, theta, design, tolerances
        self._layout = layout = model.layout(design)
        self._is_asked = np.ones(layout.size, bool)
        for _, neighbour in self._pairs:
            self._is_asked[layout.channels[neighbour].span] = False
        self._is_singular = np.zeros(layout.size, bool)
        for channel in layout.channels:
            self._is_singular[channel.span] = model.body.is_singular(channel.instrument, values)
        self._levels, self._balances = list[Floats](), list[Balance]()
        self._budget = budget
        self._limit: ResolutionLimit | None = None

    def converge(self) -> Solution:
        """Return the level that meets the tolerances, or else the last that can be solved."""
        errors = np.where(self._is_singular, np.inf, self.refine().bound + self._floors)
        h, balance = self._model.ladder[self.depth - 1], self._balances[-1]
        doubt = balance.cause if balance.doubt > NOTICEABLE else None
        asked = self._levels[-1][self._is_asked], errors[self._is_asked]
        return Solution(*asked, h, EXACT, self._limit, balance, doubt)

    def solve(self, level: int) -> None:
        """Solve a level, and check its balance."""
        design, h = self._design, self._model.ladder[level]
        try:
            observations, balance = self._model.diagnostics.audit(self._theta, design, h, EXACT)
        except ResolutionLimit as limit:
            self._limit = limit
            raise
        self._levels.append(observations)
        self._balances.append(balance)
        self._scales = _scales(self._layout, observations, balance.hottest)
        self._floors = _FLOOR * self._scales

    def judge(self) -> Remainder:
        """Bound each observation's error beyond the reduced solver's."""
        units, doubt = np.maximum(self._floors, 1e-100), self._balances[-1].doubt
        steps = np.abs(np.diff(self._levels[-3:], axis=0)) * ~self._is_singular / units
        changes = self.law.bound(steps, _NOISE) * units
        if self.depth == 2:
            # No earlier step shows that one is small by chance, but the other readings do.
            shares = _scales(self._layout, changes, 0.0) / np.maximum(self._scales, 1e-100)
            changes = _AT_FIRST * np.maximum(changes, shares * np.abs(self._levels[-1]))
        # An error changes its sign over time, and two levels may agree just then.
        for channel in self._layout.channels:
            own = channel.of(changes)
            padded = np.pad(own, ((0, 0), (1, 1)))
            own[:] = np.max([padded[:, :-2], own, padded[:, 2:]], axis=0)
            if isinstance(channel, Film):  # So it does from pixel to pixel, at no known distance.
                by_component = own.reshape(len(channel.pixels.components), -1, own.shape[1])
                by_component[:] = by_component.max(axis=1, keepdims=True)
        for pair in self._pairs:
            own, nearby = (self._layout.channels[index].of(changes) for index in pair)
            np.maximum(own, nearby, out=own)
        # The levels' differences do not show what all of them miss, and the balance does.
        missed = self._scales * doubt if doubt < HOPELESS else np.inf
        return Remainder(0.0, np.maximum(changes, missed - self._floors))

    def is_enough(self, remainder: Remainder) -> bool:
        """Tell whether the tolerances are met, or a further level is too slow or of no help."""
        asked, floors = self._is_asked, self._floors[self._is_asked]
        allowed = np.maximum(self._tolerances(self._levels[-1][asked]) - floors, 2 * floors)
        is_met = np.all(self._is_singular[asked] | (remainder.bound[asked] <= allowed))
        doubts = [balance.doubt for balance in self._balances]
        is_stuck = self.depth > 2 and doubts[-1] > NOTICEABLE and doubts[-1] >= doubts[-3] / 2
        if is_stuck or (is_met and self.depth > 2) or self.depth == self.count:
            return True
        levels = self._model.ladder[: self.depth + 1]
        seconds = [self._model.cost(self._design, h, EXACT).seconds for h in levels]
        return seconds[-1] > (_CHEAP if is_met else _SLOW) or sum(seconds) > self._budget


def _order(model: Model, values: Values) -> float | None:
    """Return the order beyond which a fall of the error is taken for luck, if there is one.

    A front's error swings with its place in a cell, most of all if the melting range is narrow.
    """
    if not (specimen := model.specimen).melts:
        return None if is_smooth(specimen) else 2
    for material in specimen.materials:
        if law := material.laws.melting:
            capacity = material.capacity({**values, TEMPERATURE: law.solidus(values)})
            if law.width(values) * capacity < BLUR * law.heat(values):
                return 1
    return 1.5


def _neighbours(model: Model, design: Design, values: Values) -> Iterator[tuple[int, Sensor]]:
    """Yield copies of each sensor at other points of its cell, with its number. Only in 3-D.

    There the levels keep their cells and raise the degree. The error then changes its sign within
    a cell, so that at one point even three levels may agree by chance.
    """
    if model.shape.dim < 3:
        return
    mesh = model.diagnostics.mesh(design, model.ladder[0])
    sensors = design.sensors
    if morphing := model.body.morphing:
        row = {name: float(values[name]) for name in morphing.names}
        mesh, sensors = morphing.follow(mesh)(row), tuple(morphing.sensor(x, row) for x in sensors)
    for number, sensor in enumerate(sensors):
        if sensor.position and not KINDS[sensor.kind].is_derivative:
            point = mesh.locate(np.array([float(x(values)) for x in sensor.location]))[2]
            _, cells, places, _ = find_cells(mesh, np.array([point]), 1e-9 * mesh.size).best()
            for cell, place in zip(cells, places, strict=True):
                nearby = (1 - _NEARBY) * place + _NEARBY * (0.8 * np.eye(4) + 0.05)
                for position in basis(mesh.degree, nearby) @ mesh.points[mesh.cells[cell]]:
                    same = {key.name: getattr(sensor, key.name) for key in fields(sensor)}
                    yield number, replace(Auxiliary(**same), position=tuple(position), shift=())


def _scales(layout: Layout, observations: Floats, hottest: float) -> Floats:
    """Return, for each observation, the largest known value of its field."""
    kinds, scales = np.array(layout.kinds()), np.zeros_like(observations)
    for kind in {one.instrument.kind for one in layout.channels}:
        own = kinds == kind
        scales[own] = np.abs(observations[own]).max(initial=hottest * KINDS[kind].is_absolute)
    return scales


def _choose_h(
    model: Model, theta: Floats, design: Design, best: Solution, allowed: Floats
) -> float:
    """Return the h that the direct solver needs, found by the reduced one on the same steps."""
    for parts, following in pairwise(_DIRECT_PARTS):
        h, finer = model.coarsest / parts, model.coarsest / following
        errors = np.abs(model.observe(theta, design, h)[0] - best.observations) + best.errors
        work = model.dofs(finer) * model.steps(design, h) * (following / parts) ** 2
        if np.all((errors <= allowed) | np.isinf(errors)) or work > _DIRECT_WORK:
            break
    return h
