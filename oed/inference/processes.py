"""The approximation that suits a posterior with processes, and the error of their truncation."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from oed.inference.approximation import Approximation
from oed.inference.conditional import AffineLevels, Conditional
from oed.inference.discrepancy import UNBOUNDED, Discrepancy
from oed.inference.levels import PosteriorLevels
from oed.inference.measurement import Measurement
from oed.inference.target import Scores, Target
from oed.inference.transport import Transported
from oed.inference.wide import Wide, WidePosteriorLevels
from oed.information.bands import bound_truncation
from oed.problem.parameters import Parameters
from oed.problem.prior import Prior
from oed.problem.process import process_columns
from oed.reduction.linearity import find_linear, is_wide
from oed.run import EvaluationLimit, Run
from oed.validation.effect import SignalMap


def approximate(
    measurements: Sequence[Measurement], parameters: Parameters, prior: Prior, run: Run
) -> Approximation:
    """Return the kind of approximation that suits the model. Collective."""
    scores = Scores(prior)
    if not process_columns(parameters.blocks).any():
        return Transported(PosteriorLevels(measurements, scores, run))
    levels = AffineLevels(measurements, scores, run)
    target, levels.linear = levels.target, np.zeros(prior.dimension, bool)
    if all(one.noise.is_gaussian for one in target.readings):
        levels.linear = find_linear(
            prior, parameters.blocks, lambda x: target.map(target.decompose, prior.scores(x))
        )
    if levels.linear.any():
        return Conditional(levels)
    if not is_wide(prior, levels.linear):
        return Transported(PosteriorLevels(measurements, scores, run))
    floor = truncation_error(parameters, target)[0]
    floor = floor if math.isfinite(floor.evidence) else Discrepancy.of(1.0, 1.0)
    return Wide(WidePosteriorLevels(measurements, scores, run), floor)


def truncation_error(parameters: Parameters, target: Target) -> tuple[Discrepancy, str]:
    """Return the error from cutting off the processes' series, and its remedy. Collective."""

    def residuals(prior: Prior) -> SignalMap:
        own = target.within(target.run)
        own.scores, own.dimension = Scores(prior), prior.dimension
        return lambda x: own.map(own.residuals, prior.scores(x))

    try:
        loss = bound_truncation(parameters, residuals, target.run.aim)
    except EvaluationLimit as limit:
        return UNBOUNDED, str(limit)
    # Noise that is left out moves a mean by about its share of the variance.
    return Discrepancy.of(2 * loss.nats, loss.nats), loss.remedy
