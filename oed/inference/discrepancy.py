"""How far one likelihood's posterior and evidence are from another's, on common points."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.inference.importance import Draws


class Discrepancy(NamedTuple):
    """An error in the log likelihood.

    Attributes
    ----------
    shape : float
        Its deviation under the posterior. By Cauchy and Schwarz it bounds the change in the mean of
        any function of theta, in deviations of that function.
    evidence : float
        The change in the log evidence.
    """

    shape: float = 0.0
    evidence: float = 0.0

    def scaled(self, factor: float) -> Discrepancy:
        """Return a multiple."""
        return Discrepancy(factor * self.shape, factor * self.evidence)

    def is_within(self, goal: Discrepancy) -> bool:
        """Whether both parts are."""
        return self.shape <= goal.shape and self.evidence <= goal.evidence


UNBOUNDED = Discrepancy(math.inf, math.inf)


def compare(drawn: Draws, log_likelihoods: Array) -> tuple[Discrepancy, Array]:
    """Return the discrepancy of other `log_likelihoods` at these points, and each point's part.

    Twice Hellinger's distance is that deviation while it is small, and allows for a likelihood of
    zero. It is added to the change in the evidence, which could be small by cancellation.
    """
    other = drawn._replace(log_likelihoods=log_likelihoods)
    parts = 4 * np.square(np.sqrt(drawn.weights()) - np.sqrt(other.weights()))
    shape, shift = math.sqrt(parts.sum()), abs(drawn.log_evidence - other.log_evidence)
    return (Discrepancy(shape, shift + shape / 2) if math.isfinite(shift) else UNBOUNDED), parts
