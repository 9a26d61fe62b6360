"""`SlowNoise`: white noise plus a slow error, of known or uncertain sizes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array
from oed.errors import InputError, InputTypeError, ModelError
from oed.problem.noise.arguments import call_user, per_output, read_numbers
from oed.problem.noise.covariance import read_deviations
from oed.problem.noise.gaussian import Gaussian, Whitening
from oed.problem.noise.interface import Density, Encoding, StatedNoise, Typical
from oed.problem.noise.slow.kalman import Drifting, Series
from oed.problem.noise.slow.likelihood import SlowLikelihood

Size: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]


class SlowNoise(StatedNoise):
    """White Gaussian noise, plus a slow error that is independent from sensor to sensor.

    That error is stationary, with the correlation ``exp(-dt / correlation_time)``. Each of the
    three sizes may be a function from theta, shape (n, d_theta), to shape (n,) or (n, sensors).

    Parameters
    ----------
    sd : float, array of shape (d_y,), or callable
        The deviation of the white noise.
    slow_sd, correlation_time : float, array of shape (sensors,), or callable
    times : array, or list of arrays
        When every sensor is read, or each. They may be uneven and repeat, but not go back. The
        outputs are the readings of one sensor after the other.
    """

    def __init__(self, sd: Size, slow_sd: Size, correlation_time: Size, times: Any) -> None:
        self.sd = sd if callable(sd) else read_deviations(sd)
        self.slow_sd = _read_size("slow_sd", slow_sd)
        self.correlation_time = _read_size("correlation_time", correlation_time)
        self.times = _read_times(times)
        self._model = _SlowGaussian(self)

    def __repr__(self) -> str:
        return (
            f"SlowNoise(sd={self.sd!r}, slow_sd={self.slow_sd!r}, "
            f"correlation_time={self.correlation_time!r}, ...)"
        )


class _SlowGaussian(Gaussian):
    """A constant `sd` goes into the series, where it may differ from reading to reading."""

    def __init__(self, stated: SlowNoise) -> None:
        white, factor = (np.ones(()), stated.sd) if callable(stated.sd) else (stated.sd, 1.0)
        self.given: dict[str, Size] = {
            "sd": factor,
            "slow_sd": stated.slow_sd,
            "correlation_time": stated.correlation_time,
        }
        self.clocks = clocks = list(stated.times)
        if len(clocks) == 1:
            counts = (np.size(size) for size in self.given.values())
            clocks *= max(white.size // len(clocks[0]), *counts)
        self.series = Series.at(clocks, per_output("sd", white, sum(map(len, clocks))))
        if not any(map(callable, self.given.values())):
            sizes = self._sizes(self.series.sensors, np.empty((1, 0)))
            self.covariance = Drifting(self.series, sizes[0])

    def encoding(self, repeats: int, cut: float, typical: Typical) -> Encoding:
        """Return the whitening of the outputs, or else the outputs beside the sizes."""
        if self.covariance:
            return Whitening(self.covariance, repeats, cut)
        outputs, theta = typical()
        series = self.series.repeated(outputs.shape[1])
        return SlowLikelihood(series, partial(self._sizes, series.sensors), repeats, theta)

    def density(self, data: Array, typical: Typical) -> Density:
        """Return the density of `data`, whose residuals are the scaled innovations."""
        series = self.series.repeated(data.shape[1])
        return _Innovations(series, partial(self._sizes, series.sensors), data)

    def simulate(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        series, scores = self.series.repeated(len(outputs)), random.normal(size=(1, len(outputs)))
        return outputs + series.colour(scores, self._sizes(series.sensors, theta[None]))[0]

    def deviations(self, outputs: Array, theta: Array) -> Array:
        series = self.series.repeated(len(outputs))
        white, slow, _ = self._sizes(series.sensors, theta[None])[0, series.sensor].T
        return np.hypot(white * series.sd, slow)

    def sensor_starts(self, count: int) -> Array:
        return np.flatnonzero(np.isinf(self.series.repeated(count).gaps))

    def reading_times(self, count: int) -> Array:
        return np.resize(np.concatenate(self.clocks), count)

    def marginals(self) -> Callable[[Array, Array], Any]:
        raise InputError(
            "Censored needs independent readings, which those of a SlowNoise are not; leave out "
            "the readings that saturate",
            "noise",
        )

    def _sizes(self, sensors: int, theta: Array) -> Array:
        """Return shape (n, sensors, 3), with NaN for a size that is impossible."""
        sizes = np.empty((len(theta), sensors, 3))
        for column, (key, size) in enumerate(self.given.items()):
            if not callable(size):
                if np.size(size) not in (1, sensors):
                    raise InputError(f"give one {key} for all {sensors} sensors, or each", key)
                sizes[..., column] = size
                continue
            contract = (
                f"the noise's {key} function must map theta of shape {theta.shape} to shape "
                f"({len(theta)},) or ({len(theta)}, {sensors})"
            )
            values = np.asarray(call_user(size, contract, theta))
            shapes = (), (len(theta),), (len(theta), 1), (len(theta), sensors)
            if values.shape not in shapes or values.dtype.kind not in "iuf":
                raise ModelError(f"{contract}, but returned {values.dtype} of {values.shape}")
            sizes[..., column] = values[:, None] if values.ndim == 1 else values
        is_possible = np.isfinite(sizes) & ((sizes > 0) | ((sizes == 0) & [False, True, False]))
        return np.where(is_possible, sizes, np.nan)


class _Innovations(Density):
    """All repeats, less their missing readings, are one series."""

    def __init__(self, series: Series, sizes: Callable[[Array], Array], data: Array) -> None:
        is_read, self._sizes = ~np.isnan(data), sizes
        repeats = Series(*(np.tile(part, len(data)) for part in series))
        self._series, self._readings = repeats.only(np.flatnonzero(is_read)), data[is_read]
        self._columns = np.nonzero(is_read)[1]

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        errors = self._readings - outputs.take(self._columns, axis=1)
        scores, log_determinants = self._series.whiten(errors, sizes := self._sizes(theta))
        squares = np.einsum("nk,nk->n", scores, scores) + 0 * sizes.sum(axis=(1, 2))
        return -(squares + log_determinants + errors.shape[1] * math.log(2 * math.pi)) / 2, scores


def _read_size(key: str, given: Size) -> Array | Callable[[Array], ArrayLike]:
    if callable(given):
        return given
    size = read_numbers(key, given)
    is_possible = np.isfinite(size) & ((size >= 0) if key == "slow_sd" else (size > 0))
    if size.ndim > 1 or not size.size or not is_possible.all():
        raise InputError(f"{key} must be a positive number, or one per sensor; got {given}", key)
    return size


def _read_times(given: Any) -> list[Array]:
    if not isinstance(given, Sequence | np.ndarray) and not hasattr(given, "__array__"):
        raise InputTypeError(f"times must be an array, or one per sensor; got {given!r}", "times")
    is_nested = np.ndim(next(iter(given), 0)) > 0
    clocks = [read_numbers("times", own) for own in (given if is_nested else [given])]
    for own in clocks:
        if own.ndim != 1 or not own.size or not np.isfinite(own).all() or (np.diff(own) < 0).any():
            raise InputError(
                "times must be finite and must not go back; for sensors with times of their own, "
                "give a list with an array for each",
                "times",
            )
    return clocks
