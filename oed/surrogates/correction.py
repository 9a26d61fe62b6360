"""A finer level as a correction of the coarser ones, for the price of a few solves.

The polynomials telescope. The coarsest carries the model's shape, and has the full check. Each step
to a finer level is small, and mostly a multiple of the steps before it, since discretization errors
go by powers of h. So the step is predicted, its remainder is interpolated, and a few points measure
what is still missing. The bounds of all levels add up.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from oed.arrays import Array
from oed.forward.model import ForwardModel
from oed.surrogates.growth import Growth
from oed.surrogates.interpolant import Interpolant
from oed.surrogates.piecewise.layout import Corrected, Piecewise
from oed.surrogates.piecewise.regression import fit
from oed.surrogates.surrogate import Expansion, Surrogate
from oed.validation.effect import Effect, bound_effect
from oed.validation.points import ValidationSet
from oed.validation.sampling import Sample

#: The share of the tolerance that all levels may take, and the part of what is left that one aims
#: at. A level that cannot keep within the second figure is built as if it were the first.
_ALL_LEVELS, _AIM, _ACCEPTED = 0.4, 1 / 3, 0.6

#: The same three for a piecewise fit, and the degree of its steps. They are fitted to the first of
#: these counts of points, and from the second on need only be accepted.
_ALL_ROUGH_LEVELS, _ROUGH_AIM, _ROUGH_ACCEPTED, _ROUGH_DEGREE = 0.7, 0.5, 0.8, 4
_FIRST_FITTED, _ENOUGH_FITTED = 32, 128

#: A piecewise fit to fewer points than this is as cheap to make anew.
_WORTH_CORRECTING = 600

#: Fewer points than this tell too little about the size of an error.
_FEWEST_CHECKS = 8

#: Earlier steps that predict the next: one for each of the two leading powers of h.
_PREDICTORS = 2


def correct(
    model: ForwardModel, coarse: ValidationSet, last: Surrogate
) -> tuple[ValidationSet, Surrogate] | None:
    """Return the validation set and the polynomial of `model`, if a correction serves. Collective.

    `coarse` and `last` are those of the level before. The model must have declared its cost.
    """
    gamma, levels = model.experiment.gamma, (*last.coarser, last)
    if not (gamma and model.expensive):
        return None
    if not isinstance(last.function, Interpolant):
        return _correct_rough(model, coarse, last)
    polynomials = [level.function for level in levels if isinstance(level.function, Interpolant)]
    left = _ALL_LEVELS * model.run.aim - last.effect.bound
    # As in multilevel Monte Carlo, the counts fall with the root of the cost.
    count = max(round(len(coarse.x) * 2 ** (-gamma * len(levels) / 2)), _FEWEST_CHECKS)
    true = ValidationSet(model, coarse.proposal, min(count, len(coarse.x)))
    x, step = true.x, true.signals - coarse.signals[: len(true.x)]
    predicted, unknowns = _predict(polynomials, Sample(x, true.weights, step), coarse.scale)

    def target(nodes: Array) -> Array:
        fine, before = (one.solve(nodes, forgiving=True).signals for one in (model, coarse.model))
        return last.function(nodes) + fine - before

    # Only the step is fitted and checked: the errors of the level before are already counted.
    check = Sample(x, true.weights, last.function(x) + step)
    validation = _inferred(coarse, true, predicted, polynomials[-1])
    # The prediction was fitted to these very points.
    optimism = math.sqrt(step.size / max(step.size - unknowns, 1))
    goal = _AIM * left / optimism
    best: tuple[Interpolant, Effect] | None = None
    if len(levels) > 1:
        best = predicted, bound_effect(predicted, check, validation, goal, math.inf)
    if best is None or best[1].bound > goal:
        best = Growth(validation, predicted, [], target).run(check, goal)
    if best is None or (bound := optimism * best[1].bound) > _ACCEPTED * left:
        return None
    effect = last.effect._replace(bound=last.effect.bound + bound)
    surrogate = Surrogate(best[0], effect, len(x), last.unseen, levels)
    return _inferred(coarse, true, best[0], polynomials[-1]), surrogate


def _correct_rough(
    model: ForwardModel, coarse: ValidationSet, last: Surrogate
) -> tuple[ValidationSet, Surrogate] | None:
    """Correct a piecewise fit by one polynomial, by least squares.

    The step has the model's kinks, but is so small that they hardly matter. Each round checks the
    fit on as many new points as it was made from.
    """
    base = last.function
    if not isinstance(base, Piecewise | Corrected) or base.n_points < _WORTH_CORRECTING:
        return None
    left = _ALL_ROUGH_LEVELS * model.run.aim - last.effect.bound
    true, known = (
        ValidationSet(one, coarse.proposal, _FIRST_FITTED) for one in (model, coarse.model)
    )
    while 4 * len(true.x) <= base.n_points and model.affords(2 * len(true.x)):
        count, steps = len(true.x), (true.signals - known.signals) * coarse.scale
        step = fit(true.x, steps, _ROUGH_DEGREE).polynomial
        step = step._replace(coefficients=step.coefficients / np.maximum(coarse.scale, 1e-300))
        function = Corrected(base, step)
        true, known = (ValidationSet(x.model, x.proposal, 2 * count, x) for x in (true, known))
        x, weights = true.x[count:], true.weights[count:] / true.weights[count:].sum()
        check = Sample(x, weights, last.function(x) + (true.signals - known.signals)[count:])
        own = bound_effect(function, check, coarse, _AIM * left, math.inf, is_least_squares=True)
        is_cheap = not last.coarser and 2 * count < _ENOUGH_FITTED
        if own.bound <= left * (_ROUGH_AIM if is_cheap else _ROUGH_ACCEPTED):
            effect = last.effect._replace(bound=last.effect.bound + own.bound)
            surrogate = Surrogate(function, effect, count, last.unseen, (*last.coarser, last))
            return _inferred(coarse, true, function, last.function), surrogate
        if own.floor > left:
            break
    return None


def _predict(
    polynomials: Sequence[Interpolant], step: Sample, scale: Array
) -> tuple[Interpolant, int]:
    """Return the last polynomial plus a likely step, and how many numbers that took from `step`.

    The step is a constant and a combination of earlier steps, by least squares.
    """
    last = polynomials[-1]
    if len(polynomials) == 1:
        return last, 0
    recent = np.zeros((len(polynomials[-_PREDICTORS - 1 :]), *last.coefficients.shape))
    for padded, polynomial in zip(recent, polynomials[-_PREDICTORS - 1 :], strict=True):
        padded[: len(polynomial.coefficients)] = polynomial.coefficients
    earlier = np.diff(recent, axis=0)
    values = np.array([*(last(step.x, one) for one in earlier), step.signals])
    means = step.weights @ values
    rows = (values - means[:, None]) * scale * np.sqrt(step.weights)[:, None]
    *columns, target = rows.reshape(len(rows), -1)
    factors = np.linalg.lstsq(np.transpose(columns), target, rcond=1e-6)[0]
    coefficients = last.coefficients + np.tensordot(factors, earlier, 1)
    coefficients[0] += means[-1] - factors @ means[:-1]
    return last.with_coefficients(coefficients), len(factors) + len(scale)


def _inferred(
    coarse: ValidationSet, true: ValidationSet, fine: Expansion, before: Expansion
) -> ValidationSet:
    """Return the coarse level's points with the fine level's signals: true ones where known.

    Spreads and distances between levels need more points than were solved.
    """
    signals = coarse.signals + fine(coarse.x) - before(coarse.x)
    signals[: len(true.x)] = true.signals[: len(signals)]
    return true.extended(coarse, signals)
