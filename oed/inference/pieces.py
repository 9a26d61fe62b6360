"""A piecewise polynomial by least squares, for a posterior that holds a kink of the model.

An interpolant magnifies roughness, where a regression averages it away.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.problem.prior import Coordinates
from oed.sampling.normal import normal_scores
from oed.sampling.points import seeded_sobol
from oed.surrogates.piecewise.active import FittedComponents
from oed.surrogates.piecewise.layout import Piecewise
from oed.surrogates.piecewise.partition import Partitioner

#: The first points, for each coordinate and one more.
_FIRST = 12

#: A cell whose errors are below this, in noise deviations, stays whole.
_EXACT = 1e-4

#: Points on which two fits are compared. They cost no solves.
_PROBES = 4096


class Pieces:
    """A regression with the interface of an `Interpolant`. Its terms are the indices of points.

    Attributes
    ----------
    change : float
        How far the last points moved it, in root mean square. A boundary that is a little off
        spoils only a sliver, which a check on few points would miss and this does not.
    """

    def __init__(self, coordinates: Coordinates, scale: Array) -> None:
        self._gaussian, self._scale = coordinates.gaussian, scale
        self._x, self._y = np.empty((0, coordinates.dimension)), np.empty((0, len(scale)))
        self._drawn = self.n_nodes = 0
        self._probes, self._last = self.nodes(range(_PROBES)), np.full(1, math.inf)
        self.change = math.inf

    @property
    def next_count(self) -> int:
        """How many points to add before it is judged again."""
        return 2 * (self._drawn // 3)

    @property
    def coefficients(self) -> Array:
        """The coefficients of all cells."""
        return self._function.coefficients

    def work(self, width: int) -> float:
        """Return the work of one evaluation of `width` components."""
        return self._function.work(width)

    def first_terms(self) -> list[int]:
        """Return the points to begin with."""
        return self.propose(_FIRST * (len(self._gaussian) + 1))

    def propose(self, count: int) -> list[int]:
        """Return the next `count` points."""
        return list(range(self._drawn, self._drawn + count))

    def nodes(self, terms: Sequence[int]) -> Array:
        """Return where `add` needs the signal."""
        u = seeded_sobol(next_power_of_two(terms[-1] + 1), len(self._gaussian), 0, "pieces")
        return np.where(self._gaussian, normal_scores(u), 2 * u - 1)[list(terms)]

    def add(self, terms: Sequence[int], signals: Array) -> None:
        """Fit anew, to all points whose signals are not NaN."""
        works, self._drawn = np.isfinite(signals[:, 0]), terms[-1] + 1
        x = self._x = np.vstack([self._x, self.nodes(terms)[works]])
        y = self._y = np.vstack([self._y, signals[works]])
        if 2 * len(x) < self._drawn and not self.n_nodes:
            return
        frame = FittedComponents(y, self._scale)
        cells = Partitioner(x, frame(y), {}, lambda _, squares: squares.mean() < _EXACT**2)
        root, self.n_nodes = cells.grow(None)[0], len(x)
        self._function = Piecewise(root, frame.offset, frame.inverse, len(x))
        before, self._last = self._last, self._function(self._probes) * self._scale
        self.change = math.sqrt(np.square(self._last - before).sum(axis=1).mean())

    def __call__(self, x: Array, coefficients: Array | None = None) -> Array:
        """Return the values at the points `x`, optionally with other `coefficients`."""
        return self._function(x, coefficients)
