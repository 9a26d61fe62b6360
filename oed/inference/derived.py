"""The posterior of functions of the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.inference.discrepancy import Discrepancy
from oed.inference.moments import Moments


class Summary(NamedTuple):
    """The posterior of one derived quantity. Its figures are those of a `Posterior`."""

    mean: float
    sd: float
    interval: tuple[float, float]
    mean_error: float
    sd_error: float
    samples: Array


def carry_over(errors: Mapping[str, Discrepancy], moments: Moments, count: int) -> Array:
    """Bound the errors of the means and deviations of the columns after the first `count`.

    They are in deviations. A mean moves as the regression on the parameters says, and the rest of
    it, like a deviation, by no more than the error in the shape.
    """
    root = np.sqrt(moments.weights[seen := moments.weights > 0])[:, None]
    standard = root * (moments.theta[seen] - moments.mean) / moments.sd.clip(1e-300)
    slopes = np.linalg.lstsq(standard[:, :count], standard[:, count:], rcond=None)[0]
    rest = np.linalg.norm(standard[:, count:] - standard[:, :count] @ slopes, axis=0)
    total = np.zeros((2, len(rest)))
    for one in errors.values():
        linear = (one.mean * np.ones(count)).clip(max=1e100) @ abs(slopes)
        total += [np.minimum(linear + one.shape * rest.clip(1e-9), one.shape), one.shape + 0 * rest]
    return total
