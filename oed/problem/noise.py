"""Observation noise, as the user states it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from oed.arrays import Array
from oed.errors import InputError, InputTypeError

#: With a reciprocal condition number below this, rounding decides the smallest variance.
_SINGULAR = 1e-14


class GaussianNoise:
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
        self.correlation = None if correlation is None else _correlations(correlation)
        self.sd = sd if sd is None or callable(sd) else _deviations(sd)
        self.cov = None if cov is None else _numbers("cov", cov)
        self._factor = None if self.cov is None else _cholesky(self.cov)

    def __repr__(self) -> str:
        given = f"sd={self.sd!r}" if self.cov is None else f"cov={self.cov!r}"
        if self.correlation is not None:
            given += f", correlation={self.correlation!r}"
        return f"GaussianNoise({given})"


@dataclass(frozen=True)
class Noise:
    """Data from any SciPy distribution, continuous or discrete, independently for each output.

    Parameters
    ----------
    function : callable
        ``function(outputs, theta)`` gets shapes (n, d_y) and (n, d_theta), and returns a
        distribution whose parameters broadcast to (n, d_y), such as ``stats.poisson(outputs)``.
    """

    function: Callable[[Array, Array], Any]

    def __post_init__(self) -> None:
        if not callable(self.function) or hasattr(self.function, "freeze"):
            raise InputTypeError(
                "Noise needs a function such as lambda outputs, theta: stats.poisson(outputs), "
                f"got {self.function!r}",
                "noise",
            )


def whiten(noise: GaussianNoise, outputs: Array) -> Array:
    """Return `outputs`, shape (n, d_y), in units in which constant `noise` is standard."""
    count = outputs.shape[1]
    if noise._factor is not None:
        factor = _per_output("cov", noise._factor, count)
        return np.asarray(linalg.solve_triangular(factor, outputs.T, lower=True).T)
    scores: Array = outputs / _per_output("sd", np.asarray(noise.sd), count)
    if noise.correlation is not None:
        rho = np.broadcast_to(_per_output("correlation", noise.correlation, count), count)[1:]
        # What the reading before does not predict is independent of all earlier readings.
        scores[:, 1:] -= rho * scores[:, :-1]
        scores[:, 1:] /= np.sqrt((1 - rho) * (1 + rho))
    return scores


def _per_output(key: str, values: Array, count: int) -> Array:
    if values.ndim and len(values) != count and values.shape != (1,):
        raise InputError(
            f"the noise's {key} has shape {values.shape}, but the model returns "
            f"{count} outputs; give one entry per output",
            key,
        )
    return values


def _numbers(key: str, given: Any) -> Array:
    try:
        values = np.array(given)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "iuf":
        raise InputTypeError(f"{key} must be a number or an array of numbers, got {given!r}", key)
    values = values.astype(float)
    values.flags.writeable = False
    return values


def _deviations(given: Any) -> Array:
    sd = _numbers("sd", given)
    if sd.ndim > 1 or sd.size == 0:
        raise InputError(
            f"sd must be a number or one per output, got shape {sd.shape}; a matrix goes in cov",
            "sd",
        )
    if not np.all(np.isfinite(sd) & (sd > 0)):
        raise InputError(f"sd must be positive and finite, got {given}", "sd")
    return sd


def _correlations(given: Any) -> Array:
    rho = _numbers("correlation", given)
    if rho.ndim > 1 or rho.size == 0:
        raise InputError(
            f"correlation must be a number or one per output, got shape {rho.shape}; a matrix "
            "goes in cov",
            "correlation",
        )
    if not np.all(valid := abs(rho) < 1 - _SINGULAR):
        raise InputError(
            f"correlation must lie strictly between -1 and 1, got {rho[~valid][0]}", "correlation"
        )
    return rho


def _cholesky(cov: Array) -> Array:
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or cov.size == 0:
        raise InputError(f"cov must be a square matrix, got shape {cov.shape}", "cov")
    scale = np.outer(*[np.sqrt(abs(np.diag(cov)))] * 2)
    if not (np.all(np.isfinite(cov)) and np.all(abs(cov - cov.T) <= 1e-10 * scale)):
        raise InputError("cov must be finite and symmetric", "cov")
    if np.all(np.diag(cov) > 0):
        # Rounding lets a singular matrix factorize at some scales, so its condition decides.
        correlation = cov / scale
        factor, failed = linalg.lapack.dpotrf(correlation, lower=True)
        norm = abs(correlation).sum(axis=0).max()
        if not failed and linalg.lapack.dpocon(factor, norm, uplo="L")[0] > _SINGULAR:
            return np.asarray(np.sqrt(np.diag(cov))[:, None] * factor)
    least, *_, most = np.linalg.eigvalsh(cov).repeat(2)
    if least < -_SINGULAR * abs(most):
        raise InputError(f"cov must be positive definite, but has the eigenvalue {least:g}", "cov")
    raise InputError(
        "cov must be positive definite, but is singular to rounding: some combination of the "
        "outputs would have no noise; add each sensor's own variance to the diagonal",
        "cov",
    )
