"""Cutting the prior into cells in each of which one polynomial fits the model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.surrogates.piecewise import cuts
from oed.surrogates.piecewise.regression import Polynomial, Regression, fit, highest_degree, penalty

#: Monomials of a cell's polynomial.
_CELL_TERMS = 340

#: A cut must leave at most this share of the penalty. Jitter, which no cut reduces, then stays.
_WORTHWHILE = 0.9

#: Where several thresholds meet, the best single cut winds between them and follows none. So one
#: that is found from one axis or one output wins, unless it leaves this many times as much.
_PLAINER = 2.0

#: A cut that leaves less than this share of the penalty needs no rival.
_DECISIVE = 0.01
_MAX_DEPTH = 14


class Cell(NamedTuple):
    """A polynomial for the signal; or one whose sign chooses between two `halves`."""

    polynomial: Polynomial
    halves: tuple[Cell, Cell] | None = None
    is_boundary: bool = False

    def __call__(self, x: Array) -> Array:
        """Return the signals at `x`."""
        values = self.polynomial(x)
        if self.halves is None:
            return values
        is_above = values[:, 0] > 0
        below, above = self.halves[0](x[~is_above]), self.halves[1](x[is_above])
        signals = np.empty((len(x), below.shape[1]))
        signals[~is_above], signals[is_above] = below, above
        return signals


class _Cut(NamedTuple):
    polynomial: Polynomial | None
    is_boundary: bool
    handicap: float


@dataclass
class Partitioner:
    """Grows cells for the points `x` and their signals `y`, in noise deviations.

    Attributes
    ----------
    breaks : mapping
        Places along each axis where the signal is known to jump.
    suffices : callable
        Given the rows in a cell and their squared errors, whether that cell may stay whole.
    seeks_regimes : bool
        Whether to look for boundaries, which takes most of the time.
    """

    x: Array
    y: Array
    breaks: Mapping[int, Array]
    suffices: Callable[[Array, Array], bool]
    seeks_regimes: bool = True

    def grow(self, earlier: Cell | None) -> tuple[Cell, Array]:
        """Return the root, and each point's squared error when it is left out of its cell's fit.

        The cuts of an `earlier` root are tried again.
        """
        rows, self._squares = np.arange(len(self.x)), np.zeros(len(self.x))
        return self._grow(rows, self._fit(rows), earlier, 0), self._squares

    def _grow(self, rows: Array, trial: Regression, earlier: Cell | None, depth: int) -> Cell:
        dimension, whole = self.x.shape[1], trial
        if trial.polynomial.degree >= highest_degree(dimension, cuts.TRIAL_TERMS) - 1:
            whole = trial if self.suffices(rows, trial.squares) else self._fit(rows, _CELL_TERMS)
        self._squares[rows] = whole.squares
        is_small = depth == _MAX_DEPTH or len(rows) < 4 * cuts.fewest_points(dimension)
        if is_small or self.suffices(rows, whole.squares):
            return Cell(whole.polynomial)

        best, least = None, np.inf
        for cut, is_boundary, handicap in self._cuts(rows, trial, earlier):
            is_above = cut(self.x[rows])[:, 0] > 0 if cut else np.zeros(len(rows), bool)
            sides = rows[~is_above], rows[is_above]
            if cut is None or min(map(len, sides)) < cuts.fewest_points(dimension):
                continue
            fits = [self._fit(side) for side in sides]
            score = sum(one.score for one in fits)
            if score < _WORTHWHILE * trial.score and handicap * score < least:
                best, least = (cut, is_boundary, sides, fits), handicap * score
            if score < _DECISIVE * trial.score:
                break
        if best is not None:
            cut, is_boundary, sides, fits = best
            parts = zip(sides, fits, self._match(rows, cut, earlier), strict=True)
            below, above = (self._grow(*part, depth + 1) for part in parts)
            if penalty(self._squares[rows]).sum() < _WORTHWHILE * whole.score:
                return Cell(cut, (below, above), is_boundary)
            self._squares[rows] = whole.squares
        return Cell(whole.polynomial)

    def _cuts(self, rows: Array, trial: Regression, earlier: Cell | None) -> Iterator[_Cut]:
        """Yield the cuts that deserve a trial, the likeliest first."""
        x, y = self.x[rows], self.y[rows]
        if earlier is not None and earlier.halves is not None and earlier.is_boundary:
            yield _Cut(cuts.sharpen(x, y, earlier.polynomial(x)[:, 0] > 0), True, _PLAINER)
            # The cells on its two sides know the other thresholds, so this one stands out.
            below, above = (penalty(np.square(half(x) - y).sum(axis=1)) for half in earlier.halves)
            boundary = cuts.fit_boundary(x, below - above)
            yield _Cut(boundary, True, 1.0 if boundary.degree == 1 else _PLAINER)
        across, is_sharp = cuts.cut_across(x, y, self.breaks)
        yield _Cut(across, is_sharp, 1.0)
        if not self.seeks_regimes:
            return
        for start in (cuts.outliers(x, y), across(x)[:, 0] > 0):
            yield _Cut(cuts.cut_between_regimes(x, y, start), True, _PLAINER)
        if y.shape[1] > 1:
            worst = y[:, [np.argmax(penalty(np.square(trial.polynomial(x) - y)).sum(axis=0))]]
            yield _Cut(cuts.cut_between_regimes(x, worst, cuts.outliers(x, worst)), True, 1.0)

    def _match(self, rows: Array, cut: Polynomial, earlier: Cell | None) -> list[Cell | None]:
        """Return the earlier cell that each side of `cut` is most like."""
        if earlier is None or earlier.halves is None:
            return [None, None]
        agree = np.mean(cut(self.x[rows]) * earlier.polynomial(self.x[rows]) > 0)
        if abs(agree - 0.5) < 0.35:
            return [earlier, earlier]
        return list(earlier.halves[:: 1 if agree > 0.5 else -1])

    def _fit(self, rows: Array, terms: int = cuts.TRIAL_TERMS) -> Regression:
        return fit(self.x[rows], self.y[rows], highest_degree(self.x.shape[1], terms))
