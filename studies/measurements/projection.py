"""A long measured film in a few numbers for each frame.

Whitened frames are projected on an orthonormal basis of typical ones, as in `SnapshotCompression`.
Those coordinates are data with unit noise, whatever the basis, so their posterior is a true one.
What the basis misses is only summed, for the check of fit.
"""

from __future__ import annotations

import math

import numpy as np

from oed.internal import Array, Picture
from studies.models.compression import orthonormal_mixtures

#: A pattern with less than this share of its square on a frame's points is not seen in it.
_UNSEEN = 1e-8


class FrameProjection:
    """Maps frames to `width` numbers, by the readings that `is_kept` marks.

    Parameters
    ----------
    picture, sd
        The noise of whole frames.
    snapshots
        Typical frames.
    checks
        Other frames of the model, on which `missed` and `drift` are measured.

    Attributes
    ----------
    missed
        The share of the differences between those, in squares, that the basis does not span.
    drift
        The noise deviations, in all, by which lost points make the model's coordinates inexact.
    squares, count
        Of the whitened readings of all frames so far, outside the basis.
    """

    def __init__(
        self, picture: Picture, sd: float, is_kept: Array, snapshots: Array, checks: Array
    ) -> None:
        self._is_kept, self._picture, self._sd = is_kept, picture.only(is_kept), sd
        snapshots = snapshots if is_kept.all() else snapshots[:, is_kept]
        whitened = np.array([self._whiten(self._picture, one[None])[0] for one in snapshots])
        self._patterns = orthonormal_mixtures(whitened) @ snapshots
        self._basis = self._whiten(self._picture, self._patterns)
        self.width, self._check = len(self._basis), checks[-1, is_kept]
        change = self._whiten(self._picture, (checks[1:] - checks[:-1])[:, is_kept])
        rest = change - (change @ self._basis.T) @ self._basis
        self.missed = float(np.square(rest).sum() / (np.square(change).sum() or 1.0))
        self.squares, self.count, self.drift = 0.0, 0, 0.0
        self._part: tuple[Array, Picture, Array, Array, float] | None = None

    def __call__(self, frames: Array) -> Array:
        """Return the coordinates of the model's frames: (frames, width)."""
        return self._whiten(self._picture, frames[:, self._is_kept]) @ self._basis.T

    def read(self, frame: Array) -> tuple[Array, Array | None]:
        """Return a measured frame's coordinates.

        If it has lost points, the second result maps the model's coordinates to those.
        """
        is_read = ~np.isnan(frame := frame[self._is_kept])
        picture, basis, mapping = self._picture, self._basis, None
        if not is_read.any():
            return np.full(self.width, np.nan), None
        if not is_read.all():
            _, picture, basis, mapping, error = self._seen_at(is_read)
            self.drift = math.hypot(self.drift, error)
        scores = self._whiten(picture, frame[None, is_read])[0]
        along = basis @ scores
        self.squares += float(np.square(scores - along @ basis).sum())
        self.count += max(len(scores) - self.width, 0)
        return along, mapping

    def _seen_at(self, is_read: Array) -> tuple[Array, Picture, Array, Array, float]:
        """Orthonormalize the patterns again, by Löwdin's symmetric root, on some points."""
        if self._part is None or not np.array_equal(self._part[0], is_read):
            picture = self._picture.only(is_read)
            patterns = self._whiten(picture, self._patterns[:, is_read])
            squares, axes = np.linalg.eigh(patterns @ patterns.T)
            axes, lengths = axes[:, squares > _UNSEEN], np.sqrt(squares[squares > _UNSEEN])
            basis, mapping = (axes / lengths) @ axes.T @ patterns, (axes * lengths) @ axes.T
            exact = basis @ self._whiten(picture, self._check[None, is_read])[0]
            whole = self._basis @ self._whiten(self._picture, self._check[None])[0]
            self._part = is_read, picture, basis, mapping, math.dist(exact, mapping @ whole)
        return self._part

    def _whiten(self, picture: Picture, frames: Array) -> Array:
        return np.asarray(picture.whiten(frames) / self._sd)
