"""How far the EIG is left open by a prior that is known only through draws.

The EIG is the prior mean of i(theta), the information to expect if theta is true. To first order
another prior changes it as it changes that mean. So n independent draws leave it uncertain by the
deviation of i over the root of n, and a rough value of i is enough to tell that.
"""

from __future__ import annotations

import math
import zlib

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.estimate import Trace
from oed.problem.samples import Samples
from oed.validation.effect import SignalMap
from oed.validation.losses import Loss
from oed.validation.points import ValidationSet

_POINTS, _STEP = 128, 1e-3

#: The deviation of i comes from so few points that it may be a tenth too small.
_MARGIN = 1.1

#: Under normal noise and coordinates, the rough i is exact for a linear signal. Its error is taken
#: as this times the distance from one.
_NONLINEAR = 2.0

#: Data that leave this many times the usual error of a chain have led into its tail.
_FAR = 2.0

_IN_THE_TAIL = (
    "the measurements lead to where the prior's samples have few draws; draw more, or give the "
    "prior as a distribution"
)


def prior_errors(validation: ValidationSet, signal: SignalMap) -> list[Loss]:
    """Return the effects of what is not known of the prior. Collective, if `signal` is."""
    return [_finite_draws(validation, signal), _inexact_posterior(validation, signal)]


def _finite_draws(validation: ValidationSet, signal: SignalMap) -> Loss:
    """Return the effect of all `Samples` in the prior."""
    model = validation.model
    chains = [b for b in model.experiment.problem.parameters.blocks if isinstance(b, Samples)]
    if not chains:
        return Loss()
    effective = min(chain.effective for chain in chains)
    quantile = special.stdtrit(effective - 1, (1 + model.run.settings.confidence) / 2)
    # Data may lead to where a chain has few draws, which leaves more open than their number says.
    usual, after_data = quantile / math.sqrt(effective), model.prior.chain_error
    if math.isinf(after_data):
        return Loss(math.inf, _IN_THE_TAIL)
    scale = _MARGIN * max(usual, after_data)
    deviations, nonlinearity = _informations(validation, signal)
    sampling = scale * np.linalg.norm(deviations, axis=1).max()
    # A weak experiment sees only a share of what is wrong with the density.
    misfit = sum(chain.misfit for chain in chains) * min(validation.sensitivity**2, 1)
    remedy = (
        f"the prior's samples are worth {effective:.0f} independent draws, which leaves the EIG "
        f"open by {sampling:.2g} nats; draw more, or shuffle them if they are only sorted"
    )
    if after_data > _FAR * usual:
        remedy = _IN_THE_TAIL
    if misfit > sampling:
        remedy = (
            f"the density that stands for the prior's samples misses their shape by {misfit:.2g} "
            "nats; give them on scales without sharp bends or slanted edges, or use oed.Transformed"
        )
    # Rough values can agree where the true ones do not, as when one design folds the prior over.
    traced = float(sampling - _NONLINEAR * scale * nonlinearity)
    basis = f"points {zlib.crc32(validation.x[:_POINTS].tobytes()):x}"
    trace = Trace("draws", basis, traced, (scale * deviations).tolist())
    is_normal = (
        model.likelihood.is_whitened and model.prior.gaussian.all() and not model.prior.ratio
    )
    return Loss(float(sampling + misfit), remedy, trace if is_normal and traced > 0 else None)


def _inexact_posterior(validation: ValidationSet, signal: SignalMap) -> Loss:
    """Return the effect of the errors in a posterior that serves as the prior, likewise."""
    if not (ratio := validation.model.prior.ratio):
        return Loss()
    shape, nats, remedy = ratio.log_error, ratio.nats, ratio.remedy
    if shape:
        deviation = np.linalg.norm(_informations(validation, signal)[0], axis=1).max()
        nats += shape * (_MARGIN * float(deviation) + shape)
    return Loss(nats, remedy)


def _informations(validation: ValidationSet, signal: SignalMap) -> tuple[Array, float]:
    """Return two estimates of i, by slopes and by distances, and how far the signal is from linear.

    Each estimate is a row, centred and weighted so that its length is its deviation.
    """
    prior, x = validation.model.prior, validation.x[:_POINTS]
    weights = validation.weights[:_POINTS] / validation.weights[:_POINTS].sum()
    steps = np.where(x > 0, -_STEP, _STEP)[:, :, None]
    beside = (x[:, None] + steps * np.eye(prior.dimension)).reshape(-1, prior.dimension)
    here, moved = np.split(signal(np.vstack([x, beside])), [len(x)])
    slopes = (moved.reshape(*x.shape, -1) - here[:, None]) / steps
    slopes *= np.sqrt(validation.metric[:_POINTS, None])

    def linearized(given: int) -> Array:
        axes, lengths, _ = np.linalg.svd(slopes[:, given:], full_matrices=False)
        along = np.einsum("nd,ndk->nk", x[:, given:] * prior.gaussian[given:], axes)
        terms = np.log1p(lengths**2) + (along**2 - 1) * lengths**2 / (1 + lengths**2)
        return terms.sum(axis=1) / 2

    estimates = [linearized(0)]
    if prior.n_interest < prior.dimension:
        estimates[0] -= linearized(prior.n_interest)
    # Slopes do not see that the data tell separate modes apart.
    centred = (validation.signals[:_POINTS] - validation.mean) * validation.scale
    squares = np.square(centred).sum(axis=1)
    apart = (squares + squares[:, None] - 2 * centred @ centred.T).clip(0)
    estimates.append(-np.log(np.exp(-apart / 4) @ weights + 1 / math.sqrt(len(x))))
    # Along the mean slopes, the unit is the deviation of the data; across them, that of the noise.
    plane = np.tensordot(weights, slopes, 1)
    _, lengths, axes = np.linalg.svd(plane, full_matrices=False)
    misfit = centred - x @ plane
    misfit -= misfit @ axes.T * (1 - 1 / np.hypot(1, lengths)) @ axes
    nonlinearity = math.sqrt(weights @ np.square(misfit - weights @ misfit).sum(axis=1))
    return np.sqrt(weights) * np.array([one - weights @ one for one in estimates]), nonlinearity
