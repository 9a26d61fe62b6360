"""Additive Gaussian noise: with a constant covariance, or a size that follows the outputs."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array
from oed.errors import InputError, ModelError
from oed.problem.likelihood import ConstantNoise, SignalNoise
from oed.problem.noise.arguments import per_output, read_numbers
from oed.problem.noise.covariance import (
    Autoregressive,
    Covariance,
    Dense,
    Diagonal,
    read_correlations,
    read_deviations,
)
from oed.problem.noise.interface import Density, Encoding, NoiseModel, StatedNoise, Typical

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class GaussianNoise(StatedNoise):
    """Additive Gaussian noise with zero mean. Give exactly one of `sd` and `cov`.

    Parameters
    ----------
    sd : float, array of shape (d_y,), or callable
        Standard deviation of each output. A callable gets the noise-free outputs, shape
        (n, d_y), and returns deviations that broadcast to that shape.
    cov : array of shape (d_y, d_y)
        A symmetric positive definite covariance.
    correlation : float or array of shape (d_y,), optional
        Of each output's error with that of the output before it, for a constant `sd`. The errors
        are a Markov chain, so an entry of 0 starts a new sensor. The first entry has no effect.
    """

    def __init__(
        self,
        sd: ArrayLike | Callable[[Array], ArrayLike] | None = None,
        *,
        cov: ArrayLike | None = None,
        correlation: ArrayLike | None = None,
    ) -> None:
        if (sd is None) == (cov is None):
            raise InputError("GaussianNoise needs exactly one of sd and cov", "noise")
        if correlation is not None and (sd is None or callable(sd)):
            other = "cov, which holds the correlations itself" if sd is None else "a callable sd"
            raise InputError(
                f"correlation cannot be combined with {other}; give it with a constant sd",
                "correlation",
            )
        self.correlation = None if correlation is None else read_correlations(correlation)
        self.sd = sd if sd is None or callable(sd) else read_deviations(sd)
        self.cov = None if cov is None else read_numbers("cov", cov)
        if self.cov is not None:
            self._model = ConstantGaussian(Dense(self.cov))
        elif callable(self.sd):
            self._model = VaryingGaussian(self.sd)
        elif self.correlation is None:
            self._model = ConstantGaussian(Diagonal(np.asarray(self.sd)))
        else:
            self._model = _MarkovGaussian(Autoregressive(np.asarray(self.sd), self.correlation))

    def __repr__(self) -> str:
        given = f"sd={self.sd!r}" if self.cov is None else f"cov={self.cov!r}"
        if self.correlation is not None:
            given += f", correlation={self.correlation!r}"
        return f"GaussianNoise({given})"


class Gaussian(NoiseModel):
    """What all models of additive Gaussian noise share."""

    is_gaussian = True
    widening_remedy = "raise the noise's sd by that factor"
    drift_remedy = "give the noise {}"


class GaussianOfOutputs(Gaussian):
    """Gaussian noise that does not depend on theta, unless through the outputs."""

    @abstractmethod
    def sd(self, outputs: Array) -> Array:
        """Return the standard deviations, in the shape (n, d_y) of `outputs`."""

    def deviations(self, outputs: Array, theta: Array) -> Array:
        return self.sd(outputs[None])[0]

    def simulate(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        covariance = self.covariance or Diagonal(self.deviations(outputs, theta))
        return outputs + covariance.colour(random.normal(size=len(outputs)))

    def marginals(self) -> Callable[[Array, Array], Any]:
        """Return the normal distribution of each reading, unless they are correlated."""
        from scipy import stats  # Slow to import.

        if self.covariance and not self.covariance.is_diagonal:
            raise InputError(
                "Censored needs independent readings, but this GaussianNoise is correlated; give "
                "it an sd alone, or leave out the readings that saturate",
                "noise",
            )
        return lambda outputs, theta: stats.norm(outputs, self.sd(outputs))


class ConstantGaussian(GaussianOfOutputs):
    """Gaussian noise with a constant covariance, of any structure."""

    covariance: Covariance

    def __init__(self, covariance: Covariance) -> None:
        self.covariance = covariance

    def encoding(self, repeats: int, cut: float, typical: Typical) -> Encoding:
        return Whitening(self.covariance, repeats, cut)

    def density(self, data: Array, typical: Typical) -> Density:
        return _ConstantDensity(self.covariance, data)

    def sd(self, outputs: Array) -> Array:
        sd = per_output(self.covariance.key, self.covariance.sd, outputs.shape[1])
        return np.broadcast_to(sd, outputs.shape)


class _MarkovGaussian(ConstantGaussian):
    """The user has stated a correlation, whose zeros tell the sensors apart."""

    covariance: Autoregressive
    drift_remedy = "in place of its correlation, give the noise {}"

    def sensor_starts(self, count: int) -> Array:
        if not np.any(self.covariance.correlation):
            return super().sensor_starts(count)
        return np.append(0, np.flatnonzero(self.covariance.links(count)[1:] == 0) + 1)


class VaryingGaussian(GaussianOfOutputs):
    """Independent Gaussian noise whose deviations are a user's `function` of the outputs."""

    def __init__(self, function: Callable[[Array], ArrayLike]) -> None:
        self.function = function

    def encoding(self, repeats: int, cut: float, typical: Typical) -> Encoding:
        return _WithDeviations(self.sd, repeats, cut)

    def density(self, data: Array, typical: Typical) -> Density:
        return _VaryingDensity(self.sd, data)

    def sd(self, outputs: Array) -> Array:
        try:
            return np.broadcast_to(np.asarray(self.function(outputs.copy()), float), outputs.shape)
        except Exception as error:
            raise ModelError(
                f"the noise's sd function must map outputs of shape {outputs.shape} to "
                f"deviations of that shape, but: {type(error).__name__}: {error}"
            ) from error


