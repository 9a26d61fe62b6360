"""The enthalpy: the integral of a heat capacity over T, however narrow its peaks are."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from fem.formulas import Formula, Values
from fem.formulas.ranges import RangeSurvey
from fem.keys import TEMPERATURE
from meshes.simplex import Floats, Indices
from oed.arrays import compiled

#: On each piece, the capacity is the polynomial through the first of these shares of its width. It
#: is tested at the second, to the tolerance.
_FITTED = (1 + np.polynomial.legendre.leggauss(5)[0]) / 2
_TESTED, _TOLERANCE = np.array([1e-6, 0.14, 0.36, 0.64, 0.86, 1 - 1e-6]), 1e-8
_TO_POWERS = np.linalg.inv(np.vander(_FITTED, increasing=True)).T
_TO_TESTS = np.vander(_TESTED, len(_FITTED), increasing=True).T

#: Pieces start between powers of this number, and are cut into as many, down to the least width.
_SPLIT, _LEAST_WIDTH, _MOST_PIECES = 8, 1e-9, 20_000


class Enthalpy:
    """Each row's heat per unit volume above that at its `initial` temperature."""

    def __init__(self, capacity: Formula, values: Values, initial: Floats) -> None:
        self._shape, factor = capacity.separate([TEMPERATURE])
        self._factors = np.broadcast_to(factor(values), initial.shape)
        names = sorted(self._shape.names - {TEMPERATURE})
        columns = [np.broadcast_to(values[name], initial.shape).tolist() for name in names]
        self._keys = [
            (start, tuple(zip(names, row, strict=True)))
            for start, *row in zip(initial.tolist(), *columns, strict=True)
        ]
        self._initial, self._reach = initial, np.zeros(len(initial), int)
        self._tables = [self._tabulate(row) for row in range(len(initial))]

    def write(self, rows: Indices, temperatures: Floats, heats: Floats, slopes: Floats) -> None:
        """Write the enthalpy and the capacity at these temperatures: (rows, points)."""
        for row in rows.tolist():
            own = temperatures[row]
            farthest = np.abs(own - self._initial[row]).max()
            if float(_SPLIT) ** self._reach[row] < farthest < math.inf:
                self._reach[row] = min(math.ceil(math.log(farthest, _SPLIT)), 7)
                self._tables[row] = self._tabulate(row)
            knots, table = self._tables[row]
            _write(knots, table, self._factors[row], own, heats[row], slopes[row])

    def _tabulate(self, row: int) -> tuple[Floats, Floats]:
        return _tabulate(self._shape, *self._keys[row], int(self._reach[row]))


@lru_cache(maxsize=256)
def _tabulate(
    capacity: Formula, start: float, given: tuple[tuple[str, float], ...], reach: int
) -> tuple[Floats, Floats]:
    """Return knots, and for each piece the heat at its start and its capacity's coefficients.

    A longer `reach` adds pieces, and changes none. Interval arithmetic tells where the samples
    could miss a peak.
    """
    ends = float(_SPLIT) ** np.arange(reach + 1)
    knots = start + np.concatenate([-ends[::-1], [0], ends])
    lows, widths, found = knots[:-1], np.diff(knots), []
    while len(lows):
        places = lows[:, None] + widths[:, None] * np.concatenate([[0, 1], _FITTED, _TESTED])
        span = RangeSurvey({**dict(given), TEMPERATURE: places}, [TEMPERATURE])(capacity)
        fitted, tested = np.split(span.samples[:, 2:], [len(_FITTED)], axis=1)
        powers, size = np.einsum("ij,jk->ik", fitted, _TO_POWERS), np.abs(fitted).max(axis=1)
        is_close = np.abs(powers @ _TO_TESTS - tested).max(axis=1) <= _TOLERANCE * size
        is_level = (span.high - span.low)[:, 0] <= _TOLERANCE * size
        may_hide = np.broadcast_to(span.is_steep | span.is_broken, span.low.shape)[:, 0]
        is_done = (is_close & (is_level | ~may_hide)) | ~np.isfinite(span.samples).any(axis=1)
        is_done |= (widths < _LEAST_WIDTH * (1 + np.abs(lows))) | (len(lows) > _MOST_PIECES)
        found.append(np.column_stack([lows, widths, powers])[is_done])
        widths = np.repeat(widths[~is_done] / _SPLIT, _SPLIT)
        lows = np.repeat(lows[~is_done], _SPLIT) + widths * (np.arange(len(widths)) % _SPLIT)
    table = np.vstack(found)
    table = table[np.argsort(table[:, 0])]
    knots = np.append(table[:, 0], knots[-1])
    gains = table[:, 1] * (table[:, 2:] / np.arange(1, len(_FITTED) + 1)).sum(axis=1)
    below, above = np.split(gains, [np.searchsorted(knots, start)])
    heats = np.concatenate([-below[::-1].cumsum()[::-1], [0], above.cumsum()[:-1]])
    return knots, np.column_stack([heats, table[:, 2:]])


@compiled
def _write(
    knots: Floats, table: Floats, factor: float, temperatures: Floats, heats: Floats, slopes: Floats
) -> None:
    piece = 0
    for point in range(len(temperatures)):
        value = temperatures[point]
        if not knots[piece] <= value < knots[piece + 1]:
            piece, high = 0, len(table)
            while high - piece > 1:
                middle = (piece + high) // 2
                piece, high = (middle, high) if knots[middle] <= value else (piece, middle)
        passed = value - knots[piece]
        share, mean, capacity = passed / (knots[piece + 1] - knots[piece]), 0.0, 0.0
        for power in range(table.shape[1] - 1, 0, -1):
            capacity = capacity * share + table[piece, power]
            mean = mean * share + table[piece, power] / power
        heats[point] = factor * (table[piece, 0] + passed * mean)
        slopes[point] = factor * capacity
