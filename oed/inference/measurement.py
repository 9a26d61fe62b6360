"""An experiment that has been done."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, InputTypeError
from oed.forward.outputs import NotNumbers, as_numbers
from oed.problem.definition import Problem


@dataclass(frozen=True, eq=False)
class Measurement:
    """The `data` that were read at `design`. Of `problem`, only the model and the noise count.

    Attributes
    ----------
    data : array of shape (repeats, d_y)
        NaN is a missing reading.
    sensors : tuple of str
        If given, the outputs are so many runs, each one sensor's.
    starts : tuple of int
        Where those begin, unless they are of equal length.
    label : str
        What messages call it, if it is one of several.
    """

    problem: Problem
    design: Any
    data: Array
    sensors: tuple[str, ...] = ()
    label: str = ""
    starts: tuple[int, ...] = ()

    def runs(self) -> list[slice]:
        """Return the outputs of each sensor, or else all."""
        count = self.data.shape[1]
        starts = self.starts or range(0, count, count // max(len(self.sensors), 1))
        return [slice(*ends) for ends in pairwise([*starts, count])]


def read_data(given: Any) -> Array:
    """Return the user's readings as a table of our own, one row for each repeat."""
    try:
        data = np.atleast_1d(as_numbers(given)).astype(float)
    except NotNumbers as what:
        raise InputTypeError(
            f"data must be an array of real numbers, with NaN for a missing one; got {what}", "data"
        ) from None
    if data.ndim > 2 or not data.size:
        raise InputError(f"data must have shape (d_y,) or (repeats, d_y), got {data.shape}", "data")
    for place in np.argwhere(np.isinf(data))[:1]:
        raise InputError(
            f"data{place.tolist()} is {data[tuple(place)]}; write NaN for a missing reading", "data"
        )
    if np.isnan(data).all():
        raise InputError("every reading in data is missing; give at least one", "data")
    return np.atleast_2d(data)
