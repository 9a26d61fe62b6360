"""Growing an interpolant until it passes its check, or giving it up."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from oed.response.forward import Forward
from oed.response.interpolant import Degrees, Interpolant
from oed.response.survey import Survey
from oed.run import Cost

#: Shares of the tolerance: what the interpolant aims at, and what is still better than none.
_AIM, _ACCEPTED = 0.04, 0.25

#: The check is a sample, and the errors of a polynomial are concentrated at the edges.
_SAFETY = 2.0

_MAX_TERMS = 6000


def term_work(width: int) -> float:
    """Return the work of one term of the interpolant at one point."""
    return 0.5 + width / 8


def fit_surrogate(
    forward: Forward, survey: Survey, start: Sequence[Degrees] = ()
) -> tuple[Interpolant, float] | None:
    """Return an interpolant and a bound on its effect on the EIG, or None. Collective.

    The survey decides only when to stop: no coefficient is fitted to it. A kink or a jump
    shows as an error that falls too slowly to reach the aim with an affordable number of terms.

    Parameters
    ----------
    start : sequence of degrees
        Terms that served a similar model, to be added at once.
    """
    run, prior = forward.experiment.run, forward.experiment.prior
    # Beyond this, the polynomial would cost more per point than a cheap model plausibly does.
    cheap_terms = 400 * max(prior.dimension, 3) / term_work(forward.width)
    max_terms = _MAX_TERMS if forward.expensive else int(min(cheap_terms, _MAX_TERMS))
    patience = (40 if forward.expensive else 24) * prior.dimension
    interpolant = Interpolant(prior, np.sqrt(survey.weights @ survey.metric))
    history: list[tuple[int, float]] = []
    error = math.inf

    # The constant and the linear terms come together, so that no rank waits for a single solve.
    linear = np.eye(prior.dimension + 1, prior.dimension, -1, int)
    terms = list(start) or list(map(tuple, linear.tolist()))
    while terms and not run.limit_passed_by(Cost(forward.work * len(terms), len(terms))):
        interpolant.add(terms, forward.solve(interpolant.nodes(terms)))
        size = len(interpolant.coefficients)
        error = survey.effect(_SAFETY * survey.norm(interpolant(survey.x) - survey.signals))
        history.append((size, error))
        if error <= _AIM * run.aim:
            break
        if size > patience and _terms_needed(history, _ACCEPTED * run.aim) > 4 * max_terms:
            break
        count = max(prior.dimension, size // 3)
        terms = interpolant.propose(min(count + count % 2, max(max_terms - size, 0)))
    return (interpolant, error) if error <= _ACCEPTED * run.aim else None


def _terms_needed(history: list[tuple[int, float]], goal: float) -> float:
    """Extend the decay of the error, since a third of the present size, down to `goal`."""
    size, error = history[-1][0], min(error for _, error in history)
    earlier = [step for step in history if step[0] <= size / 3]
    if not earlier:
        return size
    rate = math.log(min(error for _, error in earlier) / error) / math.log(size / earlier[-1][0])
    if rate < 0.1:
        return math.inf
    return size * math.exp(min(math.log(error / goal) / rate, 100))
