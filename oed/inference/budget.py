"""A posterior's error budget: sampling gets what the other sources leave of the tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oed.inference.approximation import Approximation
from oed.inference.chains import chain_error
from oed.inference.discrepancy import UNBOUNDED, Discrepancy
from oed.inference.moments import Moments, sample_moments
from oed.inference.processes import truncation_error
from oed.inference.updated import Updated, usual_goal
from oed.run import Run

#: Sampling gets at least this share of the tolerance, even if other errors have spent it.
_LEAST_SHARE = 0.1


class SampledPosterior(NamedTuple):
    """The moments, their errors by source, and the likeliest cause if those are too large."""

    approximation: Approximation
    moments: Moments
    errors: dict[str, Discrepancy]
    cause: str | None


def sample_posterior(
    updated: Updated, interest: Sequence[int] | None, run: Run, evidence_share: float
) -> SampledPosterior:
    """Sample to the tolerance, of which the evidence may take this share. Collective."""
    updated.agree(run)
    approximation, goal = updated.approximate(interest, run), usual_goal(run.settings)
    if evidence_share < 1:
        goal = goal._replace(evidence=evidence_share * goal.evidence)
        approximation = approximation.refined(goal, run)
    goals = np.array([goal.mean, goal.evidence])
    known = dict(approximation.errors)
    truncation, remedy = truncation_error(updated, approximation.levels.target.within(run))
    if remedy:
        known["truncation"] = truncation
    spent = np.sum([[np.max(e.mean), e.evidence] for e in known.values()], axis=0)
    goals = approximation.sampling_goals(np.maximum(goals - spent, _LEAST_SHARE * goals), spent)
    moments = approximation.sampled(lambda one: sample_moments(one, run, *goals))
    sd, cause = np.maximum(moments.sd, 1e-300), approximation.obstacle or moments.obstacle
    statistical = Discrepancy(
        0, moments.evidence_error, moments.mean_error / sd, moments.sd_error / sd
    )
    if math.isinf(moments.evidence_error):
        statistical, cause = UNBOUNDED, moments.obstacle or cause
    errors = {"statistical": statistical, **known}
    cause = remedy if 2 * truncation.evidence > goal.evidence else cause
    if chains := chain_error(
        updated.blocks, approximation.scores, moments, run.settings.confidence
    ):
        errors["prior"], cause = chains[0], cause or chains[1]
    return SampledPosterior(approximation, moments, errors, cause)
