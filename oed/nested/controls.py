"""Regression control variates for the outer loop.

Gaussian coordinates enter the information like z^2 / 2. That unbounded term slows Sobol' points
from the variance rate 3 to 2 and skews the replicates, but its mean is known, so it can be
taken out. Each replicate uses coefficients fitted to others, which keeps it unbiased.
"""

from __future__ import annotations

import numpy as np

from oed.arrays import Array

#: Up to this many coordinates, their products are few enough to be controls too.
MAX_CROSSED = 7

#: Controls can be nearly dependent, and this much of a ridge keeps their coefficients tame.
_RIDGE = 1e-5

#: The replicates are dealt into this many groups, and each group is left out of one fit.
_FOLDS = 4

#: Points per coefficient below which a fit would add more noise than it removes.
_POINTS_PER_TERM = 10


def quadratics(coordinates: Array, variances: Array) -> Array:
    """Return terms of mean zero, (terms, n), in independent symmetric `coordinates`, (d, n)."""
    terms = [coordinates, coordinates**2 - variances[:, None]]
    if len(coordinates) <= MAX_CROSSED:
        terms += [coordinates[:axis] * coordinates[axis] for axis in range(1, len(coordinates))]
    return np.concatenate(terms)


def moments(controls: list[Array], values: Array, replicates: int) -> Array:
    """Return the sums of products of (1, controls, values), one matrix per replicate."""
    rows = np.vstack([np.ones_like(values), *controls, values])
    by_replicate = rows.reshape(len(rows), replicates, -1).transpose(1, 0, 2)
    return by_replicate @ by_replicate.transpose(0, 2, 1)


def explained(sums: Array) -> Array:
    """Return the part of each replicate's mean that its controls explain, from its `moments`."""
    folds = np.array([sums[fold::_FOLDS].sum(axis=0) for fold in range(min(_FOLDS, len(sums)))])
    others = folds.sum(axis=0) - folds
    if others[0, 0, 0] < _POINTS_PER_TERM * sums.shape[1]:
        return np.zeros(len(sums))
    gram = others[:, :-1, :-1] + _RIDGE * others[0, 0, 0] * np.eye(sums.shape[1] - 1)
    fits = np.linalg.solve(gram, others[:, :-1, -1:])[:, 1:, 0]
    coefficients = fits[np.arange(len(sums)) % _FOLDS]
    return np.einsum("rk,rk->r", coefficients, sums[:, 0, 1:-1]) / sums[:, 0, 0]
