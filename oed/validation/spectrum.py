"""The principal variances and axes of the rows of a matrix, by the quickest way that is exact."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from oed.arrays import Array

#: A Gram matrix blurs each variance by 1e-16 of their sum. Up to this sum, no EIG shows that.
_MODERATE = 1e6


def principal(rows: Array) -> tuple[Array, Array]:
    """Return the squared singular values, largest first, and the right singular vectors as rows.

    Columns of zeros, which the basis of a long record has in reserve, get no axes of their own.
    """
    if (used := _used_columns(rows)) is not None:
        variances, directions = principal(rows[:, used])
        axes = np.zeros((len(variances), len(used)))
        axes[:, used] = directions
        return variances, axes
    if len(rows) < rows.shape[1] or not np.vdot(rows, rows) < _MODERATE:
        _, spreads, axes = np.linalg.svd(rows, full_matrices=False)
        return spreads**2, axes
    variances, axes, _ = lapack.dsyevd(rows.T @ rows)
    return abs(variances[::-1]), axes.T[::-1]


def principal_variances(rows: Array) -> Array:
    """Return those squares alone."""
    if (used := _used_columns(rows)) is not None:
        rows = rows[:, used]
    if not np.vdot(rows, rows) < _MODERATE:
        return np.linalg.svd(rows, compute_uv=False) ** 2
    return principal(rows if len(rows) >= rows.shape[1] else rows.T)[0]


def _used_columns(rows: Array) -> Array | None:
    """Mark the columns that hold more than zeros, if some do and some do not."""
    if np.count_nonzero(rows[0]) == rows.shape[1]:
        return None
    used = rows.any(axis=0)
    return used if 0 < used.sum() < len(used) else None
