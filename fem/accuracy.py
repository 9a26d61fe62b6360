"""One solve with an estimate of its error, refined until that is small enough."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem.balance import HOPELESS, NOTICEABLE, Balance
from fem.design import Design
from fem.errors import SolverError
from fem.model import EXACT, Model
from meshes.simplex import Floats
from oed.errors import ResolutionLimit

#: Relative to a field's largest known value, the reduced solver is not trusted beyond this.
_FLOOR = 3e-6

#: A change that is less than the one before by more than this may be a cancellation.
_FASTEST = 16.0

#: The second level need not yet halve the error, so the first change counts this many times.
_AT_FIRST = 2.0

#: A third level is solved for safety if it takes less than the first of these times, in expected
#: seconds. No level is solved that takes more than the second.
_CHEAP, _DEAR = 3.0, 300.0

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
        return _converge(model, theta, design, tolerances)
    observations, balance = (None, None) if h is None else model.audit(theta, design, h, solver)

    def enough(values: Floats) -> Floats:
        """To measure an error, it is enough to be well within it."""
        error = 0.0 if observations is None else np.abs(observations - values)
        return np.maximum(tolerances(values), error) / 4

    try:
        best = _converge(model, theta, design, enough)
    except (SolverError, ResolutionLimit) as failure:  # What was asked for stands without it.
        h = h or model.coarsest / _DIRECT_PARTS[3]
        if observations is None:
            observations, balance = model.audit(theta, design, h, solver)
        limit = ResolutionLimit(f"The estimate needs the reduced solver, and {failure}")
        return Solution(observations, np.full(len(observations), np.inf), h, solver, limit, balance)
    if h is None or observations is None:
        h = _choose_h(model, theta, design, best, tolerances(best.observations))
        observations, balance = model.audit(theta, design, h, solver)
    errors = np.abs(observations - best.observations) + best.errors
    return Solution(observations, errors, h, solver, None, balance, best.doubt)


def _converge(
    model: Model, theta: Floats, design: Design, tolerances: Callable[[Floats], Floats]
) -> Solution:
    values = {**design.settings, **dict(zip(model.parameters, theta, strict=True))}
    is_singular = [model.body.is_singular(sensor, values) for sensor in design.sensors]
    is_hopeless = np.repeat(is_singular, len(design.times))
    levels, doubts = list[Floats](), list[float]()
    solution, is_met = None, False
    for h in model.ladder:
        seconds = model.cost(design, h, EXACT).seconds
        is_done = is_met and (len(levels) > 2 or seconds > _CHEAP)
        if is_done or (len(levels) > 1 and seconds > _DEAR):
            break
        try:
            observations, balance = model.audit(theta, design, h, EXACT)
        except ResolutionLimit as limit:
            if solution is None:
                raise
            return solution._replace(limit=limit)
        levels.append(observations)
        floors = _floors(design, levels[-1], balance.hottest)
        # The levels' differences do not show what all of them miss, and the balance does.
        missed = floors / _FLOOR * balance.doubt if balance.doubt < HOPELESS else np.inf
        changes = np.maximum(_changes(levels, len(design.sensors)), missed - floors)
        allowed = np.maximum(tolerances(levels[-1]) - floors, 2 * floors)
        is_met = bool(np.all(is_hopeless | (changes <= allowed)))
        errors = np.where(is_hopeless, np.inf, changes + floors)
        doubt = balance.cause if balance.doubt > NOTICEABLE else None
        solution = Solution(levels[-1], errors, h, EXACT, None, balance, doubt)
        doubts.append(balance.doubt)
        if doubt and len(doubts) > 2 and doubts[-1] >= doubts[-3] / 2:  # Refining does not help.
            break
    assert solution is not None
    return solution


def _changes(levels: list[Floats], sensors: int) -> Floats:
    """Bound what is still to come by the last change, as each level at least halves the error."""
    if len(levels) < 2:
        return np.full(len(levels[0]), np.inf)
    *earlier, latest = np.abs(np.diff(levels[-3:], axis=0))
    changes = np.maximum(latest, earlier[0] / _FASTEST) if earlier else _AT_FIRST * latest
    # An error changes its sign over time, and two levels may agree just then.
    padded = np.pad(changes.reshape(sensors, -1), ((0, 0), (1, 1)))
    return np.max([padded[:, :-2], padded[:, 1:-1], padded[:, 2:]], axis=0).ravel()


def _floors(design: Design, observations: Floats, hottest: float) -> Floats:
    kinds = np.array(design.kinds)
    floors = np.zeros_like(observations)
    for kind in {sensor.kind for sensor in design.sensors}:
        floors[kinds == kind] = _FLOOR * np.abs(observations[kinds == kind]).max(
            initial=hottest * (kind == "temperature")
        )
    return floors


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
