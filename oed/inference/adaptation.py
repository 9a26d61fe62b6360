"""A Gaussian mixture that is close to the posterior.

Gaussians at the modes often are. Otherwise the mixture is refitted while the likelihood is raised
to powers from 0 to 1. Each stage lies within the one before, so a curved ridge, an edge or a
discrete parameter is approached from outside, and no part of it has to be discovered.
The refits are those of mixture population Monte Carlo (Cappé and others, 2008).
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from oed.arrays import Array, next_power_of_two
from oed.inference import importance
from oed.inference.importance import Draws, defended, effective_size, heavy_tailed, join, select
from oed.inference.multistart import FoundModes
from oed.inference.target import LogLikelihood
from oed.problem.samples.mixture import GaussianMixture, refine
from oed.sampling.points import seeded_sobol

#: Points of the first trial, and of a round of tempering and of polishing: where they are cheap,
#: and where they are expensive.
_TRIAL, _ROUND, _POLISHING = (4096, 256), (4096, 1024), (2**13, 1024)

#: The modes' Gaussians are left as they are at this efficiency, and a refitted mixture at these.
GOOD, _POLISHED = 0.85, (0.92, 0.85)

#: Each component beyond so many lowers that aim by this much: refits then cost more than draws.
_FREE_COMPONENTS, _PRICE = 16, 0.01

#: From this efficiency on, the modes' Gaussians are refitted without tempering: where tempering is
#: cheap, and where it is costly, as it also is with more than this many coordinates.
_PROMISING, _MANY_COORDINATES = (0.7, 0.25), 8

#: The power rises once the draws have this efficiency, and so far that it falls by this factor.
_READY, _STEP = 0.3, 0.35

#: Rounds in all, and in a row without a higher power or without this relative gain in efficiency.
_MOST_ROUNDS, _PATIENCE, _GAIN = 120, 3, 1.03

_MOST_COMPONENTS, _EM_STEPS = 96, 8

#: The modes, up to this number, keep this share of the draws during tempering.
_KEPT_MODES, _MODES_SHARE = 32, 0.1

#: A mode is left out of a mixture whose density there is this many nats too low.
_UNCOVERED = 3.0

#: None is split if the log of the posterior over the mixture varies by less than this: at the end,
#: and on the way there.
_CLOSE = (0.04, 0.15)

#: A component is split if its moments suggest a gain of this many nats per point, and it has so
#: many points for each coordinate.
_WORTH_SPLITTING, _POINTS_TO_SPLIT = 0.02, 8


def adapt(likelihood: LogLikelihood, modes: FoundModes) -> GaussianMixture | None:
    """Return a better mixture than the modes' Gaussians, if one is needed and the limits allow.

    Collective.
    """
    laplace = modes.laplace
    count = max(_TRIAL[likelihood.expensive], next_power_of_two(16 * len(laplace.share)))
    if not modes.complete or likelihood.limit(2 * count):
        return None
    efficiency = _round(likelihood, laplace, count, "trial").efficiency(heavy_tailed(laplace))
    if efficiency >= GOOD:
        return None
    is_costly = likelihood.expensive or likelihood.dimension > _MANY_COORDINATES
    core = laplace if efficiency >= _PROMISING[is_costly] else _temper(likelihood, modes)
    return polish(likelihood, core, modes)


def polish(likelihood: LogLikelihood, core: GaussianMixture, modes: FoundModes) -> GaussianMixture:
    """Refit `core` to the posterior itself while that helps, out to a ridge's faint ends."""
    best, efficiency, log_evidence, waited = core, 0.0, -math.inf, 0
    for stage in range(_MOST_ROUNDS):
        count = _count(likelihood, core, _POLISHING)
        if likelihood.limit(3 * count):
            break
        drawn = _round(likelihood, core, count, f"polish {stage}")
        # More evidence means mass that the earlier draws never met, so their efficiency was false.
        if drawn.log_evidence > log_evidence + 0.1 + 3 / math.sqrt(_size(drawn, 1.0)):
            efficiency = 0.0
        latest = drawn.efficiency(heavy_tailed(core))
        waited = 0 if latest > _GAIN * efficiency else waited + 1
        if latest > efficiency:
            best, efficiency, log_evidence = core, latest, drawn.log_evidence
        price = _PRICE * max(len(core.share) - _FREE_COMPONENTS, 0)
        if waited > _PATIENCE or efficiency >= _POLISHED[likelihood.expensive] - price:
            break
        core = _cover(_refit(core, drawn, 1.0), modes, drawn.log_evidence)
    return best


def _temper(likelihood: LogLikelihood, modes: FoundModes) -> GaussianMixture:
    """Return a mixture that has followed the prior into the posterior, if the limits allow."""
    core, power, waited = importance.standard(likelihood.dimension), 0.0, 0
    at_modes = select(modes.laplace, slice(_KEPT_MODES))
    for stage in range(_MOST_ROUNDS):
        if likelihood.limit(3 * (count := _count(likelihood, core, _ROUND))):
            break
        proposal = join((1 - _MODES_SHARE, core), (_MODES_SHARE, at_modes))
        drawn, waited = _round(likelihood, proposal, count, str(stage)), waited + 1
        if _size(drawn, power) > _READY * count or waited > _PATIENCE:
            power, waited = _next_power(drawn, power), 0
        core = _refit(core, drawn, power)
        if power == 1:
            return _cover(core, modes, drawn.log_evidence)
    return modes.laplace


def _count(likelihood: LogLikelihood, core: GaussianMixture, least: tuple[int, int]) -> int:
    """Return how many points a round needs to fit so many components."""
    needed = len(core.share) * (likelihood.dimension + 1) * (likelihood.dimension + 32)
    return max(least[likelihood.expensive], next_power_of_two(needed * (2 - likelihood.expensive)))


def _round(likelihood: LogLikelihood, core: GaussianMixture, count: int, stage: str) -> Draws:
    u = seeded_sobol(count, likelihood.dimension + 1, likelihood.run.settings.seed, "adapt", stage)
    return importance.draw(likelihood, defended(core), u)


def _size(drawn: Draws, power: float) -> float:
    return effective_size(drawn.weights(power))


def _next_power(drawn: Draws, power: float) -> float:
    """Return the power at which the draws keep `_STEP` of their effective size, by bisection."""
    low, high = max(power, 1e-100), 1.0
    wanted = _STEP * _size(drawn, low)
    if _size(drawn, high) >= wanted:
        return high
    while high > 1.02 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if _size(drawn, middle) >= wanted else (low, middle)
    return low


def _refit(core: GaussianMixture, drawn: Draws, power: float) -> GaussianMixture:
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
    """Return a split's expected gain over the least that pays, and the side of each point.

    The split is across the axis along which the points are least Gaussian.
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


def _cover(core: GaussianMixture, modes: FoundModes, log_evidence: float) -> GaussianMixture:
    """Return `core` with Gaussians at the modes that it leaves out, as a fit does light ones."""
    laplace, log_height = modes.laplace, modes.log_height - log_evidence
    log_mass = log_height + np.linalg.slogdet(2 * np.pi * laplace.covariance)[1] / 2
    missed = log_height - importance.log_density(core, laplace.mean) > _UNCOVERED
    if not missed.any():
        return core
    shares = np.exp(log_mass[missed].clip(-30, 0))
    added = GaussianMixture(shares, laplace.mean[missed], laplace.covariance[missed])
    return join((1.0, core), (1.0, added))
