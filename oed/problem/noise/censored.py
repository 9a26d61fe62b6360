"""Readings that stop at a sensor's limits: the Tobit model (Tobin, 1958), for any distribution.

A reading at a limit counts for the probability of all that lies beyond it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from oed.arrays import Array, compiled
from oed.errors import InputError, InputTypeError
from oed.problem.likelihood import Likelihood, spread_numbers
from oed.problem.noise.arguments import per_output, read_numbers
from oed.problem.noise.distribution import FamilyEncoding, fixed_arguments, location_and_scale
from oed.problem.noise.generic import GenericLikelihood
from oed.problem.noise.interface import (
    AnyNoise,
    Density,
    Encoding,
    NoiseModel,
    StatedNoise,
    Typical,
    noise_model,
)
from oed.problem.noise.univariate import IndependentDensity, Univariate, call_distribution
from oed.sampling.normal import normal_scores

#: A measured reading this near a limit, as a share of it, is at the limit in single precision.
_ROUNDING = 1e-7


class Censored(StatedNoise):
    """Noise whose readings beyond a limit are reported as that limit.

    Parameters
    ----------
    noise : GaussianNoise or Noise
        Of the readings before they are limited. They must be continuous and independent.
    low, high : float or array of shape (d_y,), optional
        The limits. None, or an infinite entry, is no limit.
    """

    def __init__(
        self, noise: AnyNoise, low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> None:
        if not isinstance(noise, AnyNoise):
            raise InputTypeError(
                f"Censored wraps a noise such as oed.GaussianNoise(sd=0.1), got {noise!r}; if it "
                "depends on the design, return the Censored from that function",
                "noise",
            )
        if (marginals := noise_model(noise).marginals()) is None:
            raise InputError(
                "Censored wraps an oed.GaussianNoise or an oed.Noise, got a "
                f"{type(noise).__name__}; state the limits in that noise itself",
                "noise",
            )
        self.noise = noise
        self.low, self.high = _read_limit("low", low, -np.inf), _read_limit("high", high, np.inf)
        if len({self.low.size, self.high.size} - {1}) > 1 or not np.all(self.low < self.high):
            raise InputError(f"low must be below high for each output, got {low} and {high}", "low")
        self._model = _WithLimits(noise_model(noise), marginals, self.low, self.high)

    def __repr__(self) -> str:
        return f"Censored({self.noise!r}, low={self.low!r}, high={self.high!r})"


@dataclass(frozen=True, eq=False)
class _WithLimits(NoiseModel):
    """A `noise` between limits. Without them its readings have the distributions `unlimited`."""

    noise: NoiseModel
    unlimited: Callable[[Array, Array], Any]
    low: Array
    high: Array

    def encoding(self, repeats: int, cut: float, typical: Typical) -> Encoding:
        """Return a fast encoding for normal, lognormal and Student noise, or else a general one."""
        outputs, theta = typical()
        given = self._clipped(outputs, theta)
        low, high, fixed = given.low, given.high, fixed_arguments(given)
        if fixed is None or np.any(high <= fixed.get("loc", -np.inf)):
            self._plain(outputs, theta).check()
            return GenericLikelihood(self._clipped, outputs, theta, repeats)
        if given.family == "lognorm":
            with np.errstate(divide="ignore"):
                low, high = (np.log(np.maximum(end - fixed["loc"], 0)) for end in (low, high))
        tobit = Tobit(low, high, repeats, fixed.get("df"))
        return FamilyEncoding(self._plain, given.family, fixed, tobit, location_and_scale)

    def density(self, data: Array, typical: Typical) -> Density:
        """Return the density of `data`, which must lie within the limits."""
        low, high = self._limits(data.shape[1])
        for limit in (low, high):
            data = np.where(np.isclose(data, limit, _ROUNDING, 0), limit, data)
        for row, column in np.argwhere((data < low) | (data > high))[:1]:
            raise InputError(
                f"the reading {data[row, column]:.9g} of output {column} lies beyond the noise's "
                f"range, {low[column]:g} to {high[column]:g}; widen that, or write a saturated "
                "reading as its limit",
                "data",
            )
        return IndependentDensity(self._clipped, data)

    def simulate(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        return self.noise.simulate(outputs, theta, random).clip(*self._limits(len(outputs)))

    def deviations(self, outputs: Array, theta: Array) -> Array:
        """Return those of the readings before they are limited."""
        return self.noise.deviations(outputs, theta)

    def _limits(self, count: int) -> tuple[Array, Array]:
        low, high = per_output("low", self.low, count), per_output("high", self.high, count)
        return np.broadcast_to(low, count), np.broadcast_to(high, count)

    def _plain(self, outputs: Array, theta: Array) -> Univariate:
        return call_distribution(self.unlimited, outputs, theta)

    def _clipped(self, outputs: Array, theta: Array) -> _Clipped:
        return _Clipped(self._plain(outputs, theta), *self._limits(outputs.shape[1]))


def _read_limit(key: str, given: ArrayLike | None, default: float) -> Array:
    if isinstance(given, list | tuple):
        given = [default if entry is None else entry for entry in given]
    limit = read_numbers(key, default if given is None else given)
    if limit.ndim > 1 or not limit.size or np.isnan(limit).any():
        raise InputError(f"{key} must be a number or one per output, got {given}", key)
    return limit


class _Clipped(Univariate):
    """A continuous distribution with an atom at each limit. Its centre and spread are unchanged."""

    def __init__(self, plain: Univariate, low: Array, high: Array) -> None:
        if plain.is_discrete:
            raise InputError(
                "Censored needs a continuous distribution, but this Noise is discrete; state "
                "counts that saturate as an oed.CustomNoise",
                "noise",
            )
        super().__init__(plain.distribution, plain.shape)
        self.low, self.high = low, high

    def quantile(self, u: Array | float) -> Array:
        return super().quantile(u).clip(self.low, self.high)

    def log_density(self, readings: Array) -> Array:
        logs = super().log_density(readings)
        if np.any(is_low := readings <= self.low):
            logs = np.where(is_low, self.distribution.logcdf(self.low), logs)
        if np.any(is_high := readings >= self.high):
            logs = np.where(is_high, self._method("logsf", "logccdf")(self.high), logs)
        return logs

    def log_tails(self, readings: Array, place: Array | float) -> tuple[Array, Array]:
        below, above = super().log_tails(readings, place)
        is_low, is_high = readings <= self.low, readings >= self.high
        atom = np.where(is_low, below, np.where(is_high, above, -np.inf))
        return (
            np.logaddexp(np.where(is_low, -np.inf, below), atom + np.log(place)),
            np.logaddexp(np.where(is_high, -np.inf, above), atom + np.log1p(-place)),
        )


@dataclass(frozen=True, eq=False)
class Tobit(Likelihood):
    """Normal noise between limits, or Student's if `df` is given.

    The signal is the centres, then the logs of the scales. The data are the readings of each
    repeat, in a row. Limits only lose information, so the metric is the one without them.
    """

    low: Array
    high: Array
    repeats: int
    df: Array | None

    def data_width(self, width: int) -> int:
        return self.repeats * len(self.low)

    def term_work(self, width: int) -> float:
        return 4.0 + width + self.data_width(width) * (1 if self.df is None else 12)

    def simulate(self, signal: Array, u: Array) -> Array:
        centre, log_scale = np.split(signal[:, None], 2, axis=-1)
        u = self._by_repeat(spread_numbers(u, self.data_width(0)))
        noise = normal_scores(u) if self.df is None else special.stdtrit(self.df, u)
        readings = (centre + np.exp(log_scale) * noise).clip(self.low, self.high)
        return readings.reshape(len(signal), -1)

    def log_density(self, data: Array, signals: Array) -> Array:
        """Return the log density of the free readings, plus the log mass of the others."""
        centre, log_scale = (part.copy() for part in np.split(signals.swapaxes(1, 2), 2, axis=1))
        readings, inverse = self._by_repeat(data), np.exp(-log_scale)
        logs = np.zeros((len(data), signals.shape[1]))
        df = np.zeros(0) if self.df is None else self.df.copy()
        _add_free_readings(readings, self._is_free(readings), centre, log_scale, inverse, df, logs)
        for counts, limit, sign in self._sides(readings):
            rows, columns = np.nonzero(counts if len(signals) > 1 else counts.any(axis=0)[None])
            z = sign * (limit[columns, None] - centre[rows, columns]) * inverse[rows, columns]
            masses = self._log_cdf(z, columns[:, None])
            if len(signals) > 1:
                np.add.at(logs, rows, counts[rows, columns, None] * masses)
            else:
                logs += counts[:, columns] @ masses
        return logs

    def score(self, data: Array, signal: Array) -> Array:
        return self._derivatives(data, signal)[0]

    def curvature(self, data: Array, signal: Array) -> Array:
        """Return about the observed information, which is little for a reading at its limit."""
        return np.minimum(self._derivatives(data, signal)[1], self.metric(signal))

    def metric(self, signal: Array) -> Array:
        """Return the Fisher information without the limits."""
        inverse, df = np.exp(-signal[..., len(self.low) :]), self.df
        centre, scale = (1, 2) if df is None else ((df + 1) / (df + 3), 2 * df / (df + 3))
        return self.repeats * np.concatenate([centre * inverse**2, scale + 0 * inverse], -1)

    def information(self, signal: Array) -> Array:
        """Return the Fisher information: exactly for the centres, and roughly for the scales."""
        centre, log_scale = np.split(signal, 2, axis=-1)
        metric, df, columns = self.metric(signal), self.df, np.arange(len(self.low))
        lost = np.zeros((3, *centre.shape))
        for distance in (self.low - centre, centre - self.high):
            z = np.clip(distance * np.exp(-log_scale), -1e12, 1e12)
            # The share of the information that lies within |z|, were there no limit.
            within = (
                special.gammainc(1.5, z**2 / 2)
                if df is None
                else special.betainc(1.5, df / 2 + 1, z**2 / (df + z**2))
            )
            mass = np.exp(self._log_cdf(z, columns))
            lost += [
                (1 + np.sign(z) * within) / 2,
                mass,
                mass * self._log_cdf_slope(z, columns) ** 2,
            ]
        at_limits = self.repeats * np.exp(-2 * log_scale) * lost[2]
        return metric * (1 - np.hstack(lost[:2])).clip(0) + np.hstack([at_limits, 0 * at_limits])

    def exact_scores(self, width: int) -> Array:
        """Mark the centres: a limit correlates their scores with those of the scales."""
        return np.arange(width) < len(self.low)

    def _derivatives(self, data: Array, signal: Array) -> tuple[Array, Array]:
        centre, log_scale = np.split(signal, 2, axis=-1)
        readings, inverse = self._by_repeat(data), np.exp(-log_scale)
        is_free, z = self._is_free(readings), (readings - centre[:, None]) * inverse[:, None]
        weight = is_free * self._weight(z, slice(None))
        terms = [weight * z, weight * z**2 - is_free, weight, 2.0 * is_free]
        sums = np.array([term.sum(axis=1) for term in terms])
        for counts, limit, sign in self._sides(readings):
            at = np.nonzero(counts)
            z = sign * (limit - centre)[at] * inverse[at]
            slope = self._log_cdf_slope(z, at[1])
            # In a heavy tail the curvature is negative, and the slope over the distance serves.
            bend = slope * np.maximum(slope + self._weight(z, at[1]) * z, 1 / (1 + abs(z)))
            sums[:, at[0], at[1]] += counts[at] * [-sign * slope, -slope * z, bend, bend * z**2]
        return np.hstack([sums[0] * inverse, sums[1]]), np.hstack([sums[2] * inverse**2, sums[3]])

    def _by_repeat(self, data: Array) -> Array:
        return np.ascontiguousarray(data).reshape(len(data), self.repeats, len(self.low))

    def _is_free(self, readings: Array) -> Array:
        return (readings > self.low) & (readings < self.high)

    def _sides(self, readings: Array) -> Iterator[tuple[Array, Array, int]]:
        """Yield how many repeats are at each limit, and the sign that makes it a lower one."""
        yield np.sum(readings <= self.low, axis=1, dtype=float), self.low, 1
        yield np.sum(readings >= self.high, axis=1, dtype=float), self.high, -1

    def _weight(self, z: Array, columns: Array | slice) -> Array | float:
        """Return minus the slope of the standard log density, over z."""
        return 1.0 if self.df is None else (self.df[columns] + 1) / (self.df[columns] + z**2)

    def _log_cdf(self, z: Array, columns: Array) -> Array:
        if self.df is None:
            logs, is_near = np.zeros(z.shape), z < 8  # Most readings at a limit are far beyond it.
            logs[is_near] = special.log_ndtr(z[is_near])
            return logs
        return np.log(special.stdtr(self.df[columns], z).clip(1e-300))

    def _log_cdf_slope(self, z: Array, columns: Array) -> Array:
        if self.df is None:
            return math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2))
        df = self.df[columns]
        logs = -(df + 1) / 2 * np.log1p(z**2 / df) - np.log(df) / 2 - special.betaln(df / 2, 0.5)
        return np.exp(logs - self._log_cdf(z, columns))


@compiled
def _add_free_readings(
    readings: Array,
    is_free: Array,
    centre: Array,
    log_scale: Array,
    inverse: Array,
    df: Array,
    logs: Array,
) -> None:
    for n in range(len(readings)):
        row, out = n % len(centre), logs[n]
        for repeat in range(readings.shape[1]):
            for k in range(readings.shape[2]):
                if not is_free[n, repeat, k]:
                    continue
                y, mean = readings[n, repeat, k], centre[row, k]
                offset, factor = log_scale[row, k], inverse[row, k]
                if len(df):
                    for m in range(len(out)):
                        square = min(((y - mean[m]) * factor[m]) ** 2, 1e200)
                        out[m] -= offset[m] + 0.5 * (df[k] + 1) * math.log(1 + square / df[k])
                else:
                    for m in range(len(out)):
                        out[m] -= offset[m] + 0.5 * ((y - mean[m]) * factor[m]) ** 2
