"""The variables of a search, mapped to the unit cube."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array
from oed.errors import InputError

#: Exchangeable blocks have at most this many variables, as a sensor's coordinates do.
_WIDEST_BLOCK = 3


class Choice:
    """A variable that takes one of some `values`, in place of a range in `bounds`.

    ``Choice(range(1, 9))`` is a whole number. List like values next to each other, since a search
    tries a good one's neighbours first.
    """

    def __init__(self, values: Iterable[Any]) -> None:
        if isinstance(values, str | dict) or not isinstance(values, Iterable):
            raise InputError(f"a Choice needs a list of values, got {values!r}", "bounds")
        if isinstance(values, set | frozenset):
            values = sorted(values)  # Their own order can differ between ranks.
        self.values: Sequence[Any] = values if isinstance(values, range) else tuple(values)
        if not self.values:
            raise InputError("a Choice needs at least one value", "bounds")

    def __repr__(self) -> str:
        return f"Choice({self.values!r})"


class Box:
    """The map from u in the unit cube to the point that `bounds` describe.

    Attributes
    ----------
    counts : int array
        How many values each variable has; 0 for a continuous one.
    continuous, discrete : int array
        The variables of each kind that have room to move.
    groups : list of int arrays, each of shape (blocks, width)
        Blocks of variables that can be exchanged with no effect, such as sensors of one kind.
    """

    def __init__(self, bounds: Any) -> None:
        self._choices: dict[int, Sequence[Any]] = {}
        try:
            self._choices = {i: x.values for i, x in enumerate(bounds) if isinstance(x, Choice)}
            ends = np.array([(0, 1) if isinstance(x, Choice) else x for x in bounds], float)
        except (TypeError, ValueError):
            ends = np.empty(0)
        if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
            raise InputError(
                f"bounds must be like [(0, 2), (1, 5), oed.Choice([3, 4])], got {bounds!r}",
                "bounds",
            )
        if not (np.isfinite(ends).all() and np.all(ends[:, 0] <= ends[:, 1])):
            raise InputError(f"bounds must be finite, each low end first; got {bounds!r}", "bounds")
        self._low, self._high = ends.T
        self.dimension: int = len(ends)
        self.counts = np.array([len(self._choices.get(i, ())) for i in range(len(ends))])
        self.continuous = np.flatnonzero((self.counts == 0) & (self._low < self._high))
        self.discrete = np.flatnonzero(self.counts > 1)
        self.groups: list[Array] = []
        #: What tells one variable's range from another's.
        self.outline = [self._choices.get(i) or tuple(row) for i, row in enumerate(ends.tolist())]
        self._is_numeric = all(
            isinstance(values, range) or all(isinstance(x, numbers.Real) for x in values)
            for values in self._choices.values()
        )

    def place(self, u: Array) -> Array:
        """Return the point at `u`: of floats, or of objects if some choice is not a number."""
        point = np.clip(self._low + (self._high - self._low) * u, self._low, self._high)
        point = point if self._is_numeric else point.astype(object)
        for axis, values in self._choices.items():
            point[axis] = values[min(int(u[axis] * len(values)), len(values) - 1)]
        return point

    def locate(self, point: ArrayLike) -> Array:
        """Return the u of the nearest point of the box."""
        entries: Any = list(point) if isinstance(point, list | tuple) else np.ravel(point).tolist()
        if len(entries) != self.dimension:
            raise InputError(
                f"each of starts must have {self.dimension} entries, like bounds", "starts"
            )
        for axis, values in self._choices.items():
            entries[axis] = (_nearest(values, entries[axis]) + 0.5) / len(values)
        spans = np.where(self._high > self._low, self._high - self._low, 1)
        return np.clip((np.array(entries, float) - self._low) / spans, 0, 1)

    def snap(self, u: Array) -> Array:
        """Return `u` within the cube, with each choice in the middle of its cell."""
        u = np.where(self._high > self._low, u.clip(0, 1), 0.0)
        for axis in self._choices:
            count = self.counts[axis]
            u[axis] = (min(int(u[axis] * count), count - 1) + 0.5) / count
        return u

    def sort(self, u: Array) -> Array:
        """Return the one of the equivalent points whose exchangeable blocks ascend."""
        u = u.copy()
        for group in self.groups:
            u[group] = u[group][np.lexsort(u[group].T[::-1])]
        return u

    def find_groups(self, u: Array, unchanged: Callable[[list[Array]], list[bool]]) -> None:
        """Find the exchangeable blocks, by exchanging neighbours at a general point `u`.

        `unchanged` tells for each of some points whether it is as good as `u` to rounding.
        """
        is_taken = np.zeros(self.dimension, bool)
        for width in range(1, _WIDEST_BLOCK + 1):
            pairs = [
                pair
                for start in range(self.dimension - 2 * width + 1)
                if self._are_alike(pair := np.arange(start, start + 2 * width).reshape(2, width))
                and not is_taken[pair].any()
                and np.any(u[pair[0]] != u[pair[1]])
            ]
            exchanged = [u.copy() for _ in pairs]
            for point, pair in zip(exchanged, pairs, strict=True):
                point[pair] = u[pair[::-1]]
            for pair, is_same in zip(pairs, unchanged(exchanged), strict=True):
                if not is_same:
                    continue
                if self.groups and np.array_equal(self.groups[-1][-1], pair[0]):
                    self.groups[-1] = np.vstack([self.groups[-1], pair[1]])
                elif not is_taken[pair].any():
                    self.groups.append(pair)
                is_taken[self.groups[-1]] = True

    def _are_alike(self, pair: Array) -> bool:
        return all(_equal(self.outline[one], self.outline[other]) for one, other in pair.T)


def _equal(one: Any, other: Any) -> bool:
    try:
        return bool(one == other)
    except ValueError:  # Arrays have no single answer.
        return False


def _nearest(values: Sequence[Any], wanted: Any) -> int:
    if isinstance(wanted, numbers.Real) and math.isfinite(wanted):
        if isinstance(values, range):
            return int(
                np.clip(round((float(wanted) - values[0]) / values.step), 0, len(values) - 1)
            )
        if all(isinstance(value, numbers.Real) for value in values):
            return int(np.argmin(abs(np.array(values, float) - float(wanted))))
    for index, value in enumerate(values):
        if value is wanted or _equal(value, wanted):
            return index
    raise InputError(f"a start has {wanted!r}, which is not among its Choice's values", "starts")
