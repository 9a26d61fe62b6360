"""What an experiment cannot tell apart, from its expected posterior covariance."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import Array
from oed.information.setup import set_up
from oed.information.shrinkage import PRIOR_REPLICATES, OfTheta, Preposterior, Shrinkage
from oed.parallel import Team
from oed.problem.definition import Problem
from oed.problem.derived import Quantity, evaluate
from oed.problem.process import process_columns
from oed.run import Progress
from oed.settings import parse_options

#: A combination with less than this share of the prior's largest variance is none.
_FIXED = 1e-9

#: A parameter is taken by its logarithm if that has at most this share of its skewness.
_STRAIGHTER = 0.5

#: Parameters that lower a variance by this share of what the best one does are as good.
_AS_GOOD = 0.9


class Direction(NamedTuple):
    """A combination of standardized parameters, with the share of its deviation that is left."""

    weights: list[float]
    ratio: float
    error: float


class Explanation(NamedTuple):
    """The rows of `shrinkage`; the directions, best first; and which columns enter by logs."""

    rows: list[Shrinkage]
    directions: list[Direction]
    is_log: list[bool]


def explain(
    problem: Problem,
    design: Any,
    columns: Sequence[int],
    *,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Explanation:
    """Return what `design` will teach of each quantity, and of combinations of these `columns`.

    The directions are the generalized eigenvectors of the expected posterior covariance and the
    prior's (Spantini and others, 2015). Each one's ratio is then sampled like any other deviation.
    """
    with Team(comm) as team:
        simulated = _simulate(problem, design, team, progress, options)
        rows = simulated.shrinkage()
        if not columns:
            return Explanation(rows, [], [])
        values, weights = simulated.prior_sample(lambda theta: theta[..., columns])
        is_log = np.all(values > 0, axis=0)
        straightened = _skewness(np.log(values.clip(1e-300)), weights)
        is_log &= straightened < _STRAIGHTER * _skewness(values, weights) - 0.01

        def scaled(own: Array) -> Array:
            return np.where(is_log, np.log(own.clip(1e-300)), own)

        def combined(matrix: Array) -> OfTheta:
            return lambda theta: scaled(theta[..., columns]) / sd @ matrix

        offsets = scaled(values) - weights @ scaled(values)
        offsets /= (sd := np.sqrt(weights @ offsets**2).clip(1e-300))
        variances, axes = np.linalg.eigh(offsets.T * weights @ offsets)
        kept = variances > _FIXED * variances[-1]
        whitening = axes[:, kept] / np.sqrt(variances[kept])
        after = simulated.covariance(combined(whitening), int(kept.sum()))
        vectors = whitening @ np.linalg.eigh(after)[1]
        largest = vectors[abs(vectors).argmax(axis=0), range(len(after))]
        vectors *= np.sign(largest) / np.linalg.norm(vectors, axis=0)
        spreads = simulated.shrinkage(combined(vectors))
    squares = np.split(weights[:, None] * (offsets @ vectors) ** 2, PRIOR_REPLICATES)
    doubts = [simulated.run.interval(x) / x.mean() / 2 for x in np.sum(squares, axis=1).T]
    directions = []
    for vector, one, doubt in zip(vectors.T.tolist(), spreads, doubts, strict=True):
        ratio = min(one.posterior_sd / one.prior_sd, 1.0)
        directions.append(Direction(vector, ratio, one.error / one.prior_sd + doubt * ratio))
    return Explanation(rows, sorted(directions, key=lambda one: one.ratio), is_log.tolist())


def find_confounders(
    problem: Problem,
    design: Any,
    quantity: Quantity,
    columns: Sequence[int],
    *,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> tuple[list[int], Shrinkage | None]:
    """Return those `columns` that stay most correlated with `quantity`, the worst first.

    Also return its shrinkage if that one were known beforehand, unless the prior has a process.
    """
    if not columns:
        return [], None
    with Team(comm) as team:
        simulated = _simulate(problem, design, team, progress, options)
        wanted = [quantity, *columns]
        after = simulated.covariance(partial(evaluate, problem.derived, wanted), len(wanted))
        gains = after[0, 1:] ** 2 / np.diag(after)[1:].clip(1e-300)
        order = [columns[k] for k in np.argsort(-gains) if gains[k] >= _AS_GOOD * gains.max()]
        if not order or process_columns(problem.parameters.blocks).any():
            return order, None
        settings = parse_options(options | {"interest": order[:1]})
        known = Preposterior(set_up(problem, design, settings, team, progress), [quantity])
        return order, known.shrinkage()[0]


def _simulate(
    problem: Problem, design: Any, team: Team, progress: Progress | None, options: dict[str, Any]
) -> Preposterior:
    return Preposterior(set_up(problem, design, parse_options(options), team, progress))


def _skewness(values: Array, weights: Array) -> Array:
    offsets = values - weights @ values
    return abs(weights @ (offsets / np.sqrt(weights @ offsets**2).clip(1e-300)) ** 3)
