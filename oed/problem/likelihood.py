"""The distribution of the data given the *signal*: all that it needs to know of theta.

Signals and data have their components on the last axis. Log densities leave out terms that do
not depend on theta, which cancel in the EIG.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from oed.arrays import Array, compiled
from oed.sampling.normal import normal_scores
from oed.sampling.points import uniform

#: Sobol' points gain nothing in dimensions as late as this, so further noise is pseudo-random.
MAX_NOISE_DIMENSION = 256

#: Discrete data are listed if they are at most this many, apart from tails of this mass.
MAX_OUTCOMES, TAIL = 4096, 1e-9


class Likelihood(ABC):
    """All that a scheme needs to know of the noise. Faster paths go by its attributes.

    Attributes
    ----------
    cut : float
        The normal score at which the tails of Gaussian noise end.
    is_regular : bool
        Whether the density is smooth in the signal, on a fixed support, so that `metric` bounds
        what a small error in the signal does. Only then may a surrogate stand in for the model.
    is_gaussian : bool
        Whether the data are Gaussian about the leading components of the signal.
    is_whitened : bool
        Whether the data are the signal plus independent noise of unit size. The signal's
        coordinates in any orthonormal basis that spans it are then an equivalent experiment.
    is_poolable : bool
        Whether a few readings with weights may stand for many; see `pooled`.
    pair_entries : int
        The numbers that `log_density` holds in memory for each pair of a datum and a signal.
    repeats : int or array
        How often each reading counts, where the signal does not include that.
    """

    cut: float = math.inf
    is_regular = True
    pair_entries = 1
    is_gaussian = is_whitened = is_poolable = False
    repeats: Any

    @property
    def is_standard_normal(self) -> bool:
        """Whether the noise is whitened, and its tails are not cut."""
        return self.is_whitened and self.cut == math.inf

    def noise_dimension(self, width: int) -> int:
        """Return how many uniform numbers `simulate` needs for a signal of this width."""
        return min(self.data_width(width), MAX_NOISE_DIMENSION)

    @abstractmethod
    def simulate(self, signal: Array, u: Array) -> Array:
        """Return a row of data for each row of `signal`."""

    @abstractmethod
    def log_density(self, data: Array, signals: Array) -> Array:
        """Return shape (n, m), for n data and signals of shape (n, m, width) or (1, m, width)."""

    @abstractmethod
    def score(self, data: Array, signal: Array) -> Array:
        """Return the gradient of the log density in the signal."""

    def metric(self, signal: Array) -> Array:
        """Return the Fisher information of each component of the signal, or a bound on it."""
        return np.ones_like(signal)

    def information(self, signal: Array) -> Array:
        """Return the Fisher information itself, where `metric` is only a bound."""
        return self.metric(signal)

    def exact_scores(self, width: int) -> Array:
        """Mark components whose scores are uncorrelated, with `information` as their variance."""
        return np.full(width, self.is_regular)

    def curvature(self, data: Array, signal: Array) -> Array:
        """Return the curvature for a Newton step: the metric, or less for data in a heavy tail."""
        return self.metric(signal)

    def pull_back(self, signal: Array, metric: Array, changes: Array, others: Array) -> Array:
        """Return J F K', shape (n, a, b), for `changes` J and `others` K of each signal.

        F is the diagonal `metric`, or the whole Fisher information if that is far from diagonal.
        """
        return (changes * metric[:, None]) @ others.swapaxes(1, 2)

    def outcomes(self, signals: Array) -> Array | None:
        """Return all data that these signals can give, if few; `log_density` is then their mass."""
        return None

    def data_width(self, width: int) -> int:
        """Return the length of a row of data, for a signal of this width."""
        return width

    def term_work(self, width: int) -> float:
        """Return the work of one likelihood."""
        return 1.0 + width

    def unit_places(self, width: int) -> list[int]:
        """Return where to insert zeros in a Gaussian's signal for one more reading, of unit noise.

        The first place is that of the reading's mean.
        """
        return [width]

    def pooled(self, weights: Array) -> Likelihood:
        """Return the likelihood of some of the readings, each counted `weights` times."""
        raise NotImplementedError


@dataclass(frozen=True)
class ConstantNoise(Likelihood):
    """The signal is the whitened model output, and the data are the signal plus unit noise.

    Repeated experiments are one experiment with less noise, and whitening includes that.
    """

    cut: float = math.inf
    is_gaussian = is_whitened = True

    def simulate(self, signal: Array, u: Array) -> Array:
        return np.add(
            signal, normal_scores(spread_numbers(u, signal.shape[1]), self.cut), order="C"
        )

    def log_density(self, data: Array, signals: Array) -> Array:
        density = np.empty((len(data), signals.shape[1]))
        _write_log_density(data, np.ascontiguousarray(signals), density)
        return density

    def score(self, data: Array, signal: Array) -> Array:
        return data - signal


@dataclass(frozen=True, eq=False)
class SignalNoise(Likelihood):
    """Gaussian noise whose size follows the signal: the outputs, then the logs of their deviations.

    The data are sufficient statistics of the repeats: their mean, then their mean squared
    distance from it. Each output may have its own `repeats`: any real number from one on.
    """

    repeats: Any
    cut: float = math.inf
    is_gaussian = is_poolable = True

    def noise_dimension(self, width: int) -> int:
        """Return how many uniform numbers `simulate` needs: one repeat has no scatter."""
        return min(width if np.any(self.repeats > 1) else width // 2, MAX_NOISE_DIMENSION)

    def simulate(self, signal: Array, u: Array) -> Array:
        mean, log_sd = np.split(signal, 2, axis=-1)
        outputs, scatters = mean.shape[-1], bool(np.any(self.repeats > 1))
        u = spread_numbers(u, outputs * (1 + scatters))
        sd_of_mean = np.exp(log_sd) / np.sqrt(self.repeats)
        data = np.zeros(signal.shape)
        data[:, :outputs] = mean + sd_of_mean * normal_scores(u[:, :outputs], self.cut)
        if scatters:
            shape = np.maximum((self.repeats - 1) / 2, 1e-300)
            data[:, outputs:] = sd_of_mean**2 * 2 * special.gammaincinv(shape, u[:, outputs:])
        return data

    def log_density(self, data: Array, signals: Array) -> Array:
        mean, log_sd = np.split(signals, 2, axis=-1)
        repeats = self.repeats * np.ones(mean.shape[-1])
        precision = np.exp(-2 * log_sd, order="C")
        precision *= repeats
        misfit = np.empty((len(data), mean.shape[1]))
        _write_misfit(data, np.ascontiguousarray(mean), precision, misfit)
        return -(log_sd @ repeats) - misfit / 2

    def score(self, data: Array, signal: Array) -> Array:
        average, scatter = np.split(data, 2, axis=-1)
        mean, log_sd = np.split(signal, 2, axis=-1)
        precision, residual = np.exp(-2 * log_sd), average - mean
        parts = [residual * precision, (residual**2 + scatter) * precision - 1]
        return np.concatenate([self.repeats * part for part in parts], axis=-1)

    def metric(self, signal: Array) -> Array:
        _, log_sd = np.split(signal, 2, axis=-1)
        parts = [np.exp(-2 * log_sd), np.full_like(log_sd, 2.0)]
        return np.concatenate([self.repeats * part for part in parts], axis=-1)

    def unit_places(self, width: int) -> list[int]:
        """Return the places of a mean, and of the logarithm of its deviation."""
        return [width // 2, width]

    def pooled(self, weights: Array) -> SignalNoise:
        return SignalNoise(self.repeats * weights, self.cut)


def list_outcomes(low: Array, high: Array) -> Array | None:
    """Return all rows of whole numbers from `low` to `high`, unless they are too many."""
    counts = high - low + 1
    if not np.log(counts).sum() <= math.log(MAX_OUTCOMES + 0.5):
        return None
    rows = itertools.product(*(range(int(count)) for count in counts))
    return np.asarray(low + np.array(list(rows)), float)


def spread_numbers(u: Array, count: int) -> Array:
    """Return `count` uniform numbers for each row of `u`: its own, then pseudo-random ones."""
    if u.shape[1] >= count:
        return u
    keys = np.ascontiguousarray(u[:, -1]).view(np.uint64)
    return np.hstack([u[:, :-1], uniform(keys, 0, 1, count + 1 - u.shape[1])[:, 0]])


@compiled
def _write_log_density(data: Array, signals: Array, density: Array) -> None:
    for n in range(len(data)):
        row = n % len(signals)
        for m in range(signals.shape[1]):
            square = 0.0
            for k in range(data.shape[1]):
                square += (data[n, k] - signals[row, m, k]) ** 2
            density[n, m] = -0.5 * square


@compiled
def _write_misfit(data: Array, mean: Array, precision: Array, misfit: Array) -> None:
    outputs = mean.shape[2]
    for n in range(len(data)):
        row = n % len(mean)
        for m in range(mean.shape[1]):
            total = 0.0
            for k in range(outputs):
                square = (data[n, k] - mean[row, m, k]) ** 2 + data[n, outputs + k]
                total += precision[row, m, k] * square
            misfit[n, m] = total
