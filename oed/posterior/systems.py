"""Many small linear systems at once."""

from __future__ import annotations

import numpy as np

from oed.arrays import Array, compiled

#: Up to this size a plain elimination is faster than a call of LAPACK for each system.
_SMALL = 12


def add_diagonal(matrices: Array, diagonal: Array) -> Array:
    """Return the sums, with enough more on the diagonal that rounding leaves them definite."""
    total = np.array(matrices, float, order="C")
    _add_to_diagonal(np.atleast_2d(np.ascontiguousarray(diagonal, float)), total)
    return total


def solve(matrices: Array, vectors: Array) -> Array:
    """Solve one linear system per row, each positive definite or triangular."""
    if vectors.shape[1] > _SMALL:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    solutions = np.array(vectors, float, order="C")
    _eliminate(np.array(matrices, float, order="C"), solutions)
    return solutions


@compiled
def _eliminate(matrices: Array, vectors: Array) -> None:
    """Overwrite `vectors` with the solutions. Such matrices need no pivoting."""
    size = vectors.shape[1]
    for n in range(len(vectors)):
        a, b = matrices[n], vectors[n]
        for j in range(size):
            for i in range(j + 1, size):
                ratio = a[i, j] / a[j, j]
                b[i] -= ratio * b[j]
                for k in range(j + 1, size):
                    a[i, k] -= ratio * a[j, k]
        for j in range(size - 1, -1, -1):
            for k in range(j + 1, size):
                b[j] -= a[j, k] * b[k]
            b[j] /= a[j, j]


@compiled
def _add_to_diagonal(diagonal: Array, matrices: Array) -> None:
    """`diagonal` has a row for each matrix or one for all, and likewise for its columns."""
    by_row, by_column = len(diagonal) > 1, diagonal.shape[1] > 1
    for n in range(len(matrices)):
        for j in range(matrices.shape[1]):
            matrices[n, j, j] += diagonal[n * by_row, j * by_column] + 1e-13 * matrices[n, j, j]
