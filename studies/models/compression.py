"""Compression of a long film to a few numbers for each frame, with nearly all its information.

Whitened noise is the same in every direction, so a frame's coordinates in an orthonormal basis that
spans the frames are an equivalent experiment. The basis comes from the proper orthogonal
decomposition of some frames. What lies outside it is kept too, to about 15%, by a count sketch
(Charikar, Chen and Farach-Colton, 2002). The map is linear, and the same on every level of h.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from oed.internal import Array

SNAPSHOTS, _BUCKETS = 96, 64

#: A Gram matrix resolves lengths down to this share of the longest.
_RESOLVED = 1e-5

_AT_ONCE = 8


class SnapshotCompression:
    """Maps frames to `width` numbers whose noise is independent, with a deviation of one.

    Parameters
    ----------
    whiten
        Whitens frames: their noise is then independent, with a deviation of one.
    snapshots
        Returns at most `SNAPSHOTS` typical frames. It is called on first use.
    """

    width = SNAPSHOTS + _BUCKETS

    def __init__(self, whiten: Callable[[Array], Array], snapshots: Callable[[], Array]) -> None:
        self._whiten, self._snapshots = whiten, snapshots

    def __call__(self, frames: Array) -> Array:
        """Return shape (frames, width)."""
        (basis, sketch, sketched), scores = self._maps, self._whiten(frames)
        along = scores @ basis.T
        rest = np.array([sketch @ row for row in scores]) - along @ sketched
        return np.hstack([along, np.zeros((len(along), SNAPSHOTS - len(basis))), rest])

    @cached_property
    def _maps(self) -> tuple[Array, sparse.csc_matrix, Array]:
        frames = self._snapshots()
        for start in range(0, len(frames), _AT_ONCE):
            frames[start : start + _AT_ONCE] = self._whiten(frames[start : start + _AT_ONCE])
        axes, weights = _principal_axes(frames)
        # Löwdin's orthogonalization does not depend on how a processor orients the eigenvectors.
        basis = (axes @ weights) @ frames
        random, count = np.random.default_rng(0), frames.shape[1]
        entries = random.choice([-1.0, 1.0], count), random.integers(_BUCKETS, size=count)
        sketch = sparse.csc_matrix((*entries, np.arange(count + 1)), (_BUCKETS, count))
        return basis, sketch, np.array([sketch @ row for row in basis])


def orthonormal_mixtures(frames: Array) -> Array:
    """Return the weights that combine `frames` into an orthonormal basis of their span."""
    axes, weights = _principal_axes(frames)
    # Each gets the sign that any processor would give it.
    return np.sign(np.cos(np.arange(len(axes))) @ axes)[:, None] * weights


def _principal_axes(frames: Array) -> tuple[Array, Array]:
    """Return the eigenvectors of the frames' correlation, and the weights of each POD mode."""
    gram = frames @ frames.T
    lengths = np.sqrt(gram.diagonal()).clip(1e-100)
    squares, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    is_kept = squares > _RESOLVED**2 * squares[-1]
    return axes[:, is_kept], (axes[:, is_kept] / np.sqrt(squares[is_kept])).T / lengths
