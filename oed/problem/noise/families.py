"""Likelihoods of counts and of heavy tails. Their methods are those of `Likelihood`.

A count's signal is the transform of its rate in which the Fisher information is one. A change of
the signal is then in noise deviations, and any real number, as a surrogate may give, is a rate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from oed.arrays import Array, compiled
from oed.problem.likelihood import TAIL, Likelihood, list_outcomes, spread_numbers
from oed.sampling.normal import normal_scores

#: Stands for a rate or a probability of zero, so that every logarithm is finite.
_TINY = 1e-305

#: Up to this count, y log(rate) - rate keeps its digits, and is a product of two matrices.
_MODEST = 1e6


class _Counts(Likelihood):
    """Counts whose means and variances follow from the signal. Repeats are added up."""

    def term_work(self, width: int) -> float:
        return 2.0 + 0.3 * width


class Poisson(_Counts):
    """The signal is twice the root of the rate."""

    @staticmethod
    def encode(rate: Array) -> Array:
        """Return the signal, which is NaN for a negative rate."""
        return 2 * np.sqrt(rate)

    def simulate(self, signal: Array, u: Array) -> Array:
        """Return counts, by inverting their distribution."""
        return self._quantiles(signal, spread_numbers(u, signal.shape[1]))

    def log_density(self, data: Array, signals: Array) -> Array:
        return _log_poisson(data, signals**2 / 4)

    def score(self, data: Array, signal: Array) -> Array:
        return (data - signal**2 / 4) * 2 / _away_from_zero(signal)

    def outcomes(self, signals: Array) -> Array | None:
        ends = np.array([abs(signals).min(axis=0), abs(signals).max(axis=0)])
        return list_outcomes(*self._quantiles(ends, np.array([[TAIL], [1 - TAIL]]) + 0 * ends))

    def _quantiles(self, signal: Array, u: Array) -> Array:
        rate, z = (signal**2 / 4).ravel(), normal_scores(u).ravel()
        guess = rate + np.sqrt(rate) * z + (z**2 - 1) / 6 * (rate > 1)
        counts = _invert(lambda k, at: special.pdtr(k, rate[at]), guess, u.ravel(), np.inf)
        return counts.reshape(signal.shape)


@dataclass(frozen=True, eq=False)
class Binomial(_Counts):
    """The signal is ``2 sqrt(trials) arcsin(sqrt(p))``, for `trials` of shape (width,)."""

    trials: Array

    def encode(self, probability: Array) -> Array:
        """Return the signal, which is NaN for what is no probability."""
        return self._unit * np.arcsin(np.sqrt(probability))

    def simulate(self, signal: Array, u: Array) -> Array:
        """Return successes, by inverting their distribution."""
        chance = np.sin(signal / self._unit) ** 2
        return self._quantiles(chance, spread_numbers(u, signal.shape[1]))

    def log_density(self, data: Array, signals: Array) -> Array:
        """Return the log mass: that of two Poisson counts, given their sum."""
        angle, trials = signals / self._unit, self.trials
        counts = np.hstack([data, trials - data])
        rates = np.concatenate([trials * np.sin(angle) ** 2, trials * np.cos(angle) ** 2], axis=2)
        return _log_poisson(counts, rates) - _peak(trials).sum()

    def score(self, data: Array, signal: Array) -> Array:
        angle = signal / self._unit
        excess = data - self.trials * np.sin(angle) ** 2
        return 4 * excess / (self._unit * _away_from_zero(np.sin(2 * angle)))

    def outcomes(self, signals: Array) -> Array | None:
        chance = np.sin(signals / self._unit) ** 2
        ends = np.array([chance.min(axis=0), chance.max(axis=0)])
        return list_outcomes(*self._quantiles(ends, np.array([[TAIL], [1 - TAIL]]) + 0 * ends))

    @property
    def _unit(self) -> Array:
        return 2 * np.sqrt(self.trials.clip(_TINY))

    def _quantiles(self, chance: Array, u: Array) -> Array:
        p, z = chance.ravel(), normal_scores(u).ravel()
        n = np.broadcast_to(self.trials, chance.shape).ravel()

        def below(k: Array, at: Array) -> Array:
            rest = special.betainc(k + 1, np.maximum(n[at] - k, 1), p[at])
            return np.where(k < n[at], 1 - rest, 1.0)

        guess = n * p + np.sqrt(n * p * (1 - p)) * z
        return _invert(below, guess, u.ravel(), n).reshape(chance.shape)


@dataclass(frozen=True, eq=False)
class Student(Likelihood):
    """The signal is the centres, then the logs of the scales; `df` has one entry per reading."""

    df: Array

    def noise_dimension(self, width: int) -> int:
        return super().noise_dimension(len(self.df))

    def simulate(self, signal: Array, u: Array) -> Array:
        """Return the readings, and then as many zeros."""
        centre, log_scale = np.split(signal, 2, axis=-1)
        noise = special.stdtrit(self.df, spread_numbers(u, len(self.df)))
        return np.hstack([centre + np.exp(log_scale) * noise, np.zeros(centre.shape)])

    def log_density(self, data: Array, signals: Array) -> Array:
        centre, log_scale = np.split(signals, 2, axis=-1)
        inverse = np.ascontiguousarray(np.exp(-log_scale) / np.sqrt(self.df))
        misfit = np.zeros((len(data), centre.shape[1]))
        _add_student_misfit(data, np.ascontiguousarray(centre), inverse, self.df, misfit)
        return -misfit - log_scale.sum(axis=-1)

    def score(self, data: Array, signal: Array) -> Array:
        centre, log_scale = np.split(signal, 2, axis=-1)
        z = (data[:, : len(self.df)] - centre) * np.exp(-log_scale)
        pull = (self.df + 1) * z / (self.df + z**2)
        return np.hstack([pull * np.exp(-log_scale), pull * z - 1])

    def metric(self, signal: Array) -> Array:
        """Return the Fisher information, which is diagonal since the noise is symmetric."""
        log_scale, df = signal[..., len(self.df) :], self.df
        parts = [(df + 1) / (df + 3) * np.exp(-2 * log_scale), 2 * df / (df + 3) + 0 * log_scale]
        return np.concatenate(parts, axis=-1)

    def curvature(self, data: Array, signal: Array) -> Array:
        """Return the weights of reweighted least squares, where they are below the metric."""
        centre, log_scale = np.split(signal, 2, axis=-1)
        squares = self.df * np.exp(2 * log_scale) + (data[:, : len(self.df)] - centre) ** 2
        return np.minimum(
            self.metric(signal), np.hstack([(self.df + 1) / squares, np.full(centre.shape, np.inf)])
        )

    def term_work(self, width: int) -> float:
        return 10.0 + width


def _invert(
    below: Callable[[Array, Array], Array], guess: Array, u: Array, most: Array | float
) -> Array:
    """Return the least counts whose probability `below`, inclusive, reaches `u`."""
    counts = np.clip(np.round(guess), 0, most)
    # Past 2^52 a count has no neighbours, and the guess is exact to rounding.
    at = start = np.flatnonzero(counts < 2**52)
    while len(at := at[below(counts[at], at) < u[at]]):
        counts[at] += 1
    at = start[counts[start] > 0]
    while len(at := at[below(counts[at] - 1, at) >= u[at]]):
        counts[at] -= 1
        at = at[counts[at] > 0]
    return counts


def _peak(counts: Array) -> Array:
    """Return the log of the Poisson mass at `counts`, if those are the rates too."""
    large = np.maximum(counts, _MODEST)
    exact = special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)
    return np.where(counts < _MODEST, exact, -np.log(2 * np.pi * large) / 2 - 1 / (12 * large))


def _log_poisson(counts: Array, rates: Array) -> Array:
    rates = np.maximum(rates, _TINY)
    if len(rates) == 1 and counts.max(initial=0) < _MODEST:
        logs = counts @ np.log(rates[0]).T - rates[0].sum(axis=1)
        return logs - special.gammaln(counts + 1).sum(axis=1, keepdims=True)
    deviance = np.zeros((len(counts), rates.shape[1]))
    _add_half_deviance(np.ascontiguousarray(counts), np.ascontiguousarray(rates), deviance)
    return _peak(counts).sum(axis=1, keepdims=True) - deviance


def _away_from_zero(values: Array) -> Array:
    return np.copysign(np.maximum(abs(values), 1e-100), values)


@compiled
def _add_half_deviance(counts: Array, rates: Array, totals: Array) -> None:
    for n in range(len(counts)):
        row = n % len(rates)
        for m in range(rates.shape[1]):
            for k in range(counts.shape[1]):
                count, excess = counts[n, k], rates[row, m, k] - counts[n, k]
                totals[n, m] += excess
                if abs(excess) < 0.5 * count:
                    totals[n, m] -= count * math.log1p(excess / count)
                elif count > 0:
                    totals[n, m] -= count * (math.log(rates[row, m, k]) - math.log(count))


@compiled
def _add_student_misfit(
    data: Array, centre: Array, inverse: Array, df: Array, totals: Array
) -> None:
    for n in range(len(data)):
        row = n % len(centre)
        for m in range(centre.shape[1]):
            # Readings with the same df share one logarithm, while their product is in range.
            product = 1.0
            for k in range(len(df)):
                product *= 1.0 + min(
                    ((data[n, k] - centre[row, m, k]) * inverse[row, m, k]) ** 2, 1e200
                )
                if k + 1 == len(df) or df[k + 1] != df[k] or product > 1e100:
                    totals[n, m] += 0.5 * (df[k] + 1.0) * math.log(product)
                    product = 1.0
