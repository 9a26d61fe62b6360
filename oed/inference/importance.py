"""Importance sampling from Gaussian mixtures, with a defence against what they miss.

That is the defensive mixture sampling of Hesterberg (1995).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.inference.target import LogLikelihood, log_prior
from oed.problem.samples.mixture import GaussianMixture
from oed.sampling.normal import normal_scores
from oed.sampling.points import seeded_sobol

#: Shares of the draws for wider copies of the components, and for the prior. As multiples of 1/16
#: they cut Sobol' points into sets that are each as even as the whole.
_WIDE_SHARE, _PRIOR_SHARE = 3 / 16, 1 / 16

#: This share of the draws is dealt evenly among the components, so that light modes are seen.
_EVEN_SHARE = 0.25

#: The share of wider copies in a mixture that stands for the posterior.
_TAIL_SHARE = 0.05

#: Draws seldom meet a place where the posterior's density is this many times the mixture's.
UNSAMPLED = 300.0

#: Points on which likelihoods are compared: at least, and for each coordinate or each of at most
#: so many components.
_CHECKS, _CHECKS_EACH, _CHECKED_COMPONENTS = 48, 8, 32

_BLOCK_ENTRIES = 2**20


class Draws(NamedTuple):
    """Points, the log likelihood of each measurement, and the log density they were drawn from."""

    z: Array
    log_likelihoods: Array
    log_proposal: Array

    def log_weights(self, power: float = 1.0) -> Array:
        """Return the log of the prior, times the likelihood to a `power`, over the proposal."""
        tempered = power * self.log_likelihoods.sum(axis=1) if power else 0.0
        return tempered + log_prior(self.z) - self.log_proposal

    def weights(self, power: float = 1.0) -> Array:
        """Return weights that sum to one."""
        log_weights = self.log_weights(power)
        return special.softmax(log_weights.clip(-1e300))

    @property
    def log_evidence(self) -> float:
        """The log of the mean weight."""
        return float(special.logsumexp(self.log_weights())) - math.log(len(self.z))

    def log_ratios(self, mixture: GaussianMixture) -> Array:
        """Return the log of the posterior's density over that of `mixture`, at each point."""
        log_posterior = self.log_weights() + self.log_proposal - self.log_evidence
        return log_posterior - log_density(mixture, self.z)

    def efficiency(self, mixture: GaussianMixture) -> float:
        """Return the effective sample size per draw, if the draws came from `mixture`."""
        if not np.isfinite(self.log_weights()).any():
            return 0.0
        ratios = np.exp(self.log_ratios(mixture).clip(max=math.log(UNSAMPLED)))
        return float(1 / (self.weights() @ ratios))


def effective_size(weights: Array) -> float:
    """Return the effective sample size of `weights` that sum to one (Kish, 1965)."""
    return float(1 / (weights @ weights))


def place(mixture: GaussianMixture, u: Array) -> Array:
    """Return points from `u`, shape (n, d + 1), whose first column picks a component."""
    picked = np.searchsorted(np.cumsum(mixture.share)[:-1], u[:, 0])
    z = np.array(normal_scores(u[:, 1:]), order="C")
    factors = np.linalg.cholesky(mixture.covariance)
    for component in np.unique(picked):
        rows = picked == component
        z[rows] = mixture.mean[component] + z[rows] @ factors[component].T
    return z


def mirrored(u: Array, kept: int) -> Array:
    """Return the first half of the rows, then their mirror images in all but the `kept` columns."""
    first = u[: len(u) // 2]
    return np.vstack([first, np.where(np.arange(u.shape[1]) < kept, first, 1 - first)])


def draw(likelihood: LogLikelihood, proposal: GaussianMixture, u: Array) -> Draws:
    """Return draws from the `proposal`, at such numbers `u`. Collective."""
    z = place(proposal, u)
    return Draws(z, likelihood.solve(z), log_density(proposal, z))


def check_count(core: GaussianMixture) -> int:
    """Return how many `check_points` there are."""
    components, dimension = core.mean.shape
    return max(_CHECKS, _CHECKS_EACH * max(min(components, _CHECKED_COMPONENTS), dimension + 1))


def check_points(likelihood: LogLikelihood, core: GaussianMixture) -> Draws:
    """Return a few draws on which to compare likelihoods, many in the tails. Collective."""
    count, seed = check_count(core), likelihood.run.settings.seed
    u = seeded_sobol(1 << count.bit_length(), likelihood.dimension + 1, seed, "check")
    return draw(likelihood, join((3.0, defended(core, False)), (1.0, widen(core))), u[:count])


def log_density(mixture: GaussianMixture, z: Array) -> Array:
    """Return the log density at points of shape (n, d)."""
    parts = []
    for block in np.array_split(z, len(z) * mixture.mean.size // _BLOCK_ENTRIES + 1):
        terms = mixture.log_terms(block)
        peak = terms.max(axis=0)
        parts.append(peak + np.log(np.exp(np.maximum(terms - peak, -50)).sum(axis=0)))
    return np.concatenate(parts)


def standard(dimension: int) -> GaussianMixture:
    """Return the prior."""
    return GaussianMixture(np.ones(1), np.zeros((1, dimension)), np.eye(dimension)[None])


def join(*parts: tuple[float, GaussianMixture]) -> GaussianMixture:
    """Return the mixture of mixtures, each with its share, of which only the ratios count."""
    scaled = (mixture._replace(share=share * mixture.share) for share, mixture in parts)
    whole = GaussianMixture(*map(np.concatenate, zip(*scaled, strict=True)))
    return whole._replace(share=whole.share / whole.share.sum())


def select(mixture: GaussianMixture, chosen: Array | slice) -> GaussianMixture:
    """Return the mixture of some of the components."""
    return join((1.0, GaussianMixture(*(part[chosen] for part in mixture))))


def merge(mixture: GaussianMixture) -> GaussianMixture:
    """Return the one Gaussian with the same mean and covariance."""
    mean = mixture.share @ mixture.mean
    offsets = mixture.mean - mean
    within = np.tensordot(mixture.share, mixture.covariance, 1)
    return GaussianMixture(
        np.ones(1), mean[None], (within + offsets.T * mixture.share @ offsets)[None]
    )


def widen(mixture: GaussianMixture, reach: float = 2.0) -> GaussianMixture:
    """Return wider components. In many dimensions less will do, and more would be wasted."""
    scale = 1 + reach / math.sqrt(mixture.mean.shape[1] + 1)
    return mixture._replace(covariance=scale**2 * mixture.covariance)


def heavy_tailed(core: GaussianMixture) -> GaussianMixture:
    """Return `core` with heavier tails."""
    return join((1 - _TAIL_SHARE, core), (_TAIL_SHARE, widen(core)))


def defended(core: GaussianMixture, with_prior: bool = True) -> GaussianMixture:
    """Return the density to draw from, for a posterior that is much like `core`.

    Without the prior, one wide Gaussian over all of `core` is the last defence.
    """
    even = core._replace(share=(1 - _EVEN_SHARE) * core.share + _EVEN_SHARE / len(core.share))
    main = 1 - _WIDE_SHARE - _PRIOR_SHARE
    outermost = standard(core.mean.shape[1]) if with_prior else widen(merge(core))
    return join((main, even), (_WIDE_SHARE, widen(even)), (_PRIOR_SHARE, outermost))
