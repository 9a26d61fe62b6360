"""Weighted samples of true signals, and how much of the prior a sample can miss."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oed.arrays import Array
from oed.forward.evaluation import FORGIVEN_SHARE
from oed.forward.model import ForwardModel
from oed.problem.proposal import Proposal
from oed.sampling.points import seeded_sobol

#: A region that n independent points all miss has, with 95% confidence, a share below this / n.
_RULE_OF_THREE = 3.0


@dataclass(frozen=True)
class Sample:
    """True signals at the points `x`, with weights that turn sums into means over the prior.

    Where the model failed, the signal is NaN. Points that were not drawn have no weight.
    """

    x: Array
    weights: Array
    signals: Array

    @staticmethod
    def join(samples: Sequence[Sample]) -> Sample:
        """Return all their points, with their weights as they are."""
        parts = [(one.x, one.weights, one.signals) for one in samples]
        return Sample(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def failed(self) -> Array:
        """Whether the model failed at each point."""
        return np.isnan(self.signals[:, 0])

    @property
    def working(self) -> Sample:
        """The points at which it did not."""
        return self.where(~self.failed) if self.failed.any() else self

    def where(self, chosen: Array | slice) -> Sample:
        """Return some of the points, with their weights as they are."""
        return Sample(self.x[chosen], self.weights[chosen], self.signals[chosen])


def draw(proposal: Proposal, count: int, seed: int, *labels: str) -> tuple[Array, Array]:
    """Return `count` scrambled Sobol' points from `proposal`, and weights that sum to about one."""
    x = proposal.sample(seeded_sobol(count, proposal.dimension, seed, *labels))
    return x, np.exp(proposal.log_weight(x)) / count


def solve_sample(model: ForwardModel, x: Array, weights: Array) -> Sample:
    """Return the sample; raise if the model fails on a real share of the prior. Collective."""
    sample = Sample(x, weights, model.solve(x, forgiving=True).signals)
    lost = weights * sample.failed
    if lost.sum() > FORGIVEN_SHARE:
        raise model.refuse(x[np.argmax(lost)])
    model.failed_share = max(model.failed_share, float(lost.sum()))
    return sample


def unseen_share(proposal: Proposal, count: float) -> float:
    """Return the largest share of the prior that `count` points of `proposal` could all miss."""
    widened = 1.0 if proposal.components is None else 1 - proposal.components.share.sum()
    peak = math.exp(proposal.coordinates.wide_log_weight(np.zeros(proposal.dimension))) / widened
    return min(_RULE_OF_THREE * peak / count, 1.0)
