"""Lists of points from frame to frame: which row of each is which point."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from oed import InputError

#: Two positions are one point if they are within this share of the usual spacing.
_SAME = 0.01

#: More points than so many times those of the largest frame show that they do not stay in place.
_MOST = 1.5


class Tracks:
    """The points of all frames that have been added."""

    def __init__(self, points: np.ndarray) -> None:
        if not len(points):
            raise InputError("every point of the first frame is lost. Check 'valid'.", "valid")
        self.points, self._tree = points, KDTree(points)
        self._largest, gaps = len(points), self._tree.query(points, 2)[0][:, 1]
        self._reach = _SAME * float(np.median(gaps)) if len(gaps) > 1 else 0.0

    def add(self, points: np.ndarray) -> None:
        """Add those of a frame's points that are new."""
        self._largest = max(self._largest, len(points))
        if (is_new := self._find(points) == len(self.points)).any():
            self.points = np.vstack([self.points, points[is_new]])
            self._tree = KDTree(self.points)
        self._require_steady(len(self.points) <= _MOST * self._largest)

    def arrange(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return `values` of a frame's rows at `points`, with NaN where it has none."""
        rows, full = self._find(points), np.full((len(values), len(self.points) + 1), np.nan)
        known = rows[rows < len(self.points)]
        self._require_steady(len(known) * _MOST >= min(len(rows), len(self.points)))
        if len(np.unique(known)) < len(known):
            raise InputError(
                "a frame has several rows at one position. If those are lost points, add 'valid'; "
                "if they are several frames, export each as a file of its own.",
                key="points",
            )
        full[:, rows] = values
        return full[:, :-1]

    def _find(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self._tree.query(points, distance_upper_bound=self._reach + 1e-150)[1])

    @staticmethod
    def _require_steady(holds: bool) -> None:
        if not holds:
            raise InputError(
                "the points move from frame to frame. Name their undeformed positions.",
                key="points",
            )
