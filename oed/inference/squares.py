"""Any log likelihood as c - |r|^2 / 2, with r a short vector that is nearly linear in theta.

Gauss-Newton steps and polynomials both do far better on r than on the log likelihood itself. The
identity is exact for any choice of r, since c takes up the rest. So a long record's residuals can
be shortened freely: to their coordinates in a small basis, and a random sketch of what that misses.
"""

from __future__ import annotations

import copy
import math

import numpy as np
from scipy import sparse

from oed.arrays import Array
from oed.inference.target import LONG_RECORD, LogLikelihood
from oed.problem.likelihood import Likelihood

#: Residuals are kept whole up to this number, or `LONG_RECORD` where points are few. A sketch has
#: half as many, and gets lengths to 10%.
_SHORT = 128

#: Points that span a basis, unless the parameters need more; and the most numbers in one.
_BASIS, _BASIS_ENTRIES = 24, 2**24

#: A basis comes from a Gram matrix, which resolves lengths down to this share of the longest.
_RESOLVED = 1e-6

#: Stands for a likelihood of zero, where differences must stay finite.
_IMPOSSIBLE = -1e30

#: Directions in which a polynomial's residuals are shorter than this are left out.
_NEGLIGIBLE = 1e-6


class Squares:
    """The columns (c, r) of each measurement in turn, shortened to suit the region of `z`.

    Creating one is collective, and so is calling it.

    Attributes
    ----------
    is_constant : bool array of shape (width,)
        Marks the columns c.
    """

    batch, is_slow, shows_edges = math.inf, False, False  # See `Outputs`.

    def __init__(self, target: LogLikelihood, z: Array) -> None:
        self._target, counts = target, list(target.counts)
        short = LONG_RECORD if target.expensive else _SHORT
        self._shorteners: list[_Shortener | None] = [None] * len(counts)
        if max(counts) > short:
            rows = min(max(_BASIS, 2 * target.dimension), max(_BASIS_ENTRIES // sum(counts), 4))
            found = target.map(target.residuals, z[:rows])
            for index, residuals in enumerate(np.split(found, np.cumsum(counts)[:-1], axis=1)):
                if counts[index] > short:
                    self._shorteners[index] = shortener = _Shortener(residuals)
                    counts[index] = shortener.width
        self._lay_out([count + target.has_uncertain_noise for count in counts])

    def __call__(self, z: Array) -> Array:
        """Return shape (n, width)."""
        return self._target.map(self._columns, z)

    def sample(self, z: Array) -> Array:
        """Return the same, with NaN where the likelihood is zero."""
        columns = self(z)
        columns[columns.min(axis=1) < _IMPOSSIBLE / 2] = np.nan
        return columns

    def decode(self, columns: Array, z: Array, residuals: bool) -> list[tuple[Array, Array]]:
        """Return the log likelihood and the residuals of each measurement. Local."""
        blocks = np.split(columns, np.flatnonzero(self.is_constant)[1:], axis=1)
        return [(b[:, 0] - np.einsum("nk,nk->n", b[:, 1:], b[:, 1:]) / 2, b[:, 1:]) for b in blocks]

    def distance(self, columns: Array, others: Array, z: Array) -> Array:
        """Return how far apart the rows are, in noise deviations."""
        return np.linalg.norm(columns - others, axis=1)

    def compress(self, coefficients: Array) -> tuple[Squares, Array]:
        """Rotate a polynomial's residuals, which keeps their length, into as few as will do.

        The first result can only decode them.
        """
        blocks, other = [], copy.copy(self)
        for block in np.split(coefficients, np.flatnonzero(self.is_constant)[1:], axis=1):
            left, lengths, _ = np.linalg.svd(block[:, 1:], full_matrices=False)
            blocks.append(np.hstack([block[:, :1], (left * lengths)[:, lengths > _NEGLIGIBLE]]))
        other._shorteners = []  # They may hold the basis of a long record.
        other._lay_out([block.shape[1] - 1 for block in blocks])
        return other, np.hstack(blocks)

    def _lay_out(self, counts: list[int]) -> None:
        self.is_constant = np.concatenate([np.arange(count + 1) == 0 for count in counts])
        self.counts, self.scale = counts, np.ones(len(self.is_constant))

    def _columns(self, z: Array) -> Array:
        columns = []
        for (log_likelihood, residuals), shorten in zip(
            self._target.evaluate(z), self._shorteners, strict=True
        ):
            short = shorten(residuals) if shorten else residuals
            if self._target.has_uncertain_noise:
                # The residuals hold half of the information on a noise's size, and the logarithm
                # of its determinant the other. Without that, each step would go twice too far.
                peak = log_likelihood + np.square(residuals).sum(axis=1) / 2
                short = np.column_stack([short, peak / np.sqrt(max(residuals.shape[1], 1))])
            short[log_likelihood < _IMPOSSIBLE] = 0.0  # Their squares would round it away.
            rest = log_likelihood.clip(_IMPOSSIBLE) + np.square(short).sum(axis=1) / 2
            columns += [rest[:, None], short]
        return np.hstack(columns)


class SumOfSquares:
    """What a climb needs of a likelihood, for signals that `Squares` gives. It ignores the data."""

    pull_back = Likelihood.pull_back

    def __init__(self, is_constant: Array) -> None:
        self._is_constant = is_constant

    def log_density(self, data: Array, signals: Array) -> Array:
        """Return the sum of the log likelihoods."""
        return np.where(self._is_constant, signals, -(signals**2) / 2).sum(axis=-1)

    def score(self, data: Array, signal: Array) -> Array:
        """Return its gradient in the signal."""
        return np.where(self._is_constant, 1.0, -signal)

    def curvature(self, data: Array, signal: Array) -> Array:
        """Return its curvature in the signal."""
        return np.broadcast_to(np.where(self._is_constant, 0.0, 1.0), signal.shape)


class _Shortener:
    def __init__(self, residuals: Array) -> None:
        centre, count, buckets = residuals.mean(axis=0), residuals.shape[1], _SHORT // 2
        spanning = residuals - centre
        squares, mixtures = np.linalg.eigh(spanning @ spanning.T)
        kept = squares > _RESOLVED**2 * max(squares[-1], 1.0)
        self._basis = (mixtures[:, kept] / np.sqrt(squares[kept])).T @ spanning
        # What the basis leaves of the typical residual is mostly noise, and belongs in c.
        self._noise = centre - (self._basis @ centre) @ self._basis
        random = np.random.default_rng(0)
        entries = random.choice([-1.0, 1.0], count), random.integers(buckets, size=count)
        self._sketch = sparse.csc_matrix((*entries, np.arange(count + 1)), (buckets, count))
        self._sketched = (self._sketch @ np.vstack([self._basis, self._noise]).T).T
        self.width = len(self._basis) + buckets

    def __call__(self, residuals: Array) -> Array:
        along = residuals @ self._basis.T
        sketched = np.array([self._sketch @ row for row in residuals])
        return np.hstack([along, sketched - along @ self._sketched[:-1] - self._sketched[-1]])
