"""Following up the points at which an interpolant errs far more than a smooth model would let it.

A probe of the prior's extremes may land in another regime, whose share is then measured. A check
point that touches the foot of a narrow peak shows a tiny error there, and the mean of the errors
says nothing of the peak. So the error is climbed, and that point counts for what is on top.
"""

from __future__ import annotations

import math

import numpy as np

from oed.arrays import Array
from oed.surrogates.interpolant import Interpolant
from oed.validation.effect import Effect, distances, second_order_effect, upper_mean
from oed.validation.points import ValidationSet
from oed.validation.regimes.extremes import track
from oed.validation.regimes.search import RegimeSearch
from oed.validation.sampling import Sample, solve_sample

#: An error is harmless if, on all that the check can have missed, its effect is this share of tol.
_HARMLESS = 0.04

#: An error this many times what a smooth model would show at that point is an outlier.
_OUTLYING = 10.0

#: An error stands out if it is this many times those of all but this share of the points.
_OUTSTANDING, _TOUCHING = 15.0, 0.04

#: Below this many noise deviations, and this share of the signal, an error may be mere rounding.
_FAINTEST, _ROUNDING = 1e-7, 1e-12

#: The first step, as a share of the distance between neighbouring check points.
_FIRST_STEP = 0.25

#: The climb goes on while a step multiplies the error by this, at the second try if not the first.
_RISE, _TRIES, _MAX_ROUNDS = 2.0, 2, 8

#: With more coordinates, a peak that so few points can touch is not narrow.
_MAX_DIMENSION = 12


def effect_of_outliers(search: RegimeSearch, interpolant: Interpolant, effect: Effect) -> float:
    """Bound the effect of the regions where the model departs from its smooth course."""
    validation, probes = search.validation, search.probes()
    if not len(probes.x):
        return 0.0
    aim, sensitivity = validation.model.run.aim, max(validation.sensitivity, 1.0)
    harmless = min(_HARMLESS * aim / (search.unseen * sensitivity), 1.0)

    def errors(sample: Sample) -> Array:
        return distances(validation, sample.signals, interpolant(sample.x))

    if errors(probes).max() <= harmless:
        return 0.0
    usual = math.sqrt(validation.weights @ interpolant.error_shape(validation.x) ** 2) + 1e-300

    def belongs(sample: Sample) -> Array:
        expected = effect.error * np.maximum(interpolant.error_shape(sample.x) / usual, 1)
        limit = np.maximum(_OUTLYING * expected, harmless)
        return (errors(sample) > limit) & ~sample.failed

    is_outlier = belongs(probes)
    if not is_outlier.any():
        return 0.0
    if not search.can_track:
        return math.inf
    members = track(validation.model, belongs, probes.where(is_outlier), search.tracked).members
    search.samples.append(members)
    return upper_mean(members.weights, _effects(validation, errors(members), sensitivity))


def effect_of_spike(search: RegimeSearch, interpolant: Interpolant) -> float:
    """Return the nats that the most outstanding error could stand for. Collective."""
    validation, model = search.validation, search.validation.model
    if not (search.thorough and model.expensive and model.prior.dimension <= _MAX_DIMENSION):
        return 0.0  # A cheap model's large sample meets the peak itself.
    errors = distances(validation, validation.signals, interpolant(validation.x))
    floor = max(_FAINTEST, _ROUNDING * validation.norm(validation.signals))
    if errors.max() < floor or not _stands_out(errors):
        return 0.0
    # A smooth model's errors gather at the edges, as the next terms do.
    shape = interpolant.error_shape(validation.x)
    relative = errors / np.maximum(shape, np.median(shape) + 1e-300)
    start = int(np.argmax(relative))
    if errors[start] < floor or not _stands_out(relative):
        return 0.0
    top = np.array([_climb(search, interpolant, validation.x[start], errors[start])])
    return float(validation.weights[start] * _effects(validation, top, validation.sensitivity)[0])


def _effects(validation: ValidationSet, distance: Array, sensitivity: float) -> Array:
    """Bound the effect of errors of these lengths, to both orders, per unit of prior mass."""
    both = second_order_effect(validation, distance) + sensitivity * distance
    return np.minimum(both, validation.largest_effect(distance))


def _stands_out(errors: Array) -> bool:
    return bool(errors.max() > _OUTSTANDING * np.quantile(errors, 1 - _TOUCHING, method="lower"))


def _climb(search: RegimeSearch, interpolant: Interpolant, x: Array, error: float) -> float:
    """Return the largest error that steps along the axes find near `x`; keep their solves."""
    validation, model, dimension = search.validation, search.validation.model, len(x)
    # Uniform coordinates span 2, and Gaussian ones mostly 4.
    spacing = np.where(model.prior.gaussian, 4.0, 2.0) * len(validation.x) ** (-1 / dimension)
    steps = _FIRST_STEP * spacing * np.vstack([np.eye(dimension), -np.eye(dimension)])
    reach, tries = abs(validation.x).max(axis=0), 0
    found: list[Sample] = []
    while tries < _TRIES and len(found) < _MAX_ROUNDS and model.affords(2 * len(steps)):
        # The edges have their own probes.
        points = (x + steps).clip(-reach, reach)
        found.append(near := solve_sample(model, points, np.zeros(len(points))).working)
        errors = distances(validation, near.signals, interpolant(near.x))
        if errors.max(initial=0) < _RISE * error:
            steps, tries = steps / 3, tries + 1
        if errors.max(initial=0) > error:
            x, error = near.x[np.argmax(errors)], float(errors.max())
    search.samples += found
    return error
