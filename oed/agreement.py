"""Check that every rank was given the same problem, before they share out its work."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.parallel import Team
from oed.parallel.fingerprint import full_fingerprint
from oed.parallel.team import disagreement
from oed.problem.definition import Problem, family_of, levels_of
from oed.settings import Settings

_GOLDEN = (5**0.5 - 1) / 2
_PRIOR_POINTS = 8

#: Two ranks' outputs agree if they differ by no more than this share of their size, which allows
#: for single precision, or by this many times what one rank's differ by when it is asked twice.
_ROUNDING, _REPEATS = 1e-6, 100.0


def require_one_problem(
    team: Team, problem: Problem, design: Any, settings: Settings, **others: Any
) -> None:
    """Refuse ranks that differ in any argument. Collective; free on a single rank.

    `others` are further inputs of the call, under the names that the user knows them by.
    Models that hold different state, such as a path or a counter, may still be the same function.
    They are therefore tried, at `design`, in two evaluations on each rank that are not counted.
    """
    if team.agreed or not isinstance(problem, Problem):
        return
    prior = problem.parameters.prior()
    steps = np.arange(1, _PRIOR_POINTS * prior.dimension + 1).reshape(_PRIOR_POINTS, -1)
    theta = prior.theta(prior.sample(steps * _GOLDEN % 1))
    noise = _attempt(problem.noise, design) if callable(problem.noise) else problem.noise
    team.require_same(
        **others,
        design=design,
        options=settings,
        prior=theta,
        noise=[noise, problem.repeats],
        model=[problem.vectorized, problem.expensive, levels_of(problem)],
    )
    digests = team.gather(full_fingerprint(problem.model))
    if None in digests or len(set(digests)) > 1:
        trials = team.on_each(
            lambda: [_attempt(_outputs, problem, design, point) for point in [theta[0]] * 2]
        )
        for rank, trial in enumerate(trials):
            if not _alike(trials[0], trial):
                raise disagreement(rank, "model")


def _outputs(problem: Problem, design: Any, theta: Array) -> Array:
    resolution = [family.coarsest] if (family := family_of(problem)) else []
    point = np.array([theta] if problem.vectorized else theta)
    return np.array(problem.model(point, design, *resolution), float)


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return None for a failure. The run meets it again, and can say more about it."""
    try:
        return function(*arguments)
    except (Exception, SystemExit):
        return None


def _alike(ours: list[Array], theirs: list[Array]) -> bool:
    if any(outputs is None for outputs in (*ours, *theirs)):
        return True
    if len({outputs.shape for outputs in (*ours, *theirs)}) > 1:
        return False
    jitter = np.abs(ours[0] - ours[1]) + np.abs(theirs[0] - theirs[1])
    return not np.any(np.abs(ours[0] - theirs[0]) > _ROUNDING * np.abs(ours[0]) + _REPEATS * jitter)
