"""A Gaussian mixture that is close to the posterior.

Gaussians at the modes often are. Otherwise the mixture is refitted while the likelihood is raised
to powers from 0 to 1. Each stage lies within the one before, so a curved ridge, an edge or a
discrete parameter is approached from outside, and no part of it has to be discovered.
The refits are those of mixture population Monte Carlo (Cappé and others, 2008).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from oed.arrays import Array, next_power_of_two
from oed.inference import importance
from oed.inference.importance import Draws, defended, effective_size, join, select, skirted
from oed.inference.search import Modes
from oed.inference.target import LogLikelihood
from oed.problem.samples.mixture import Mixture, refine
from oed.sampling.points import root_key, sobol

#: Points of a round, and of the first trial: for a cheap model, and an expensive one.
_ROUND, _TRIAL = (4096, 1024), (4096, 256)

#: A mixture of this efficiency is left as it is.
GOOD = 0.85

#: From this efficiency on, the modes' Gaussians are refitted without tempering: where tempering is
#: cheap, and where it is costly, as it also is with more than this many coordinates.
_PROMISING, _MANY_COORDINATES = (0.7, 0.25), 8

#: The power rises once the draws have this efficiency, and so far that it falls by this factor.
_READY, _STEP = 0.3, 0.35

#: Rounds in all, and in a row without a higher power or without this relative gain in efficiency.
_MOST_ROUNDS, _PATIENCE, _GAIN = 120, 3, 1.03

#: Where poor draws stop improving, rounds are doubled up to this factor, to bear more components.
_MOST_BOOST = 4

_MOST_COMPONENTS, _EM_STEPS = 96, 8

#: Polishing takes at most so many rounds of so many points, and ends at this efficiency.
_POLISHING_ROUNDS, _POLISHING_POINTS, _POLISHED = 5, 2**14, 0.93

#: The modes, up to this number, keep this share of the draws during tempering.
_GUIDES, _GUIDE_SHARE = 32, 0.1

#: A mode is left out of a mixture whose density there is this many nats too low.
_UNCOVERED = 3.0

#: None is split if the log of the posterior over the mixture varies by less than this: at the end,
#: and on the way there.
_CLOSE = (0.04, 0.15)

#: A component is split if its moments suggest a gain of this many nats per point, and it has so
#: many points for each coordinate.
_WORTH_SPLITTING, _POINTS_TO_SPLIT = 0.02, 8


class Adapted(NamedTuple):
    """The mixture, what a draw from it is worth, and whether it is just the modes' Gaussians."""

    core: Mixture
    efficiency: float
    is_laplace: bool


def adapt(target: LogLikelihood, modes: Modes) -> Adapted:
    """Return the best mixture that the limits allow. Collective."""
    expensive, dimension, laplace = target.expensive, target.dimension, modes.laplace
    count = max(_TRIAL[expensive], next_power_of_two(16 * len(laplace.share)))
    if target.limit(2 * count):
        return Adapted(laplace, 0.0, True)
    trial = _round(target, laplace, count, -1)
    best = Adapted(laplace, trial.efficiency(skirted(laplace)), True)
    if best.efficiency >= GOOD:
        return best
    is_promising = best.efficiency >= _PROMISING[expensive or dimension > _MANY_COORDINATES]
    core, power = (laplace, 1.0) if is_promising else (importance.standard(dimension), 0.0)
    guides, log_evidence, waited = select(laplace, slice(_GUIDES)), trial.log_evidence, 0
    boost, is_poor = 1, False
    for stage in range(_MOST_ROUNDS):
        needed = len(core.share) * (dimension + 1) * (dimension + 32) * (1 if expensive else 2)
        if waited > _PATIENCE // 2 and is_poor and boost < _MOST_BOOST:
            boost, waited = 2 * boost, 0
        count = max(boost * _ROUND[expensive], next_power_of_two(needed))
        if target.limit(3 * count):
            break
        drawn = _round(target, join((1 - _GUIDE_SHARE, core), (_GUIDE_SHARE, guides)), count, stage)
        waited, is_poor = waited + 1, _size(drawn, power) < _READY * count
        if power == 1:
            latest = Adapted(core, drawn.efficiency(skirted(core)), False)
            # More evidence means mass that the earlier draws never met, whatever they seemed worth.
            if drawn.log_evidence > log_evidence + 0.1 + 3 / math.sqrt(_size(drawn, 1.0)):
                best = best._replace(efficiency=0.0)
            if latest.efficiency > best.efficiency:
                waited *= latest.efficiency < _GAIN * best.efficiency
                best, log_evidence = latest, drawn.log_evidence
            if best.efficiency >= GOOD or waited > _PATIENCE:
                break
        elif _size(drawn, power) > _READY * count or waited > _PATIENCE:
            power, waited = _next_power(drawn, power), 0
        core = _refit(core, drawn, power)
        if power == 1:
            core = _cover(core, modes, drawn.log_evidence)
    return best


