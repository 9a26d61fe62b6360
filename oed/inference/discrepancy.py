"""How far one likelihood's posterior and evidence are from another's, on common points."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import Array
from oed.inference import importance
from oed.inference.importance import Draws, effective_size
from oed.inference.target import Scores
from oed.problem.samples.mixture import GaussianMixture
from oed.sampling.points import seeded_sobol

#: Points of a mixture that give its moments. They cost no solves.
_POINTS = 2048

#: No parameter's step is believed to be below the first share of the largest, nor the evidence's
#: below the second share of the shape's, since it could be small by cancellation.
_LEAST_OF_MEANS, _LEAST_OF_SHAPE = 0.25, 0.1


class Discrepancy(NamedTuple):
    """An error in the log likelihood, or a goal for one.

    Attributes
    ----------
    shape : float
        Its deviation under the posterior. By Cauchy and Schwarz it bounds the change in the mean of
        any function of theta, in deviations of that function.
    evidence : float
        The change in the log evidence.
    mean, sd : float, or array of shape (d_theta,)
        The changes in the parameters' means and deviations, in deviations.
    """

    shape: float = 0.0
    evidence: float = 0.0
    mean: Any = 0.0
    sd: Any = 0.0

    @classmethod
    def of(cls, shape: float, evidence: float) -> Discrepancy:
        """Return one of which no more is known. That of `sd` holds up to a kurtosis of 5."""
        return cls(shape, evidence, shape, shape)

    def scaled(self, factor: float) -> Discrepancy:
        """Return a multiple."""
        return Discrepancy(*(factor * part for part in self))

    def at_least(self, other: Discrepancy) -> Discrepancy:
        """Return the larger of each two parts, which must be single numbers."""
        return Discrepancy(*map(max, self, other))

    def share_of(self, goal: Discrepancy) -> float:
        """Return the largest share that a part takes of its goal."""
        pairs = zip(self, goal, strict=True)
        return max(float(np.max(part)) / most for part, most in pairs if math.isfinite(most))


UNBOUNDED = Discrepancy.of(math.inf, math.inf)


def compare(drawn: Draws, log_likelihoods: Array) -> tuple[Discrepancy, Array]:
    """Return the discrepancy of other `log_likelihoods` at these points, and each point's part.

    Twice Hellinger's distance is that deviation while it is small, and allows for a likelihood of
    zero. It is added to the change in the evidence, which could be small by cancellation.
    """
    other = drawn._replace(log_likelihoods=log_likelihoods)
    parts = 4 * np.square(np.sqrt(drawn.weights()) - np.sqrt(other.weights()))
    shape, shift = math.sqrt(parts.sum()), abs(drawn.log_evidence - other.log_evidence)
    return (Discrepancy.of(shape, shift + shape / 2) if math.isfinite(shift) else UNBOUNDED), parts


def regress(
    drawn: Draws, other: Array, core: GaussianMixture, scores: Scores
) -> Discrepancy | None:
    """Return the discrepancy of `other` log likelihoods by parameter, if the points suffice.

    Their change is nearly linear in z, and what the linear part does to each moment follows from
    `core`, a mixture like the posterior. Only the rest is bounded by Cauchy and Schwarz. So an
    error along a combination that the data pin down is not laid at parameters that they leave open.
    """
    weights, terms = drawn.weights(), drawn.z.shape[1] + 1
    seen, size = weights > 0, effective_size(weights)
    if size < 2 * terms or np.any(np.isfinite(other) != np.isfinite(drawn.log_likelihoods)):
        return None
    change = (other[seen] - drawn.log_likelihoods[seen]).sum(axis=1)
    weights, centre = weights[seen], weights @ drawn.z
    basis = np.column_stack([np.ones(len(weights)), drawn.z[seen] - centre])
    root = np.sqrt(weights)
    fitted = np.linalg.lstsq(root[:, None] * basis, root * change, rcond=None)[0]
    rest = math.sqrt(weights @ (change - basis @ fitted) ** 2 * size / (size - terms))

    z = importance.place(core, seeded_sobol(_POINTS, terms, 0, "moments"))
    linear, theta = fitted[0] + (z - centre) @ fitted[1:], scores.theta(z)
    standard = (theta - theta.mean(axis=0)) / (theta.std(axis=0) + 1e-300)
    shape, evidence = math.hypot(linear.std(), rest), abs(linear.mean() + linear.var() / 2)
    linear -= linear.mean()
    mean, sd = (abs(linear @ values) / _POINTS + rest for values in (standard, standard**2 / 2))
    mean = np.maximum(mean, _LEAST_OF_MEANS * mean.max())
    return Discrepancy(
        shape, max(evidence, _LEAST_OF_SHAPE * shape) + rest * 2 / math.sqrt(size), mean, sd
    )
