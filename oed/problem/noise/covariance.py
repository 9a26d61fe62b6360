"""The covariance of constant Gaussian noise as an operator, so that no matrix need be formed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from oed.arrays import Array
from oed.errors import InputError
from oed.problem.noise.arguments import per_output, read_numbers

#: With a reciprocal condition number below this, rounding decides the smallest variance.
_SINGULAR = 1e-14


class Covariance(ABC):
    """A covariance L L', known by what its lower triangular factor L does.

    Attributes
    ----------
    sd : array
        The deviation of each output, or one for all.
    key : str
        The user's argument that states it.
    """

    sd: Array
    is_diagonal: bool
    key = "sd"

    @abstractmethod
    def whiten(self, errors: Array) -> Array:
        """Return the inverse of L times each row, in a new array."""

    @abstractmethod
    def colour(self, scores: Array) -> Array:
        """Return L times one vector."""

    @abstractmethod
    def marginal(self, kept: Array, count: int) -> tuple[Covariance, float]:
        """Return the covariance of the `kept` ones of `count` outputs, and its log determinant."""


class Diagonal(Covariance):
    """Independent errors."""

    is_diagonal = True

    def __init__(self, sd: Array) -> None:
        self.sd = sd

    def whiten(self, errors: Array) -> Array:
        return errors / per_output("sd", self.sd, errors.shape[1])

    def colour(self, scores: Array) -> Array:
        return scores * per_output("sd", self.sd, len(scores))

    def marginal(self, kept: Array, count: int) -> tuple[Covariance, float]:
        sd = np.broadcast_to(self.sd, count)[kept]
        return Diagonal(sd), float(2 * np.log(sd).sum())


class Autoregressive(Diagonal):
    """Errors that are a Markov chain, with the `correlation` of each with the one before."""

    def __init__(self, sd: Array, correlation: Array) -> None:
        self.sd, self.correlation = sd, correlation
        self.is_diagonal = not np.any(correlation[1:] if correlation.size > 1 else correlation)

    def whiten(self, errors: Array) -> Array:
        """Return the innovations: what the error before does not predict of each."""
        scores, rho = super().whiten(errors), self.links(errors.shape[1])[1:]
        scores[:, 1:] -= rho * scores[:, :-1]
        scores[:, 1:] /= np.sqrt((1 - rho) * (1 + rho))
        return scores

    def colour(self, scores: Array) -> Array:
        """Run the chain on these innovations."""
        rho = np.append(0.0, self.links(len(scores))[1:])
        bands = np.array([np.ones_like(rho), -np.roll(rho, -1)])
        innovations = np.sqrt((1 - rho) * (1 + rho)) * scores
        return super().colour(linalg.solve_banded((1, 0), bands, innovations))

    def marginal(self, kept: Array, count: int) -> tuple[Autoregressive, float]:
        """Return the chain whose links are the products of those that are left out."""
        diagonal, log_determinant = super().marginal(kept, count)
        rho = np.multiply.reduceat(self.links(count)[: kept[-1] + 1], np.append(0, kept[:-1] + 1))
        log_determinant += float(np.log((1 - rho[1:]) * (1 + rho[1:])).sum())
        return Autoregressive(diagonal.sd, rho), log_determinant

    def links(self, count: int) -> Array:
        """Return the correlation of each of `count` errors with the one before."""
        return np.broadcast_to(per_output("correlation", self.correlation, count), count)


class Dense(Covariance):
    """Any positive definite matrix, by its Cholesky factor."""

    key = "cov"

    def __init__(self, matrix: Array) -> None:
        self.matrix, self._factor = matrix, _cholesky(matrix)
        self.sd, self.is_diagonal = np.sqrt(np.diag(matrix)), not np.tril(matrix, -1).any()

    def whiten(self, errors: Array) -> Array:
        factor = per_output("cov", self._factor, errors.shape[1])
        return linalg.solve_triangular(factor, errors.T, lower=True).T

    def colour(self, scores: Array) -> Array:
        return per_output("cov", self._factor, len(scores)) @ scores

    def marginal(self, kept: Array, count: int) -> tuple[Covariance, float]:
        part = self if len(kept) == count else Dense(self.matrix[np.ix_(kept, kept)])
        return part, float(2 * np.log(np.diag(part._factor)).sum())


class Blocks(Covariance):
    """Independent groups: each of `parts` is the ascending indices of some outputs, and theirs."""

    def __init__(self, parts: Sequence[tuple[Array, Covariance]]) -> None:
        self._parts, self.is_diagonal = parts, all(part.is_diagonal for _, part in parts)
        self.sd = np.empty(sum(len(own) for own, _ in parts))
        for own, part in parts:
            self.sd[own] = per_output("sd", part.sd, len(own))

    def whiten(self, errors: Array) -> Array:
        scores = np.empty((len(errors), len(per_output("sd", self.sd, errors.shape[1]))))
        for own, part in self._parts:
            scores[:, own] = part.whiten(errors[:, own])
        return scores

    def colour(self, scores: Array) -> Array:
        errors = np.empty_like(scores)
        for own, part in self._parts:
            errors[own] = part.colour(scores[own])
        return errors

    def marginal(self, kept: Array, count: int) -> tuple[Covariance, float]:
        parts, log_determinant = [], 0.0
        for own, part in self._parts:
            if len(some := np.flatnonzero(np.isin(own, kept))):
                marginal, each = part.marginal(some, len(own))
                parts.append((np.searchsorted(kept, own[some]), marginal))
                log_determinant += each
        return Blocks(parts), log_determinant


def read_deviations(given: Any) -> Array:
    """Return a user's standard deviations, checked."""
    sd = _read_list("sd", given)
    if not np.all(np.isfinite(sd) & (sd > 0)):
        raise InputError(f"sd must be positive and finite, got {given}", "sd")
    return sd


def read_correlations(given: Any) -> Array:
    """Return a user's correlations of neighbours, checked."""
    rho = _read_list("correlation", given)
    if not np.all(valid := abs(rho) < 1 - _SINGULAR):
        raise InputError(
            f"correlation must lie strictly between -1 and 1, got {rho[~valid][0]}", "correlation"
        )
    return rho


def _read_list(key: str, given: Any) -> Array:
    values = read_numbers(key, given)
    if values.ndim > 1 or values.size == 0:
        expected = f"{key} must be a number or one per output"
        raise InputError(f"{expected}, got shape {values.shape}; a matrix goes in cov", key)
    return values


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
            return np.sqrt(np.diag(cov))[:, None] * factor
    least, *_, most = np.linalg.eigvalsh(cov).repeat(2)
    if least < -_SINGULAR * abs(most):
        raise InputError(f"cov must be positive definite, but has the eigenvalue {least:g}", "cov")
    raise InputError(
        "cov must be positive definite, but is singular to rounding: some combination of the "
        "outputs would have no noise; add each sensor's own variance to the diagonal",
        "cov",
    )
