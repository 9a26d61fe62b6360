"""Long records in a few numbers: an orthonormal basis that grows as evaluations arrive.

Whitened noise is the same in every direction, so the coordinates of a signal in any orthonormal
basis that spans it are an equivalent experiment. A part of length r outside the span carries at
most r^2 / 2 nats.
"""

from __future__ import annotations

import numpy as np

from oed.arrays import Array

#: Directions to allow for, unless the parameters are so many that they need more.
_CAPACITY = 192

#: Levels of h share a basis, and each brings directions of its own. They get this many times that.
_FOR_LEVELS = 3

#: `Projection.outputs` returns at most this many.
_MOST_OUTPUTS = 2**15

#: The basis may fill this many numbers, 800 MB. Pages that it never writes cost nothing.
_MAX_ENTRIES = 10**8

#: Directions come from a Gram matrix, which resolves lengths down to this share of the longest.
_RESOLVED = 1e-4


def capacity_for(outputs: int, dimension: int, has_levels: bool) -> int | None:
    """Return the most directions for a record of this length, or None if it is short."""
    wanted = max(_CAPACITY, 2 * dimension)
    most = min(wanted * (_FOR_LEVELS if has_levels else 1), outputs, _MAX_ENTRIES // outputs)
    return max(most, 8) if outputs > 1.25 * wanted else None


class Projection:
    """Coordinates about `centre`, and then the distance from their span, in `width` columns.

    Columns for directions that have not been found yet are zero, so shapes never change.

    Parameters
    ----------
    reach : float
        A signal further than this from the span adds a direction.
    """

    def __init__(self, centre: Array, capacity: int, reach: float) -> None:
        self.width, self.rank, self._reach = capacity + 1, 0, reach
        self._centre = centre.copy()
        self._basis = np.empty((capacity, len(centre)))

    def split(self, signals: Array) -> Array:
        """Return the columns for `signals`, and overwrite those with the part outside the span."""
        columns = np.zeros((len(signals), self.width))
        signals -= self._centre
        self._take_out(signals, columns)
        return columns

    def outputs(self, columns: Array) -> Array:
        """Undo `split`, for the part within the span. Of very many outputs, return every n-th."""
        chosen = slice(None, None, -(-len(self._centre) // _MOST_OUTPUTS))
        return self._centre[chosen] + columns[:, : self.rank] @ self._basis[: self.rank, chosen]

    def is_outside(self, columns: Array) -> Array:
        """Mark the signals from which `absorb` could learn."""
        return (columns[:, -1] > self._reach) & (self.rank < self.width - 1)

    def absorb(self, remainders: Array, columns: Array) -> None:
        """Add directions until the `remainders` are within reach, and update their `columns`."""
        while self.is_outside(columns).any():
            squares, mixtures = np.linalg.eigh(remainders @ remainders.T)
            lengths = np.sqrt(squares[::-1].clip(0))
            count = np.sum(lengths > max(self._reach, _RESOLVED * lengths[0]))
            count = min(max(int(count), 1), self.width - 1 - self.rank)
            added, known = mixtures[:, ::-1][:, :count].T @ remainders, self._basis[: self.rank]
            for _ in range(2):  # Rounding tilts short directions, and a second pass undoes that.
                added -= (added @ known.T) @ known
                added = np.linalg.inv(np.linalg.cholesky(added @ added.T)) @ added
            self._basis[self.rank : self.rank + count] = added
            self.rank += count
            self._take_out(remainders, columns)

    def _take_out(self, remainders: Array, columns: Array) -> None:
        basis = self._basis[: self.rank]
        along = remainders @ basis.T
        remainders -= along @ basis
        columns[:, : self.rank] += along
        columns[:, -1] = np.sqrt(np.einsum("nk,nk->n", remainders, remainders))