def polish(likelihood: LogLikelihood, adapted: Adapted, modes: Modes) -> Adapted:
    """Refit on many draws of a cheap likelihood, which also follow a ridge's faint ends."""
    core = adapted.core
    for stage in range(_POLISHING_ROUNDS):
        if likelihood.limit(4 * _POLISHING_POINTS):
            break
        key = root_key(likelihood.run.settings.seed, "polish", str(stage))
        u = sobol(key, 0, _POLISHING_POINTS, core.mean.shape[1] + 1)[0]
        drawn = importance.draw(likelihood, defended(core, with_prior=False), u)
        latest = Adapted(core, drawn.efficiency(skirted(core)), False)
        adapted = latest if not stage or latest.efficiency > adapted.efficiency else adapted
        if adapted.efficiency >= _POLISHED:
            break
        core = _cover(_refit(core, drawn, 1.0), modes, drawn.log_evidence)
    return adapted


def _round(target: LogLikelihood, core: Mixture, count: int, stage: int) -> Draws:
    key = root_key(target.run.settings.seed, "adapt", str(stage))
    return importance.draw(target, defended(core), sobol(key, 0, count, target.dimension + 1)[0])


def _size(drawn: Draws, power: float) -> float:
    return effective_size(drawn.weights(power))


def _next_power(drawn: Draws, power: float) -> float:
    """Return the power at which the draws keep `_STEP` of their worth, by bisection in its log."""
    low, high = max(power, 1e-100), 1.0
    wanted = _STEP * _size(drawn, low)
    if _size(drawn, high) >= wanted:
        return high
    while high > 1.02 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if _size(drawn, middle) >= wanted else (low, middle)
    return low


def _refit(core: Mixture, drawn: Draws, power: float) -> Mixture:
    """Return the mixture after some steps of EM, with components split where that will help."""
    weights = drawn.weights(power)
    kept = weights > 1e-4 / len(weights)
    z, weights = drawn.z[kept], weights[kept] / weights[kept].sum()
    size = effective_size(weights)
    if size < 2 * (z.shape[1] + 2):
        return core
    plain = refine(z, weights, special.softmax(core.log_terms(z), axis=0), size, _EM_STEPS)[0]
    misfit = np.log(weights) + drawn.log_proposal[kept] - importance.log_density(plain, z)
    if weights @ (misfit - weights @ misfit) ** 2 < _CLOSE[power < 1]:
        return plain
    owners = special.softmax(plain.log_terms(z), axis=0)
    promises, sides = zip(*(_split(z, own * weights) for own in owners), strict=True)
    # Moments can miss what is wrong, as at a step, so the most promising is split in any case.
    count = min(max(sum(promise > 1 for promise in promises), 1), _MOST_COMPONENTS - len(owners))
    chosen = [k for k in np.argsort(promises, kind="stable")[::-1][: max(count, 0)] if promises[k]]
    halves = [owners[k] * side for k in chosen for side in (sides[k], ~sides[k])]
    parts = np.array([*np.delete(owners, chosen, axis=0), *halves])
    return refine(z, weights, parts, size, _EM_STEPS)[0]


def _split(z: Array, mass: Array) -> tuple[float, Array]:
    """Return what a split promises, which is enough above 1, and the side of each weighted point.

    It is across the axis along which the points are least Gaussian.
    """
    dimension, mass = z.shape[1], (mass + 1e-300) / (mass + 1e-300).sum()
    if (size := effective_size(mass)) < _POINTS_TO_SPLIT * (dimension + 2):
        return 0.0, mass
    centred = z - mass @ z
    variances, axes = np.linalg.eigh(centred.T * mass @ centred)
    scores = centred @ axes / np.sqrt(variances.clip(1e-14 * variances[-1] + 1e-300))
    # A skew shows in the third moments, and so does a bend, as the square of one axis in another.
    third = (scores**2).T * mass @ scores
    oddity = np.square(third).sum(axis=1) / 8 + (mass @ scores**4 - 3) ** 2 / 48
    axis = np.argmax(oddity)
    return oddity[axis] / max(_WORTH_SPLITTING, (dimension + 6) / size), scores[:, axis] > 0


def _cover(core: Mixture, modes: Modes, log_evidence: float) -> Mixture:
    """Return `core` with Gaussians at the modes that it leaves out, as a fit does light ones."""
    laplace, log_height = modes.laplace, modes.log_height - log_evidence
    log_mass = log_height + np.linalg.slogdet(2 * np.pi * laplace.covariance)[1] / 2
    missed = log_height - importance.log_density(core, laplace.mean) > _UNCOVERED
    if not missed.any():
        return core
    shares = np.exp(log_mass[missed].clip(-30, 0))
    added = Mixture(shares, laplace.mean[missed], laplace.covariance[missed])
    return join((1.0, core), (1.0, added))
