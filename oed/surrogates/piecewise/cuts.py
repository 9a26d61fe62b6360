"""Where to cut a cell in two: across an axis, or along the boundary between two regimes.

A boundary comes from fitting two polynomials and giving each point to the one that suits it, in
turn, as hinges are found (Breiman, 1993). A smooth threshold then costs a single cut, where cuts
across the axes would need a staircase. Signals `y` are in noise deviations.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from oed.arrays import Array
from oed.surrogates.piecewise.regression import (
    MAX_DEGREE,
    Polynomial,
    fit,
    highest_degree,
    monomials,
    penalty,
    separate,
    term_count,
)

#: Monomials of a polynomial that only tries out a cut, of a boundary, and of a scan along an axis.
TRIAL_TERMS, _BOUNDARY_TERMS, _SCAN_TERMS = 70, 70, 20
_MAX_BOUNDARY_DEGREE = 4

#: Low degrees come first: they cannot bend across the threshold, and so must take sides.
_REGIME_DEGREES = (1, 1, 2, 2, 3, 3)

#: Those first steps use about this many points of each side.
_ROUGH_POINTS = 400

#: Places tried at once along an axis, before the best is looked at more closely.
_PLACES = 12

#: A cut across an axis counts as a threshold if it leaves less than this share of the squares
#: that a cut a tenth of the points away would.
_SHARP = 0.8


def fewest_points(dimension: int) -> int:
    """Return how many points a cell needs."""
    return dimension + 2


def cut_across(x: Array, y: Array, breaks: Mapping[int, Array]) -> tuple[Polynomial, bool]:
    """Return the cut across an axis that leaves the least squares, and whether it is sharp."""
    count, dimension = x.shape
    degree = max(highest_degree(dimension, min(_SCAN_TERMS, count / 8)), 1)
    basis = monomials((x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-12), degree)
    rows = np.hstack([basis, y - basis @ np.linalg.lstsq(basis, y, rcond=None)[0]])
    first, last = fewest_points(dimension), count - fewest_points(dimension)
    scans = []
    for axis in range(dimension):
        ordered = rows[np.argsort(x[:, axis])]
        low, high = first, last
        while True:
            places = np.unique(np.linspace(low, high, _PLACES).astype(int))
            squares = _squares_left(ordered, basis.shape[1], places)
            best = int(np.argmin(squares))
            if high - low < _PLACES:
                break
            low, high = places[max(best - 1, 0)], places[min(best + 1, len(places) - 1)]
        scans.append((squares[best], axis, places[best]))
    least, axis, place = min(scans)
    order = np.argsort(x[:, axis])
    beside = np.array([max(place - count // 10, 0), min(place + count // 10, count)])
    is_sharp = least < _SHARP * _squares_left(rows[order], basis.shape[1], beside).min()

    values = x[order, axis]
    position, known = values[place - 1 : place + 1].mean(), breaks.get(axis, np.empty(0))
    known = known[(values[first - 1] < known) & (known < values[last])]
    if len(known):
        position, is_sharp = known[np.argmin(abs(known - position))], False
    # The slope makes the nearest points a few units away, as they are from any other boundary.
    slope = 8 / max(values[place + 1] - values[place - 2], 1e-12)
    origin, coefficients = np.zeros(dimension), slope * np.eye(dimension + 1)[:, axis + 1, None]
    return Polynomial(origin + position, origin + 1, 1, coefficients), bool(is_sharp)


def _squares_left(rows: Array, terms: int, places: Array) -> Array:
    """Return the squares that two fits leave, for rows (basis, y) that part at each place."""
    products = np.cumsum([part[:, :terms].T @ part for part in np.split(rows, places)], axis=0)
    sides = np.stack([products[:-1], products[-1] - products[:-1]])
    gram, moments = sides[..., :terms], sides[..., terms:]
    ridge = 1e-9 * np.diag(np.diag(products[-1]) + 1)
    explained = np.sum(moments * np.linalg.solve(gram + ridge, moments), axis=(0, 2, 3))
    return np.square(rows[:, terms:]).sum() - explained


def outliers(x: Array, y: Array) -> Array:
    """Mark what a stiff polynomial leaves out, since it follows the largest regime."""
    squares = fit(x, y, 2, reweightings=4).squares
    return squares > 10 * np.quantile(squares, 0.4)


def cut_between_regimes(x: Array, y: Array, is_above: Array) -> Polynomial | None:
    """Return the boundary between two regimes, from a guess at each point's side."""
    some = np.sort(np.concatenate([_thin(is_above), _thin(~is_above)]))
    few_x, few_y, sides = x[some], y[some], is_above[some]
    for step, degree in enumerate(_REGIME_DEGREES):
        if (preference := _preference(few_x, few_y, sides, degree)) is None:
            return None
        sides = preference > 0
        if step % 2:  # Regimes are connected, which the errors alone do not know.
            sides = (boundary := fit_boundary(few_x, preference, 2))(few_x)[:, 0] > 0
    return sharpen(x, y, boundary(x)[:, 0] > 0)


def sharpen(x: Array, y: Array, is_above: Array) -> Polynomial | None:
    """Return the boundary between two regimes, from a good guess at each point's side."""
    if (preference := _preference(x, y, is_above)) is not None:
        preference = _preference(x, y, preference > 0)
    return None if preference is None else fit_boundary(x, preference)


def fit_boundary(x: Array, preference: Array, most: int = _MAX_BOUNDARY_DEGREE) -> Polynomial:
    """Return the boundary of the lowest degree that misplaces next to nothing."""
    best, least = separate(x, preference, 1), np.inf
    for degree in range(1, most + 1):
        if degree > 1 and term_count(x.shape[1], degree) > min(_BOUNDARY_TERMS, len(x) / 4):
            break
        boundary = separate(x, preference, degree) if degree > 1 else best
        misplaced = abs(preference) @ (boundary(x)[:, 0] * preference < 0)
        if misplaced < 0.5 * least:
            best, least = boundary, misplaced
        elif degree > 2:
            break
        if least < 1e-5 * abs(preference).sum():
            break
    return best


def _preference(x: Array, y: Array, is_above: Array, degree: int = MAX_DEGREE) -> Array | None:
    """Fit each side; return by how much each point prefers the upper one."""
    if min(is_above.sum(), (~is_above).sum()) < fewest_points(x.shape[1]):
        return None
    penalties = []
    for side in (~is_above, is_above):
        fitted = fit(x[side], y[side], min(degree, highest_degree(x.shape[1], TRIAL_TERMS)))
        squares = np.square(fitted.polynomial(x) - y).sum(axis=1)
        squares[side] = fitted.squares
        penalties.append(penalty(squares))
    return penalties[0] - penalties[1]


def _thin(chosen: Array) -> Array:
    rows = np.flatnonzero(chosen)
    return rows[:: len(rows) // _ROUGH_POINTS + 1]
