"""Fitting a piecewise polynomial to an expensive, rough model, with few evaluations.

Each round draws new points where the present fit is most in doubt, with known probabilities. So
they first give an unbiased check of that fit, and only then help to make the next one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.problem.proposal import Components, Proposal
from oed.response.effect import Effect, bound_effect, losses
from oed.response.partition import Cell, Partitioner
from oed.response.piecewise import Piecewise
from oed.response.sampling import Sample, draw, solve_sample, unseen_share
from oed.response.validation import ValidationSet
from oed.sampling.points import root_key

#: With more coordinates, the points that we can afford are too sparse to place a boundary.
MAX_DIMENSION = 12

#: New points are chosen among this many; fewer where neighbours are slow to find.
_CANDIDATES, _FEWER_CANDIDATES, _LOW_DIMENSION = 2**17, 2**14, 4

#: A quarter of the candidates has normal scores this much wider than the prior's.
_TAIL_SCALE = 1.8

_FIRST_ROUND, _GROWTH = 256, 1.4

#: A cell may stay whole if its errors are worth this share of the aim.
_CELL_SHARE = 0.03

#: Directions in which the signal moves less than this, in noise deviations, are not fitted.
_STILL = 1e-4


class Round(NamedTuple):
    """A fit, its check on `checked` new points, and what all points so far could have missed."""

    surrogate: Piecewise
    effect: Effect
    checked: int
    evaluations: int
    unseen: float


def fit_rounds(validation: ValidationSet, known: list[Sample], aim: float) -> Iterator[Round]:
    """Yield ever better fits, while the limits allow. Collective.

    Parameters
    ----------
    known : list of Sample
        True signals to begin with, whatever their weights.
    aim : float
        The effect on the EIG, in nats, below which there is nothing more to gain.
    """
    from scipy import spatial  # Slow to import, and smooth models never get here.

    model, seed = validation.model, validation.model.run.settings.seed
    prior, dimension = model.prior, model.prior.dimension
    tails = Components(
        np.array([0.25]), np.zeros((1, dimension)), np.full((1, dimension), _TAIL_SCALE)
    )
    proposal = Proposal(prior, tails)
    x, signals = (start := Sample.join(known)).x, start.signals
    pool = _CANDIDATES if dimension <= _LOW_DIMENSION else _FEWER_CANDIDATES
    # Uniform coordinates end at 1, and Gaussian ones are mostly within 2.
    units = np.where(prior.gaussian, 2.0, 1.0)
    root: Cell | None = None
    count, spread = _FIRST_ROUND, float(len(validation.x))

    while model.affords(4 * count):
        label = f"candidates {len(x)}"
        candidates, weights = draw(proposal, pool, seed, label)
        nearest = spatial.KDTree(x / units).query(candidates / units)[1]
        masses = np.bincount(nearest, weights, len(x))
        surrogate, loss = _fit(validation, Sample(x, masses, signals), root, aim)
        root = surrogate.root

        density = _doubt(weights, loss[nearest], surrogate.margins(candidates))
        random = np.random.default_rng(root_key(seed, label))
        chosen, chances = _choose(density, count, random)
        fresh = solve_sample(model, candidates[chosen], weights[chosen] / chances).working
        effect = bound_effect(surrogate, fresh, validation, 0.0, math.inf)
        x, signals = np.vstack([x, fresh.x]), np.vstack([signals, fresh.signals])
        spread += count / 3
        yield Round(surrogate, effect, len(fresh.x), len(x), unseen_share(proposal, spread))
        count = int(count * _GROWTH)


def _fit(
    validation: ValidationSet, sample: Sample, earlier: Cell | None, aim: float
) -> tuple[Piecewise, Array]:
    """Return the fit, and each point's loss when it is left out."""
    offset = np.median(sample.signals, axis=0)
    scaled = (sample.signals - offset) * validation.scale
    _, lengths, directions = np.linalg.svd(scaled, full_matrices=False)
    directions = directions[: max(np.sum(lengths > _STILL * math.sqrt(len(scaled))), 1)]

    def suffices(rows: Array, squares: Array) -> bool:
        loss = sample.weights[rows] @ losses(validation, np.sqrt(squares))
        return bool(loss < _CELL_SHARE * aim)

    breaks = validation.model.prior.breaks
    partitioner = Partitioner(sample.x, scaled @ directions.T, breaks, suffices)
    root = partitioner.grow(earlier)
    surrogate = Piecewise(root, offset, directions / validation.scale, len(scaled))
    return surrogate, losses(validation, np.sqrt(partitioner.squares))


def _doubt(weights: Array, loss: Array, margins: Array) -> Array:
    """Return a density on the candidates: everywhere, near known errors, and along boundaries."""
    parts = [np.ones(len(weights)), weights * np.sqrt(loss + 1e-30)]
    if np.isfinite(margins).any():
        # How far a boundary is off is unknown, so each tenfold wider band gets as many points.
        order = np.argsort(margins)
        closer = np.empty(len(order))
        closer[order] = np.cumsum(weights[order])
        parts.append(weights / (closer + 16 / len(weights)))
    return np.asarray(np.mean([part / part.sum() for part in parts], axis=0))


def _choose(density: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return about `count` distinct candidates in a random order, and the chance of each."""
    chances = np.minimum(count * density, 1)
    passed = np.floor(np.cumsum(chances) + random.random())
    chosen = random.permutation(np.flatnonzero(np.diff(passed, prepend=0)))
    return chosen, chances[chosen]
