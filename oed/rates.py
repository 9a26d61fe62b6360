"""Power laws fitted to measurements."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from oed.errors import InputError


class Rate(NamedTuple):
    """The law ``y = constant * x**rate``, with the standard error of `rate`."""

    rate: float
    constant: float
    rate_error: float
    r_squared: float


def fit_rate(x: ArrayLike, y: ArrayLike) -> Rate:
    """Fit ``y = constant * x**rate`` by least squares on the logarithms.

    Two points leave no residual to judge the fit by, so their `rate_error` is infinite.
    """
    xs, ys = np.asarray(x, float), np.asarray(y, float)
    if xs.shape != ys.shape or len(np.unique(xs)) < 2 or not np.all((xs > 0) & (ys > 0)):
        raise InputError(f"a rate needs two or more pairs of positive numbers, got {x} and {y}")
    log_x, log_y = np.log(xs), np.log(ys)
    rate, intercept = np.polyfit(log_x, log_y, 1)
    residual = float(np.mean((log_y - intercept - rate * log_x) ** 2))
    freedom = len(xs) - 2
    return Rate(
        rate=float(rate),
        constant=math.exp(intercept),
        rate_error=math.sqrt(residual / freedom / log_x.var()) if freedom else math.inf,
        r_squared=1 - residual / float(log_y.var()) if log_y.var() > 0 else 1.0,
    )
