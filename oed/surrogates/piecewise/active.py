"""Fitting a piecewise polynomial to a rough model, with few evaluations.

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
from oed.run import Cost
from oed.sampling.points import root_key
from oed.surrogates.piecewise.layout import Piecewise
from oed.surrogates.piecewise.partition import Cell, Partitioner
from oed.surrogates.piecewise.regression import MAX_DEGREE, fit
from oed.validation.effect import Effect, bound_effect, second_order_effect
from oed.validation.points import ValidationSet
from oed.validation.sampling import Sample, draw, solve_sample, unseen_share

#: With more coordinates, the points that we can afford are too sparse to place a boundary.
MAX_DIMENSION = 12

#: New points are chosen among this many; fewer where neighbours are slow to find.
_CANDIDATES, _FEWER_CANDIDATES, _LOW_DIMENSION = 2**17, 2**15, 4

#: A quarter of the candidates has normal scores this much wider than the prior's.
_TAIL_SCALE = 1.8

#: Points of the first round, for an expensive model and a cheap one, and their growth.
_FIRST_ROUND, _FIRST_CHEAP_ROUND, _GROWTH = 256, 2048, 1.4

#: A cell may stay whole if its errors move the EIG by this share of the aim.
_CELL_SHARE = 0.03

#: Up to this many outputs are fitted as they are: each may have a threshold of its own.
_FEW_OUTPUTS = 16

#: Directions in which the signal moves less than this, in noise deviations, are not fitted.
_STILL = 1e-4

#: The work of a round, for each point that is known.
_FITTING_WORK = 100_000


class Round(NamedTuple):
    """A fit, its check on `checked` new points, and what all points so far could have missed."""

    surrogate: Piecewise
    effect: Effect
    checked: int
    evaluations: int
    unseen: float


def fit_rounds(validation: ValidationSet, known: Sample, aim: float) -> Iterator[Round]:
    """Yield ever better fits, while the limits allow. Collective.

    Parameters
    ----------
    known : Sample
        True signals to begin with, whatever their weights.
    aim : float
        The effect on the EIG, in nats, below which there is nothing more to gain.
    """
    from scipy import spatial  # Slow to import, and smooth models never get here.

    model, run, prior = validation.model, validation.model.run, validation.model.prior
    ones = np.ones((1, prior.dimension))
    proposal = Proposal(prior, Components(np.array([0.25]), 0 * ones, _TAIL_SCALE * ones))
    is_fine = prior.dimension <= _LOW_DIMENSION and model.expensive
    # Uniform coordinates end at 1, and Gaussian ones are mostly within 2.
    units = np.where(prior.gaussian, 2.0, 1.0)
    root: Cell | None = None
    frame: FittedComponents | None = None
    count = _FIRST_ROUND if model.expensive else _FIRST_CHEAP_ROUND
    spread = float(len(validation.x))

    # A round may take a quarter of what the limits leave.
    while not run.limit_passed_by(
        Cost(4 * (model.work * count + _FITTING_WORK * len(known.x)), 4 * count)
    ):
        label = f"candidates {len(known.x)}"
        pool = _CANDIDATES if is_fine else _FEWER_CANDIDATES
        candidates, weights = draw(proposal, pool, run.settings.seed, label)
        nearest = spatial.KDTree(known.x / units).query(candidates / units)[1]
        masses = np.bincount(nearest, weights, len(known.x))
        if frame is None or not frame.holds(known.signals):
            frame, root = FittedComponents(known.signals, validation.scale), None
        root, loss = _grow(validation, Sample(known.x, masses, frame(known.signals)), root, aim)
        surrogate = Piecewise(root, frame.offset, frame.inverse, len(known.x))
        if run.team.rank == 0:
            run.charge(_FITTING_WORK * len(known.x))

        density = _doubt(weights, loss[nearest], surrogate.margins(candidates))
        random = np.random.default_rng(root_key(run.settings.seed, label))
        chosen, chances = _choose(density, count, random)
        fresh = solve_sample(model, candidates[chosen], weights[chosen] / chances).working
        effect = bound_effect(surrogate, fresh, validation, aim, math.inf, is_least_squares=True)
        known, spread = Sample.join([known, fresh]), spread + count / 3
        yield Round(surrogate, effect, len(fresh.x), len(known.x), unseen_share(proposal, spread))
        count = int(count * _GROWTH)


def fit_once(validation: ValidationSet, count: int, cuts: bool) -> tuple[Piecewise, Effect]:
    """Fit the validation points and `count` more, by one polynomial unless it `cuts`. Collective.

    Its effect is a guess from each point's error when that is left out, and no bound.
    """
    model, known = validation.model, validation.sample
    if count:
        x, weights = draw(validation.proposal, count, model.run.settings.seed, "whole")
        known = Sample.join([known, solve_sample(model, x, weights).working])
    frame = FittedComponents(known.signals, validation.scale)
    sample = Sample(known.x, known.weights / known.weights.sum(), frame(known.signals))
    if cuts:
        root, loss = _grow(validation, sample, None, model.run.aim)
    else:
        polynomial, squares = fit(sample.x, sample.signals, MAX_DEGREE)
        root, loss = Cell(polynomial), second_order_effect(validation, np.sqrt(squares))
    floor = float(sample.weights @ loss)
    function = Piecewise(root, frame.offset, frame.inverse, len(known.x))
    return function, Effect(math.inf, floor, math.sqrt(2 * floor), 0.0)


class FittedComponents:
    """The components that are fitted: in noise deviations, and only those that move."""

    def __init__(self, signals: Array, scale: Array) -> None:
        self.offset, self._scale = np.median(signals, axis=0), scale
        scaled = (signals - self.offset) * scale
        moves = abs(scaled).max(axis=0) >= min(_STILL, abs(scaled).max())
        if moves.sum() <= _FEW_OUTPUTS:
            self._directions = np.equal.outer(np.flatnonzero(moves), np.arange(len(moves))) * 1.0
        else:
            _, lengths, directions = np.linalg.svd(scaled, full_matrices=False)
            self._directions = directions[: max(np.sum(lengths > _STILL * len(scaled) ** 0.5), 1)]
        self.inverse = self._directions / np.maximum(scale, 1e-300)

    def __call__(self, signals: Array) -> Array:
        return (signals - self.offset) * self._scale @ self._directions.T

    def holds(self, signals: Array) -> bool:
        """Whether `signals` still lie in these directions."""
        outside = (signals - self.offset - self(signals) @ self.inverse) * self._scale
        return bool(np.square(outside).sum(axis=1).mean() < (10 * _STILL) ** 2)


def _grow(
    validation: ValidationSet, sample: Sample, earlier: Cell | None, aim: float
) -> tuple[Cell, Array]:
    """Return the cells, and each point's loss when it is left out."""

    def suffices(rows: Array, squares: Array) -> bool:
        loss = sample.weights[rows] @ second_order_effect(validation, np.sqrt(squares))
        return bool(loss < _CELL_SHARE * aim)

    model = validation.model
    partitioner = Partitioner(
        sample.x, sample.signals, model.prior.breaks, suffices, model.expensive
    )
    root, squares = partitioner.grow(earlier)
    return root, second_order_effect(validation, np.sqrt(squares))


def _doubt(weights: Array, loss: Array, margins: Array) -> Array:
    """Return a density on the candidates: everywhere, near known errors, and along boundaries."""
    parts = [np.ones(len(weights)), weights * np.sqrt(loss + 1e-30)]
    if np.isfinite(margins).any():
        # How far a boundary is off is unknown, so each tenfold wider band gets as many points.
        order = np.argsort(margins)
        closer = np.empty(len(order))
        closer[order] = np.cumsum(weights[order])
        parts.append(weights / (closer + 16 / len(weights)))
    return np.mean([part / part.sum() for part in parts], axis=0)


def _choose(density: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return about `count` distinct candidates in a random order, and the chance of each."""
    chances = np.minimum(count * density, 1)
    # Steps through the candidates in their own order would fall in with the Sobol' digits.
    order = random.permutation(len(chances))
    passed = np.floor(np.cumsum(chances[order]) + random.random())
    chosen = order[np.flatnonzero(np.diff(passed, prepend=0))]
    return chosen, chances[chosen]
