"""What a level is asked to solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem.backends.timegrid import TimeScheme
from fem.backends.tolerance import Tolerance
from fem.box import ParameterBox
from fem.formulas import Values
from fem.layout import Layout
from meshes.simplex import Indices

GENERAL = "general"
"""The solver that takes the steps of ``"direct"`` on the general backend, whatever the laws."""


class Case(NamedTuple):
    """Rows of values to solve for, and how.

    Attributes
    ----------
    box
        Where the values are expected. Others get the same accuracy from a wider basis.
    delay
        The shortest time from a change of a load to a reading.
    schemes
        Time steps, each with its weight in the result. None integrates exactly, which only the
        reduced solver can.
    blur
        A melting range counts as at least this share of the latent heat over the capacity.
    """

    values: Values
    rows: int
    box: ParameterBox
    layout: Layout
    delay: float
    schemes: Sequence[tuple[TimeScheme | None, float]]
    solver: str
    tolerance: Tolerance
    blur: float = 0.0

    def select(self, rows: Indices) -> Case:
        """Return some of the rows, which ascend."""
        if len(rows) == self.rows:
            return self
        values = {name: x[rows] if np.ndim(x) else x for name, x in self.values.items()}
        return self._replace(values=values, rows=len(rows))

    @property
    def scheme(self) -> TimeScheme | None:
        """The first of the `schemes`. There are more only where the steps are extrapolated."""
        return self.schemes[0][0]

    @property
    def first(self) -> dict[str, float]:
        """The values of the first row."""
        return {name: float(np.asarray(value).flat[0]) for name, value in self.values.items()}
