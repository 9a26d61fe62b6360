"""The principal variances and axes of the rows of a matrix, by the quickest way that is exact."""

from __future__ import annotations

import numpy as np

from oed.arrays import Array

#: A Gram matrix blurs each variance by 1e-16 of their sum. Up to this sum, that is worth no nats.
_MODERATE = 1e6


def principal(rows: Array) -> tuple[Array, Array]:
    """Return the squared singular values, largest first, and the right singular vectors as rows."""
    if len(rows) < rows.shape[1] or not np.vdot(rows, rows) < _MODERATE:
        _, spreads, axes = np.linalg.svd(rows, full_matrices=False)
        return spreads**2, axes
    variances, axes = np.linalg.eigh(rows.T @ rows)
    return abs(variances[::-1]), axes.T[::-1]


def principal_variances(rows: Array) -> Array:
    """Return those squares alone."""
    if not np.vdot(rows, rows) < _MODERATE:
        return np.linalg.svd(rows, compute_uv=False) ** 2
    return principal(rows if len(rows) >= rows.shape[1] else rows.T)[0]


def without_zeros(rows: Array) -> tuple[Array, Array]:
    """Return the columns that hold more than zeros, or all if none does; and which they are."""
    used = rows[0] != 0
    if used.all():
        return rows, used
    used = rows.any(axis=0)
    used |= ~used.any()
    return rows[:, used], used
