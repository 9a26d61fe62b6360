"""Gaussian observation noise, as the user states it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from oed.arrays import Array
from oed.errors import InputError, InputTypeError


class GaussianNoise:
    """Additive Gaussian noise with zero mean. Give exactly one of `sd` and `cov`.

    Parameters
    ----------
    sd : float, array of shape (d_y,), or callable
        Standard deviation of each output. A callable gets the noise-free outputs, shape
        (n, d_y), and returns deviations that broadcast to that shape.
    cov : array of shape (d_y, d_y)
        A symmetric positive definite covariance.
    """

    def __init__(
        self,
        sd: ArrayLike | Callable[[Array], ArrayLike] | None = None,
        *,
        cov: ArrayLike | None = None,
    ) -> None:
        if (sd is None) == (cov is None):
            raise InputError("GaussianNoise needs exactly one of sd and cov", "noise")
        self.sd = sd if sd is None or callable(sd) else _deviations(sd)
        self.cov = None if cov is None else _numbers("cov", cov)
        self._factor = None if self.cov is None else _cholesky(self.cov)

    def __repr__(self) -> str:
        given = f"sd={self.sd!r}" if self.cov is None else f"cov={self.cov!r}"
        return f"GaussianNoise({given})"


def whiten(noise: GaussianNoise, outputs: Array) -> Array:
    """Return `outputs`, shape (n, d_y), in units in which constant `noise` is standard."""
    scale = np.asarray(noise.sd if noise._factor is None else noise._factor)
    if scale.ndim and len(scale) != outputs.shape[1] and scale.shape != (1,):
        key = "sd" if noise.cov is None else "cov"
        raise InputError(
            f"the noise's {key} has shape {scale.shape}, but the model returns "
            f"{outputs.shape[1]} outputs; give one entry per output",
            key,
        )
    if scale.ndim == 2:
        return np.asarray(linalg.solve_triangular(scale, outputs.T, lower=True).T)
    return np.asarray(outputs / scale)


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


def _cholesky(cov: Array) -> Array:
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or cov.size == 0:
        raise InputError(f"cov must be a square matrix, got shape {cov.shape}", "cov")
    scale = np.sqrt(abs(np.outer(np.diag(cov), np.diag(cov))))
    if not (np.all(np.isfinite(cov)) and np.all(abs(cov - cov.T) <= 1e-10 * scale)):
        raise InputError("cov must be finite and symmetric", "cov")
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        raise InputError(
            f"cov must be positive definite, but has the eigenvalue {np.linalg.eigvalsh(cov)[0]:g}",
            "cov",
        ) from None
