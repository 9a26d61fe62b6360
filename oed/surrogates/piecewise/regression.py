"""Polynomials of a total degree by robust least squares, and their zero sets as boundaries."""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from oed.arrays import Array
from oed.kernels import newton

#: Monomials of higher degree are too nearly dependent for the normal equations.
MAX_DEGREE = 10
_RIDGE = 1e-13

#: An error of this many times the median, and above the noise, begins to lose its weight.
_OUTLYING = 4.0

#: Keeps a boundary finite where it separates perfectly, and is too small to move it otherwise.
_BOUNDARY_RIDGE = 1e-7
_NEWTON_STEPS = 30


def term_count(dimension: int, degree: int) -> int:
    """Return how many monomials have at most this total degree."""
    return math.comb(dimension + degree, degree)


def highest_degree(dimension: int, terms: float) -> int:
    """Return the highest total degree that needs at most `terms` monomials."""
    return sum(term_count(dimension, degree) <= terms for degree in range(1, MAX_DEGREE + 1))


@functools.cache
def recipe(dimension: int, degree: int) -> Array:
    """Return (parent, axis, 1) of each monomial, by degree: its parent times that coordinate."""
    position: dict[tuple[int, ...], int] = {(): 0}
    rows = [(0, 0, 0)]
    for total in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(dimension), total):
            position[axes] = len(rows)
            rows.append((position[axes[:-1]], axes[-1], 1))
    return np.array(rows, np.int64)


def monomials(z: Array, degree: int) -> Array:
    """Return the monomials at the points `z`, shape (n, terms)."""
    zeros = np.zeros((z.shape[1], 2))  # They are a Newton basis whose nodes are all at 0.
    return newton.basis(z, recipe(z.shape[1], degree), zeros, zeros + 1).T


class Polynomial(NamedTuple):
    """Coefficients, shape (terms, k), of the monomials in ``(x - centre) / scale``."""

    centre: Array
    scale: Array
    degree: int
    coefficients: Array

    def __call__(self, x: Array) -> Array:
        """Return the values, shape (n, k)."""
        return monomials((x - self.centre) / self.scale, self.degree) @ self.coefficients


class Regression(NamedTuple):
    """A polynomial, and each point's squared error when it is left out of the fit."""

    polynomial: Polynomial
    squares: Array

    @property
    def score(self) -> float:
        """The sum of `penalty`."""
        return float(penalty(self.squares).sum())


def penalty(squares: Array) -> Array:
    """Return a loss that is quadratic below the noise, and that no few outliers can dominate."""
    return np.log1p(squares)


def fit(x: Array, y: Array, degree: int, reweightings: int = 2) -> Regression:
    """Fit `y`, in noise deviations, with the best of the degrees up to `degree` that n allows."""
    centre, scale = _standardize(x)
    degree = min(degree, highest_degree(x.shape[1], len(x) / 2))
    basis, weights = monomials((x - centre) / scale, degree), np.ones(len(x))
    for _ in range(reweightings + 1):
        best, coefficients, squares = _fit_nested(basis, y, weights, x.shape[1], degree)
        outlying = max(_OUTLYING**2 * np.median(squares), 1.0)
        if squares.max() < outlying:
            break
        weights = 1 / (1 + squares / outlying)
    return Regression(Polynomial(centre, scale, best, coefficients), squares)


def _fit_nested(
    basis: Array, y: Array, roots: Array, dimension: int, degree: int
) -> tuple[int, Array, Array]:
    """Return the best degree, its coefficients and its squares, from one factorization."""
    weighted = basis * roots[:, None]
    gram = weighted.T @ weighted
    gram[np.diag_indices_from(gram)] *= 1 + _RIDGE * len(gram)
    factor = np.linalg.cholesky(gram + 1e-30 * np.eye(len(gram)))
    inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
    orthogonal = inverse @ basis.T
    residual, leverage, parts = y.copy(), np.zeros(len(y)), []
    best, least, start = (0, leverage), np.inf, 0
    for total in range(degree + 1):
        block = orthogonal[start : term_count(dimension, total)]
        parts.append((block * roots**2) @ residual)
        residual -= block.T @ parts[-1]
        leverage = leverage + np.einsum("tn,tn->n", block, block) * roots**2
        squares = np.einsum("nk,nk->n", residual, residual) / np.maximum(1 - leverage, 1e-6) ** 2
        if (score := penalty(squares).sum()) < least:
            best, least = (total, squares), score
        start += len(block)
    along = np.concatenate(parts[: best[0] + 1])
    return best[0], inverse[: len(along), : len(along)].T @ along, best[1]


def separate(x: Array, preference: Array, degree: int) -> Polynomial:
    """Return a polynomial with the sign of `preference`, above all where that is large.

    This is logistic regression. Where the signs can be separated, it tends to the widest margin.
    """
    centre, scale = _standardize(x)
    signed = monomials((x - centre) / scale, degree) * np.sign(preference)[:, None]
    costs = abs(preference) / max(abs(preference).max(), 1e-300)

    def objective(coefficients: Array) -> float:
        penalties = costs @ np.logaddexp(0, -(signed @ coefficients))
        return float(penalties + _BOUNDARY_RIDGE * coefficients @ coefficients / 2)

    coefficients = np.zeros(signed.shape[1])
    value = objective(coefficients)
    for _ in range(_NEWTON_STEPS):
        wrong = special.expit(-(signed @ coefficients))
        gradient = (costs * wrong) @ signed - _BOUNDARY_RIDGE * coefficients
        close = wrong > 1e-12
        hessian = (signed[close].T * (costs * wrong * (1 - wrong))[close]) @ signed[close]
        step = np.linalg.solve(hessian + _BOUNDARY_RIDGE * np.eye(len(hessian)), gradient)
        if step @ gradient < 1e-3 * value:
            break
        while (lower := objective(coefficients + step)) > value:
            step /= 2
        coefficients, value = coefficients + step, lower
    return Polynomial(centre, scale, degree, coefficients[:, None])


def _standardize(x: Array) -> tuple[Array, Array]:
    return x.mean(axis=0), np.maximum(x.std(axis=0), 1e-12)
