"""A growing set of fields, with matrices projected on them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fem.discrete.affine import multiply
from fem.discrete.shared import SharedFields, SharedMatrix
from meshes.simplex import Floats

#: A field whose energy falls below this share when the known ones are taken out adds nothing.
_DEPENDENT = 1e-20

#: One that falls below this share has lost digits, and they are taken out once more.
_CANCELLED = 1e-2

#: Room for this many numbers is set aside at first. Even unwritten, it counts against a limit.
_RESERVED = 2**23


class Basis:
    """Fields that are orthonormal in `energy`, after some `given` ones that are left as they are.

    New ones join by the Gram-Schmidt method, with a second pass where the first loses digits.

    Attributes
    ----------
    fields : (size, unknowns)
    projections : (matrices, size, size)
    """

    def __init__(
        self,
        given: Floats,
        matrices: Sequence[sparse.csr_matrix],
        energy: sparse.csr_matrix,
        most: int,
    ) -> None:
        self._matrices, self._energy, self._given = matrices, energy, len(given)
        self._most = len(given) + most
        room = min(len(given) + _RESERVED // max(given.shape[1], 1), self._most)
        self._fields: Floats = (
            SharedFields.empty(energy.group, (self._most, given.shape[1]))
            if isinstance(energy, SharedMatrix)
            else np.empty((room, given.shape[1]))
        )
        self._fields[: len(given)] = given
        self.fields, self.projections = self._fields[:0], np.empty((len(matrices), 0, 0))
        self._take_in(len(given))

    def extend(self, candidates: Floats) -> Floats:
        """Add what is new in these fields, while there is room, and return that."""
        before = size = len(self.fields)
        block, known = candidates[: self._most - size], self.fields[self._given :]
        if size + len(block) > len(self._fields):
            self._fields = np.empty((min(3 * (size + len(block)) // 2, self._most), block.shape[1]))
            self._fields[:size] = self.fields
        wholes = np.sum(block * (images := multiply(self._energy, block)), axis=1)
        # The known fields are many, so they are passed over for all candidates together.
        for field, whole in zip(block - (images @ known.T) @ known, wholes, strict=True):
            field = np.ascontiguousarray(field)
            if len(new := self._fields[before:size]):
                field -= (new @ (self._energy @ field)) @ new
            if (left := field @ (image := self._energy @ field)) < _CANCELLED * whole:
                every = self._fields[self._given : size]
                field -= (every @ image) @ every
                left = field @ (self._energy @ field)
            if left > _DEPENDENT * whole:
                self._fields[size : size + 1] = field[None] / np.sqrt(left)
                size += 1
        return self._take_in(size)

    def _take_in(self, size: int) -> Floats:
        old, self.fields = len(self.fields), self._fields[:size]
        new = np.asarray(self.fields[old:])
        grown = np.empty((len(self._matrices), size, size))
        grown[:, :old, :old] = self.projections
        # The fields are too many for the processor's cache, so they are passed over only once.
        images = np.vstack([new[:0], *(multiply(matrix, new) for matrix in self._matrices)])
        grown[:, old:] = (images @ self.fields.T).reshape(len(grown), len(new), size)
        grown[:, :old, old:] = grown[:, old:, :old].swapaxes(1, 2)
        self.projections = grown
        return new
