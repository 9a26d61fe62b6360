"""A likelihood whose residuals are affine in most normal scores, w, and polynomial in the few, u.

Given u the posterior of w is Gaussian, so w is integrated out and u alone has to be explored. For
the top of the posterior that is variable projection (Golub and Pereyra, 1973).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from oed.arrays import Array
from oed.inference.target import LogLikelihood, Scores, Target, log_prior
from oed.problem.prior import MAX_SCORE, Chart, Prior
from oed.surrogates.interpolant import Interpolant

#: The polynomial grows until it is within so many noise deviations on so many points of the prior;
#: or has so many nodes, or holds so many numbers.
_AIM, _CHECKS, _MOST_NODES, _MOST_ENTRIES = 5e-4, 16, 400, 2**26

#: Directions in which the residuals move by fewer noise deviations are left out.
_NEGLIGIBLE = 1e-5

#: Beyond this normal score, the polynomial is held. Its check shows if the posterior lies there.
_FARTHEST = 8.0

_BLOCK_ENTRIES = 2**21


class Given(NamedTuple):
    """The posterior of w given each u: its informed part's `mean`, and its precision's `factor`."""

    mean: Array
    factor: Array
    log_volume: Array
    residuals: Array
    log_likelihood: Array


class AffineLikelihood(LogLikelihood):
    """A fit to `target` that is affine in the `linear` scores. Creating one is collective.

    Attributes
    ----------
    marginal : LogLikelihood
        The likelihood of u, with w integrated out.
    """

    expensive, _batch = True, 256

    def __init__(self, target: Target, linear: Array) -> None:
        super().__init__(target.readings, target.scores, target.run)
        self.linear, gaussian = linear, target.scores.prior.gaussian[~linear]
        self._few = Prior([Chart(gaussian, len(gaussian), np.copy)], len(gaussian), MAX_SCORE)
        self._polynomial = Interpolant(self._few, np.ones(1)) if len(gaussian) else None
        table = self._fit(target)
        self.nodes, cuts = len(table), np.cumsum([len(self.counts), *self.counts])[:-1]
        constants, *parts = np.split(table, cuts, axis=2)
        self._constants, parts = constants[:, 0], list(map(_shortened, parts))
        self.counts, table = [one.shape[2] for one in parts], np.concatenate(parts, axis=2)
        slopes = np.linalg.qr(np.vstack(table[:, 1:].swapaxes(1, 2)), "r")
        _, lengths, self._axes = np.linalg.svd(slopes)
        self._rank = max(int(np.sum(lengths > _NEGLIGIBLE)), 1)
        self._table = np.hstack([table[:, :1], self._axes[: self._rank] @ table[:, 1:]])
        self.work = (self._table.size + self._rank**3) / 8
        self.marginal = _Marginal(self, Scores(self._few))

    def evaluate(self, z: Array, residuals: bool = True) -> list[tuple[Array, Array]]:
        weights = self._weights(z[:, ~self.linear])
        informed = np.insert(z[:, self.linear] @ self._axes[: self._rank].T, 0, 1.0, axis=1)
        found = np.einsum("nk,knr->nr", weights, informed @ self._table)
        parts = zip(
            (weights @ self._constants).T,
            np.split(found, np.cumsum(self.counts)[:-1], 1),
            strict=True,
        )
        return [(constant - np.square(own).sum(axis=1) / 2, own) for constant, own in parts]

    def given(self, u: Array) -> Given:
        """Return the posterior at each of a few `u`."""
        weights = self._weights(u)
        table = np.tensordot(weights, self._table, 1)
        start, slopes = table[:, 0], table[:, 1:]
        precision = slopes @ slopes.swapaxes(1, 2) + np.eye(self._rank)
        mean = -np.linalg.solve(precision, slopes @ start[..., None])[..., 0]
        residuals = np.hstack([start + np.einsum("na,nar->nr", mean, slopes), mean])
        factor = np.linalg.cholesky(precision)
        volume = -np.log(factor.diagonal(0, 1, 2)).sum(axis=1)
        heights = (weights @ self._constants).sum(axis=1) - np.square(residuals).sum(axis=1) / 2
        return Given(mean, factor, volume, residuals, heights + volume)

    def complete(self, u: Array, normals: Array) -> tuple[Array, Array]:
        """Return the scores that standard `normals` give at `u`, and their log density given u."""
        z, log_density = np.empty((len(u), self.dimension)), log_prior(normals)
        distinct, owners = np.unique(np.insert(u, 0, 0.0, axis=1), axis=0, return_inverse=True)
        turned, owners, rank = np.array(normals), owners.ravel(), self._rank
        for first in range(0, len(distinct), block := _BLOCK_ENTRIES // self._table[0].size + 1):
            given = self.given(distinct[first : first + block, 1:])
            for number, (mean, factor, volume) in enumerate(zip(*given[:3], strict=True), first):
                rows = np.flatnonzero(owners == number)
                turned[rows, :rank] = mean + linalg.blas.dtrsm(
                    1.0, factor, normals[rows, :rank], side=1, lower=True
                )
                log_density[rows] -= volume
        z[:, ~self.linear], z[:, self.linear] = u, turned @ self._axes
        return z, log_density

    def _weights(self, u: Array) -> Array:
        if self._polynomial is None:
            return np.ones((len(u), 1))
        x = np.where(self._few.gaussian, u.clip(-_FARTHEST, _FARTHEST), self._few.from_scores(u))
        return self._polynomial(x, np.eye(self._polynomial.n_nodes))

    def _fit(self, target: Target) -> Array:
        """Return the coefficients: (terms, one and then the linear scores, columns)."""
        linear, few = self.linear, self._few
        steps = np.eye(self.dimension + 1, self.dimension, -1)[np.append(True, linear)]

        def tables(x: Array) -> Array:
            z = np.tile(steps, (len(x), 1, 1))
            z[..., ~linear] = np.where(few.gaussian, x, few.scores(x))[:, None]
            found = target.map(target.decompose, np.vstack(z)).reshape(len(x), len(steps), -1)
            found[:, 1:] -= found[:, :1]
            return found

        if self._polynomial is None:
            return tables(np.empty((1, 0)))
        z = np.random.default_rng(0).normal(size=(_CHECKS, self.dimension))
        truth, ones = target.map(target.decompose, z), np.insert(z[:, linear], 0, 1.0, axis=1)
        self._polynomial = polynomial = Interpolant(few, np.ones(len(steps) * truth.shape[1]))
        terms = polynomial.first_terms()
        while True:
            polynomial.add(terms, tables(polynomial.nodes(terms)).reshape(len(terms), -1))
            table = polynomial.coefficients.reshape(polynomial.n_nodes, len(steps), -1)
            errors = np.einsum("nk,knr->nr", self._weights(z[:, ~linear]), ones @ table) - truth
            terms = polynomial.propose(polynomial.next_count)
            is_full = len(table) > _MOST_NODES or table.size > _MOST_ENTRIES
            if np.square(errors).sum() <= _CHECKS * _AIM**2 or is_full or not terms:
                return table
            if target.limit(2 * len(terms) * len(steps)):
                return table


class _Marginal(LogLikelihood):
    expensive, _batch = True, 64

    def __init__(self, joint: AffineLikelihood, scores: Scores) -> None:
        super().__init__(joint.readings[:1], scores, joint.run)
        self._joint, self.work = joint, joint.work
        self.counts = [joint.given(np.zeros((1, self.dimension))).residuals.shape[1]]

    def evaluate(self, z: Array, residuals: bool = True) -> list[tuple[Array, Array]]:
        given = self._joint.given(z)
        return [(given.log_likelihood, given.residuals)]


def _shortened(table: Array) -> Array:
    """Rotate the residuals, which keeps their length, into as few as will do."""
    left, lengths, _ = np.linalg.svd(np.vstack(table), full_matrices=False)
    return np.reshape((left * lengths)[:, lengths > _NEGLIGIBLE], (*table.shape[:2], -1))
