"""A prior whose coordinates are only nearly standard normal, as those of a posterior are."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from oed.arrays import Array
from oed.problem.prior import MAX_SCORE, Chart, Prior


class Doubt(NamedTuple):
    """How far a tilt may be from the true one.

    Attributes
    ----------
    shape : float
        The deviation of the error in its logarithm.
    nats : float
        What its tails and its normalization can change an EIG by.
    """

    shape: float
    nats: float
    remedy: str


class TiltedPrior(Prior):
    """The density is that of the coordinates times ``exp(log_tilt(x))``, which has mean one.

    Sampling and interpolation go by the coordinates alone, and `schemes.tilted` adds the weights.

    Attributes
    ----------
    log_tilt : callable
        From shape (..., dimension) to (...). Local to a rank.
    tilt_work, tilt_evaluations
        What it costs at each point. Only an expensive model's evaluations are counted.
    unevenness : float
        The mean square of the tilt under the coordinates.
    """

    def __init__(
        self,
        chart: Chart,
        n_parameters: int,
        log_tilt: Callable[[Array], Array],
        *,
        tilt_work: float,
        tilt_evaluations: int,
        unevenness: float,
        doubt: Doubt,
    ) -> None:
        super().__init__([chart], n_parameters, MAX_SCORE)
        self.log_tilt, self.tilt_work, self.tilt_evaluations = log_tilt, tilt_work, tilt_evaluations
        self.unevenness, self.doubt = unevenness, doubt
