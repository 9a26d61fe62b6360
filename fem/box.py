"""Ranges of named numbers, for which a basis or a fit is made."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fem.formulas import Formula, Values
from fem.keys import keeps_rule
from meshes.simplex import Floats, Indices

#: A range that has to grow ends at a power of this, so that few different ones are ever needed.
_GROWTH = 4.0


class ParameterBox(NamedTuple):
    """The lowest and the highest value of each name. They are equal for a known one."""

    names: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    def only(self, names: Collection[str]) -> ParameterBox:
        """Return the ranges of those of `names` that it has."""
        kept = [index for index, name in enumerate(self.names) if name in names]
        return ParameterBox(*(tuple(field[index] for index in kept) for field in self))  # type: ignore[arg-type]

    def fixing(self, values: Values) -> ParameterBox:
        """Return it with more names, each known."""
        known = tuple(values.values())
        return ParameterBox((*self.names, *values), self.low + known, self.high + known)

    @property
    def uncertain(self) -> set[str]:
        """The names whose range is not a single value."""
        return {name for name, low, high in zip(*self, strict=True) if low < high}

    @property
    def centre(self) -> dict[str, float]:
        """The middle of each range: in the logarithm, if it is positive."""
        return {name: float(x[0]) for name, x in self._at(np.full((len(self.names), 1), 0.5))}

    def sample(self, count: int, stream: int = 0) -> dict[str, Floats]:
        """Return points that are always the same, and often at the ends of a range."""
        return dict(self._at(self._shares(count, stream)))

    def sample_valid(
        self, count: int, quantities: Iterable[tuple[str, Formula]]
    ) -> tuple[dict[str, Floats], Floats]:
        """Return the centre and a `sample`, but for points where a quantity breaks its key's rule.

        Second comes each point's squared distance from the centre, where a corner's is 1.
        """
        centre, is_valid = self.centre, np.ones(1 + count, bool)
        values = {name: np.append(centre[name], x) for name, x in self.sample(count).items()}
        for key, formula in quantities:
            is_valid &= keeps_rule(key, formula, values)
        offsets = 2 * self._shares(count, 0)[np.less(self.low, self.high)] - 1
        distances = np.append(0.0, np.square(offsets).sum(axis=0) / max(len(offsets), 1))
        return {name: x[is_valid] for name, x in values.items()}, distances[is_valid]

    def _shares(self, count: int, stream: int) -> Floats:
        shares = np.random.default_rng(stream).random((len(self.names), count))
        return np.clip(1.5 * shares - 0.25, 0, 1)

    def covers(self, values: Values, count: int) -> np.ndarray:
        """Tell for each of `count` rows of `values` whether it lies inside."""
        is_inside = np.ones(count, dtype=bool)
        for name, low, high in zip(*self, strict=True):
            is_inside &= (values[name] >= low) & (values[name] <= high)
        return is_inside

    def cover(self, values: Values, count: int) -> Iterator[tuple[ParameterBox, Indices]]:
        """Yield boxes that hold this one, each with the rows that need it.

        A row's box depends on that row alone, so no result depends on what else is solved.
        """
        if self.covers(values, count).all():
            yield self, np.arange(count)
            return
        rows = self._rows(values, count)
        low = np.where(rows < self.low, -_round_up(-rows), self.low)
        high = np.where(rows > self.high, _round_up(rows), self.high)
        distinct, numbers = np.unique(np.stack([low, high], 1), axis=0, return_inverse=True)
        for number, ends in enumerate(distinct.tolist()):
            yield (
                ParameterBox(self.names, *map(tuple, ends)),
                np.flatnonzero(numbers.ravel() == number),
            )

    def _rows(self, values: Values, count: int) -> Floats:
        rows = np.empty((count, len(self.names)))
        for column, name in enumerate(self.names):
            rows[:, column] = values[name]
        return rows

    def _at(self, shares: Floats) -> Iterator[tuple[str, Floats]]:
        for name, low, high, share in zip(*self, shares, strict=True):
            value = low * (high / low) ** share if low > 0 else low + (high - low) * share
            yield name, np.minimum(value, high)  # Rounding may pass the end.


def _round_up(values: Floats) -> Floats:
    """Return the least of 0 and the signed powers of `_GROWTH` that is not below each value."""
    signs = np.sign(values)
    powers = np.log(np.abs(values) + (values == 0)) / np.log(_GROWTH)
    return signs * _GROWTH ** (signs * np.ceil(signs * powers))
