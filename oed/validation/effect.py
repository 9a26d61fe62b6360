"""How far a surrogate's errors can move the EIG.

Let d(theta) be the error in noise deviations. To first order the EIG moves by E[d . v], where
v = G(theta) - E[G | y], averaged over the noise, is the pull of the posterior mean. The rest is
at most E|d|^2 / 2, the divergence between the two likelihoods. Where d is large the point is a
*miss*, and counts for no more than the largest effect that any small region can have.

The first-order term has a plain bound, by Cauchy and Schwarz. It is far too large where the data
are informative, since v is then small, and for jitter, which is uncorrelated with v. So the term
can also be measured, at the cost of a few dozen evaluations of the surrogate for each point.
The same local analysis tells how much of d is *exposed*: no change of theta can absorb it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.problem.prior import SURPRISAL
from oed.sampling.points import root_key
from oed.validation.points import ValidationSet
from oed.validation.sampling import Sample

SignalMap = Callable[[Array], Array]

#: The errors of a polynomial gather at the edges, so a small sample mostly understates them.
_SMALL_SAMPLE, _SAFETY = 4096, 2.0

#: Standard errors added to a mean. Squared errors are skewed, so the usual two are too few.
_MARGIN = 3.0

#: The pull comes from an approximate posterior, which leaves out a term as large as itself.
_PULL_SAFETY = 2.0

#: Antithetic pairs of posterior draws for each point, and Gauss-Newton steps towards each draw.
_PAIRS, _STEPS = 2, 4

#: The pull needs a Jacobian, which is too costly with more coordinates, and a few thousand points.
_MAX_DIMENSION, _MAX_POINTS = 64, 4096

#: A small error that a change of theta can absorb only ripples the evidence. With wavenumber k
#: that costs k^2 exp(-k^2) of the usual amount, so never more than 1 / e.
_ABSORBED, _SMALL_ERROR = 0.4, 0.7

_DIFFERENCE_STEP = 1e-4
_BLOCK_ENTRIES = 2**21


class Effect(NamedTuple):
    """A bound in nats, and what it comes from.

    Attributes
    ----------
    floor : float
        The second-order term without its margin, which a larger check would not lower.
    error : float
        The root mean square error apart from the misses, in noise deviations.
    """

    bound: float
    floor: float
    error: float
    missed_share: float


def distances(validation: ValidationSet, signals: Array, others: Array) -> Array:
    """Return how many noise deviations each of `others` is from its true signal."""
    change = others - signals
    if not (likelihood := validation.model.likelihood).is_whitened:
        change = change.clip(-1e100, 1e100) * np.sqrt(likelihood.metric(signals))
    squares = np.einsum("nk,nk->n", change, change)
    return np.sqrt(np.fmin(squares, 1e200, out=squares), out=squares)


def second_order_effect(validation: ValidationSet, distance: Array) -> Array:
    """Return the second-order effect of errors of these lengths, per unit of prior mass."""
    loss = distance**2 / 2
    if loss.max(initial=0) > SURPRISAL:  # `largest_effect` is never less.
        far = loss > SURPRISAL
        loss[far] = np.minimum(loss[far], validation.largest_effect(distance[far]))
    return loss


def upper_mean(weights: Array, values: Array) -> float:
    """Return a bound on the mean of `values` over the prior, given a weighted sample."""
    mean = float(weights @ values)
    deviations = weights * (values - mean)
    return mean + _MARGIN * math.sqrt(deviations @ deviations)


def bound_effect(
    surrogate: SignalMap,
    sample: Sample,
    validation: ValidationSet,
    enough: float,
    most: float,
    is_least_squares: bool = False,
) -> Effect:
    """Bound the effect of `surrogate` on the EIG, from a `sample` that it was not fitted to.

    Parameters
    ----------
    enough, most : float
        The first-order term is measured if the plain bound is above `enough`, unless the rest
        alone is above `most`.
    is_least_squares : bool
        Whether its errors are spread evenly. An interpolant's gather at the edges.
    """
    distance = distances(validation, sample.signals, surrogate(sample.x))
    loss, weights = second_order_effect(validation, distance), sample.weights
    is_near = loss == distance**2 / 2
    error = math.sqrt(2 * (weights @ (loss * is_near)))
    safety = _SAFETY if len(weights) < _SMALL_SAMPLE else 1.25
    first_order = safety * error * validation.sensitivity
    second_order = upper_mean(weights, loss)
    is_promising = first_order + second_order > enough and second_order < most
    is_gaussian = validation.model.likelihood.is_gaussian
    if is_promising and is_gaussian and is_near.any() and sample.x.shape[1] <= _MAX_DIMENSION:
        # The points are in Sobol' order or a random one, so a leading part stands for all.
        part = np.flatnonzero(is_near)[:_MAX_POINTS]
        terms, exposed = _measure(surrogate, sample.where(part), validation)
        terms *= weights[part] * weights[is_near].sum() / weights[part].sum()
        measured = _PULL_SAFETY * abs(terms.sum()) + _MARGIN * float(np.linalg.norm(terms))
        first_order = min(first_order, measured)
        if is_least_squares:
            is_typical = distance[part] < min(3 * np.median(distance), _SMALL_ERROR)
            share = np.average(exposed, weights=weights[part] * loss[part] * is_typical + 1e-300)
            loss[part[is_typical]] *= max(share, _ABSORBED * (1 - share))
            second_order = upper_mean(weights, loss)
    floor, missed = float(weights @ loss), float(weights @ ~is_near)
    return Effect(first_order + second_order, floor, error, missed)


def _measure(surrogate: SignalMap, sample: Sample, validation: ValidationSet) -> Array:
    """Return each point's first-order term, and the share of its squared error that is exposed.

    With nuisance parameters the EIG is a difference, and so is that term; and an error that they
    cannot absorb acts as noise, so all of it counts as exposed.
    """
    prior, seed = validation.model.prior, validation.model.run.settings.seed
    random = np.random.default_rng(root_key(seed, "pull"))
    block = max(_BLOCK_ENTRIES // (sample.signals.shape[1] * (prior.dimension + 2 * _PAIRS)), 1)
    results = np.empty((2, len(sample.x)))
    for start in range(0, len(sample.x), block):
        rows = slice(start, start + block)
        local = _LocalPosteriors(surrogate, sample.where(rows), validation, random)
        results[:, rows] = local.measure(0)
        if prior.n_interest < prior.dimension:
            results[0, rows] -= local.measure(prior.n_interest)[0]
            results[1, rows] = 1
    return results


class _LocalPosteriors:
    """The posteriors of experiments at each point, with the noise there taken as Gaussian.

    They are sampled by randomized maximum likelihood (Kitanidis, 1995): each draw fits data with
    fresh noise under a shifted prior. That follows a curved ridge, which a Gaussian does not.
    """

    def __init__(
        self,
        surrogate: SignalMap,
        sample: Sample,
        validation: ValidationSet,
        random: np.random.Generator,
    ) -> None:
        self._surrogate, self._x, self._random = surrogate, sample.x, random
        self._prior = validation.model.prior
        self._signals = surrogate(sample.x)
        metric = validation.model.likelihood.metric
        true_metric = metric(sample.signals)
        self._scale = np.sqrt(true_metric)
        self._error = (sample.signals - self._signals) * self._scale
        self._sharpening = np.log((true_metric + 1e-300) / (metric(self._signals) + 1e-300)) / 2
        steps = np.where(sample.x > 0, -_DIFFERENCE_STEP, _DIFFERENCE_STEP)[:, :, None]
        self._jacobian = self._change(sample.x[:, None] + steps * np.eye(steps.shape[1])) / steps

    def measure(self, given: int) -> tuple[Array, Array]:
        """Return what `_measure` does, for the coordinates after the first `given`."""
        jacobian, bound = self._jacobian[:, given:], self._prior.bound[given:]
        precision = self._prior.precision[given:]
        fisher = jacobian @ jacobian.transpose(0, 2, 1)
        covariance = np.linalg.inv(fisher * (1 + 1e-12 * np.eye(len(bound))) + np.diag(precision))
        # One noise makes the data, and another the draw.
        target = math.sqrt(2) * self._pairs(jacobian.shape[2])
        anchor = self._pairs(len(bound)) / np.sqrt(precision)

        x = np.repeat(self._x[:, None], 2 * _PAIRS, axis=1)
        free, change = x[..., given:], np.zeros_like(target)
        # A draw that no step improves keeps this value, which widens the bound.
        best, least = self._random.normal(size=target.shape), np.inf
        for step in range(_STEPS + 1):
            if step:
                gradient = (target - change) @ jacobian.transpose(0, 2, 1)
                gradient -= precision * (free - anchor)
                free[:] = np.clip(free + gradient @ covariance, -bound, bound)
                change = self._change(x).clip(-1e50, 1e50)
            misfit = np.square(target - change).sum(axis=2) + np.square(free - anchor) @ precision
            if step:
                best = np.where((misfit < least)[..., None], change, best)
            least = np.minimum(least, misfit)
        # Less noise is more information, in each component as far as it decides the posterior.
        leverage = np.einsum("ndk,ndk->nk", covariance @ jacobian, jacobian)
        terms = (leverage * self._sharpening - self._error * best.mean(axis=1)).sum(axis=1)
        along = np.einsum("ndk,nk->nd", jacobian, self._error)
        absorbed = np.einsum("nd,nde,ne->n", along, covariance, along)
        return terms, 1 - absorbed / (np.square(self._error).sum(axis=1) + 1e-300)

    def _change(self, x: Array) -> Array:
        """Return the signals at `x`, shape (n, m, d), less each point's own, in noise units."""
        signals = self._surrogate(x.reshape(-1, x.shape[2])).reshape(*x.shape[:2], -1)
        return (signals - self._signals[:, None]) * self._scale[:, None]

    def _pairs(self, count: int) -> Array:
        half = self._random.normal(size=(len(self._x), _PAIRS, count))
        return np.concatenate([half, -half], axis=1)
