"""The density of given readings, with all its constants, for each kind of noise.

Each also gives *residuals*: one number for each reading, standard normal if the noise is as stated.
Missing readings are integrated out exactly.
"""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.forward.encoding import Encoding
from oed.problem.marginals import quantile_functions
from oed.problem.noise import GaussianNoise, Noise, whiten

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

#: Normal scores of a distribution's own stop here, where its tail has underflowed.
_LAST_LOG_TAIL = -1e12


class Density(Protocol):
    """The arguments of each method have shapes (n, d_y) and (n, d_theta)."""

    def log_density(self, outputs: Array, theta: Array) -> Array:
        """Return shape (n,), with NaN where the noise is impossible."""

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        """Return that too, and smooth residuals of the readings that are not missing, in order."""

    def scores(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        """Return residuals that are standard normal even if the data are discrete."""


def choose_density(noise: GaussianNoise | Noise, encoding: Encoding, data: Array) -> Density:
    """Return the density of `data`, shape (repeats, d_y). `encoding` is that of `noise`."""
    if isinstance(noise, Noise):
        return _AnyDistribution(noise, data)
    return _VaryingGaussian(encoding, data) if callable(noise.sd) else _FixedGaussian(noise, data)


class _Gaussian:
    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def log_density(self, outputs: Array, theta: Array) -> Array:
        return self.with_residuals(outputs, theta)[0]

    def scores(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        return self.with_residuals(outputs, theta)[1]


class _FixedGaussian(_Gaussian):
    """Repeats that follow each other and lack the same readings are whitened together."""

    def __init__(self, noise: GaussianNoise, data: Array) -> None:
        is_read = ~np.isnan(data)
        changes = np.flatnonzero((is_read[1:] != is_read[:-1]).any(axis=1)) + 1
        self._runs: list[tuple[Array | slice, GaussianNoise, Array]] = []
        self._log_peak = 0.0
        for rows in np.split(data, changes):
            kept = np.flatnonzero(~np.isnan(rows[0]))
            if len(kept):
                marginal, log_determinant = _marginal(noise, kept, data.shape[1])
                columns = slice(None) if len(kept) == data.shape[1] else kept
                self._runs.append((columns, marginal, rows[:, kept]))
                self._log_peak -= len(rows) * (log_determinant / 2 + len(kept) * _LOG_ROOT_TWO_PI)

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        parts = []
        for columns, noise, rows in self._runs:
            differences = (rows - outputs[:, None, columns]).reshape(-1, rows.shape[1])
            parts.append(whiten(noise, differences).reshape(len(outputs), -1))
        residuals = parts[0] if len(parts) == 1 else np.hstack(parts)
        return self._log_peak - np.einsum("nk,nk->n", residuals, residuals) / 2, residuals


def _marginal(noise: GaussianNoise, kept: Array, count: int) -> tuple[GaussianNoise, float]:
    """Return the noise of the `kept` ones of `count` outputs, and its log determinant."""
    if noise.cov is not None:
        cov = noise.cov[np.ix_(kept, kept)]
        return GaussianNoise(cov=cov), float(np.linalg.slogdet(cov)[1])
    sd = np.broadcast_to(np.asarray(noise.sd), count)[kept]
    if noise.correlation is None:
        return GaussianNoise(sd), float(2 * np.log(sd).sum())
    # A Markov chain with links left out is one still, with the products of their correlations.
    links = np.broadcast_to(noise.correlation, count)[: kept[-1] + 1]
    rho = np.multiply.reduceat(links, np.append(0, kept[:-1] + 1))
    log_determinant = 2 * np.log(sd).sum() + np.log((1 - rho[1:]) * (1 + rho[1:])).sum()
    return GaussianNoise(sd, correlation=rho), float(log_determinant)


class _VaryingGaussian(_Gaussian):
    def __init__(self, encoding: Encoding, data: Array) -> None:
        self._encode = encoding
        self._columns, self._readings = np.nonzero(~np.isnan(data))[1], data[~np.isnan(data)]

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        log_sd = self._encode(outputs, theta)[:, outputs.shape[1] + self._columns]
        residuals = (self._readings - outputs[:, self._columns]) * np.exp(-log_sd)
        return -(residuals**2 / 2 + log_sd + _LOG_ROOT_TWO_PI).sum(axis=1), residuals


class _AnyDistribution:
    def __init__(self, noise: Noise, data: Array) -> None:
        self._noise, self._is_read = noise, ~np.isnan(data)
        self._data = np.nan_to_num(data)[:, None]
        self._is_discrete: bool | None = None

    def log_density(self, outputs: Array, theta: Array) -> Array:
        return self._log_density(self._distribution(outputs, theta), len(theta))

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        given, count = self._distribution(outputs, theta), len(theta)
        return self._log_density(given, count), self._normal_scores(given, count, 0.5)

    def scores(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        # A random place within a discrete reading's own step is uniform (Dunn and Smyth, 1996).
        place = random.random((len(theta), self._is_read.sum()))
        return self._normal_scores(self._distribution(outputs, theta), len(theta), place)

    def _normal_scores(self, given: Any, count: int, place: Array | float) -> Array:
        if self._is_discrete:
            log_mass = self._read(given.logpmf(self._data), count)
            less = self._read(given.cdf(self._data), count) - np.exp(log_mass)
            more = self._read(_method(given, "sf", "ccdf")(self._data), count)
            # Where a tail underflows, the reading's own mass is nearly all of it.
            below = np.logaddexp(np.log(less.clip(0)), log_mass + np.log(place))
            above = np.logaddexp(np.log(more), log_mass + np.log1p(-place))
        else:
            below = self._read(given.logcdf(self._data), count)
            above = self._read(_method(given, "logsf", "logccdf")(self._data), count)
        tail = np.minimum(below, above).clip(_LAST_LOG_TAIL, 0)
        return np.asarray(np.nan_to_num(np.copysign(special.ndtri_exp(tail), below - above)))

    def _distribution(self, outputs: Array, theta: Array) -> Any:
        given = self._noise.function(outputs.copy(), theta.copy())
        if self._is_discrete is None:
            median = quantile_functions(given)[0](0.5)
            self._is_discrete = hasattr(given, "pmf") and bool(np.any(given.pmf(median) > 0))
        return given

    def _log_density(self, given: Any, count: int) -> Array:
        terms = (given.logpmf if self._is_discrete else given.logpdf)(self._data)
        return np.asarray(self._read(terms, count).sum(axis=1))

    def _read(self, values: Array, count: int) -> Array:
        """Return (n, readings) of values that broadcast to (repeats, n, d_y)."""
        repeats, outputs = self._is_read.shape
        whole = np.broadcast_to(values, (repeats, count, outputs))
        return np.asarray(whole.transpose(1, 0, 2)[:, self._is_read])


def _method(distribution: Any, older: str, newer: str) -> Any:
    """Return a method that SciPy's two kinds of distribution spell differently."""
    return getattr(distribution, older, None) or getattr(distribution, newer)