class Whitening:
    """Constant Gaussian noise: the signal is the outputs in units of the mean's noise."""

    def __init__(self, covariance: Covariance, repeats: int, cut: float) -> None:
        self.likelihood = ConstantNoise(cut)
        self._covariance, self._gain = covariance, math.sqrt(repeats)

    def __call__(self, outputs: Array, theta: Array) -> Array:
        signals = self._covariance.whiten(outputs)
        signals *= self._gain
        return signals

    def diagnose(self, outputs: Array, theta: Array, place: str) -> str:
        """Only overflow can spoil a finite output."""
        return f"an output overflows in units of the noise for {place}; check the noise's units"


class _WithDeviations:
    """Gaussian noise whose size follows the outputs: they come first, then its logarithms."""

    def __init__(self, deviations: Callable[[Array], Array], repeats: int, cut: float) -> None:
        self.likelihood = SignalNoise(repeats, cut)
        self._deviations = deviations

    def __call__(self, outputs: Array, theta: Array) -> Array:
        deviations = self._deviations(outputs)
        with np.errstate(all="ignore"):
            return np.concatenate([outputs, np.log(deviations)], axis=1)

    def diagnose(self, outputs: Array, theta: Array, place: str) -> str:
        """Name the first deviation that is not positive."""
        deviations = self._deviations(outputs[None])[0]
        column = np.argmin(np.isfinite(deviations) & (deviations > 0))
        return (
            f"the noise's sd function returned {deviations[column]} for output {column} = "
            f"{outputs[column]:g} at {place}; deviations must be positive, so give it a floor"
        )


class _ConstantDensity(Density):
    """Repeats that follow each other and lack the same readings are whitened together."""

    def __init__(self, covariance: Covariance, data: Array) -> None:
        is_read = ~np.isnan(data)
        changes = np.flatnonzero((is_read[1:] != is_read[:-1]).any(axis=1)) + 1
        self._stretches: list[tuple[Array | slice, Covariance, Array]] = []
        self._log_peak = 0.0
        for rows in np.split(data, changes):
            kept = np.flatnonzero(~np.isnan(rows[0]))
            if len(kept):
                marginal, log_determinant = covariance.marginal(kept, data.shape[1])
                columns = slice(None) if len(kept) == data.shape[1] else kept
                self._stretches.append((columns, marginal, rows[:, kept]))
                self._log_peak -= len(rows) * (log_determinant / 2 + len(kept) * _LOG_ROOT_TWO_PI)

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        parts = []
        for columns, covariance, rows in self._stretches:
            differences = (rows - outputs[:, None, columns]).reshape(-1, rows.shape[1])
            parts.append(covariance.whiten(differences).reshape(len(outputs), -1))
        residuals = parts[0] if len(parts) == 1 else np.hstack(parts)
        return self._log_peak - np.einsum("nk,nk->n", residuals, residuals) / 2, residuals


class _VaryingDensity(Density):
    def __init__(self, deviations: Callable[[Array], Array], data: Array) -> None:
        self._deviations = deviations
        self._columns, self._readings = np.nonzero(~np.isnan(data))[1], data[~np.isnan(data)]

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        log_sd = np.log(self._deviations(outputs)[:, self._columns])
        residuals = (self._readings - outputs[:, self._columns]) * np.exp(-log_sd)
        return -(residuals**2 / 2 + log_sd + _LOG_ROOT_TWO_PI).sum(axis=1), residuals
