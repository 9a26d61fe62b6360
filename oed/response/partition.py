"""Cutting the prior into cells in each of which one polynomial fits the model.

A cell is cut in two, either across an axis or along the boundary between two regimes. The
boundary comes from fitting two polynomials and giving each point to the one that suits it, in
turn, as hinges are found (Breiman, 1993). A smooth threshold then costs a single cut, where cuts
across the axes would need a staircase.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.response.regression import (
    Fit,
    Polynomial,
    fit,
    highest_degree,
    penalty,
    separate,
    term_count,
)

#: Monomials of a cell's polynomial, of one that only tries out a cut, and of a boundary.
_CELL_TERMS, _TRIAL_TERMS, _BOUNDARY_TERMS = 340, 70, 70
_MAX_BOUNDARY_DEGREE = 4

#: A cut must leave at most this share of the penalty. Jitter, which no cut reduces, then stays.
_WORTHWHILE = 0.85

#: Low degrees come first: they cannot bend across the threshold, and so must take sides.
_REGIME_DEGREES = (1, 1, 2, 2, 3, 3, 10, 10)

#: Cuts across the axes are tried out on at most this many points.
_TRIAL_POINTS = 600
_MAX_DEPTH = 14


class Cell(NamedTuple):
    """A polynomial for the signal; or one whose sign chooses between two `halves`."""

    polynomial: Polynomial
    halves: tuple[Cell, Cell] | None = None
    is_boundary: bool = False


class Partitioner:
    """Grows cells for the points `x` and their signals `y`, in noise deviations.

    Parameters
    ----------
    breaks : mapping
        Places along each axis where the signal is known to jump.
    suffices : callable
        Given the rows in a cell and their squared errors, whether that cell may stay whole.

    Attributes
    ----------
    squares : array
        After `grow`, the squared error of each point when it is left out.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        breaks: Mapping[int, Array],
        suffices: Callable[[Array, Array], bool],
    ) -> None:
        self._x, self._y, self._breaks, self._suffices = x, y, breaks, suffices
        self._dimension = x.shape[1]
        self._fewest = self._dimension + 2
        self.squares = np.zeros(len(x))

    def grow(self, earlier: Cell | None) -> Cell:
        """Return the root. The cuts of an `earlier` one are tried again."""
        rows = np.arange(len(self._x))
        return self._grow(rows, self._fit(rows, _CELL_TERMS), earlier, 0)

    def _grow(self, rows: Array, whole: Fit, earlier: Cell | None, depth: int) -> Cell:
        self.squares[rows] = whole.squares
        if depth == _MAX_DEPTH or len(rows) < 4 * self._fewest:
            return Cell(whole.polynomial)
        if self._suffices(rows, whole.squares):
            return Cell(whole.polynomial)
        best, least = None, _WORTHWHILE * whole.score
        for cut, is_boundary in self._cuts(rows, whole, earlier):
            sides = self._sides(rows, cut(self._x[rows])[:, 0] > 0)
            fits = [self._fit(side, _CELL_TERMS) for side in sides]
            if fits and (score := sum(one.score for one in fits)) < least:
                best, least = (cut, is_boundary, sides, fits), score
        if best is None:
            return Cell(whole.polynomial)
        cut, is_boundary, sides, fits = best
        hints = self._match(rows, cut, earlier)
        below, above = (
            self._grow(*args, depth + 1) for args in zip(sides, fits, hints, strict=True)
        )
        return Cell(cut, (below, above), is_boundary)

    def _cuts(
        self, rows: Array, whole: Fit, earlier: Cell | None
    ) -> Iterator[tuple[Polynomial, bool]]:
        """Yield the cuts that deserve a full trial, and whether each follows a regime."""
        x = self._x[rows]
        across = self._best_across(rows)
        starts: list[tuple[Array, tuple[int, ...]]] = []
        if across is not None:
            yield across, False
            starts.append((across(x)[:, 0] > 0, _REGIME_DEGREES))
        if earlier is not None and earlier.is_boundary:
            starts.append((earlier.polynomial(x)[:, 0] > 0, _REGIME_DEGREES[-2:]))
        # A small regime is what a stiff polynomial leaves out, since it follows the large one.
        stiff = fit(x, self._y[rows], min(whole.polynomial.degree, 2), 4).squares
        starts.append((stiff > 10 * np.quantile(stiff, 0.4), _REGIME_DEGREES))
        for is_above, degrees in starts:
            if (boundary := self._follow_regimes(rows, is_above, degrees)) is not None:
                yield boundary, True

    def _best_across(self, rows: Array) -> Polynomial | None:
        """Return the best cut at the median of an axis, or at the known break nearest to that."""
        some = rows[:: -(-len(rows) // _TRIAL_POINTS)]
        best, least = None, np.inf
        for axis, median in enumerate(np.median(self._x[rows], axis=0)):
            values, places = self._x[rows, axis], self._breaks.get(axis, np.empty(0))
            places = places[(values.min() < places) & (places < values.max())]
            place = places[np.argmin(abs(places - median))] if len(places) else median
            sides = self._sides(some, self._x[some, axis] > place)
            score = sum(self._fit(side, _TRIAL_TERMS, 0).score for side in sides)
            if sides and score < least:
                origin, slope = np.zeros(self._dimension), np.eye(self._dimension + 1)[axis + 1]
                best, least = Polynomial(origin + place, origin + 1, 1, slope[:, None]), score
        return best

    def _follow_regimes(
        self, rows: Array, is_above: Array, degrees: tuple[int, ...]
    ) -> Polynomial | None:
        """Return the boundary between two regimes, from a guess at each point's side."""
        x, y = self._x[rows], self._y[rows]
        highest = highest_degree(self._dimension, _TRIAL_TERMS)
        for step, degree in enumerate(degrees, 1 - len(degrees)):
            if min(is_above.sum(), (~is_above).sum()) < self._fewest:
                return None
            penalties = []
            for side in (~is_above, is_above):
                fitted = fit(x[side], y[side], min(degree, highest))
                squares = np.square(fitted.polynomial(x) - y).sum(axis=1)
                squares[side] = fitted.squares
                penalties.append(penalty(squares))
            preference = penalties[0] - penalties[1]
            is_above = preference > 0
            if step % 2 == 0 and step:  # Regimes are connected, which the errors alone do not know.
                is_above = self._boundary(x, preference, 2)(x)[:, 0] > 0
        return self._boundary(x, preference, _MAX_BOUNDARY_DEGREE)

    def _boundary(self, x: Array, preference: Array, most: int) -> Polynomial:
        """Return the boundary of the lowest degree that misplaces next to nothing."""
        best, least = separate(x, preference, 1), np.inf
        for degree in range(1, most + 1):
            if degree > 1 and term_count(self._dimension, degree) > min(
                _BOUNDARY_TERMS, len(x) / 4
            ):
                break
            boundary = separate(x, preference, degree) if degree > 1 else best
            misplaced = abs(preference) @ (boundary(x)[:, 0] * preference < 0)
            if misplaced < 0.7 * least:
                best, least = boundary, misplaced
            elif degree > 2:
                break
            if least < 1e-5 * abs(preference).sum():
                break
        return best

    def _match(self, rows: Array, cut: Polynomial, earlier: Cell | None) -> list[Cell | None]:
        """Return the earlier cell that each side of `cut` is most like."""
        if earlier is None or earlier.halves is None:
            return [None, None]
        agree = np.mean(cut(self._x[rows]) * earlier.polynomial(self._x[rows]) > 0)
        if abs(agree - 0.5) < 0.35:
            return [earlier, earlier]
        return list(earlier.halves[:: 1 if agree > 0.5 else -1])

    def _sides(self, rows: Array, is_above: Array) -> list[Array]:
        sides = [rows[~is_above], rows[is_above]]
        return sides if min(map(len, sides)) >= self._fewest else []

    def _fit(self, rows: Array, terms: int, reweightings: int = 2) -> Fit:
        degree = highest_degree(self._dimension, terms)
        return fit(self._x[rows], self._y[rows], degree, reweightings)
