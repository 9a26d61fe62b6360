"""Gaussian mixtures: fitting one, and its Rosenblatt (1952) map from standard normal points."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from oed.arrays import Array, compiled
from oed.sampling.normal import cdf, quantile

_MAX_STEPS = 60

#: A step of EM that gains fewer nats per point than this is the last.
_SETTLED = 2e-5

#: Each covariance is drawn towards this share of the whole one, as if by one more point.
_REGULARIZED = 1e-6

#: A component's tail beyond this many deviations is below the rounding of any share that matters.
_OUT_OF_REACH = 9.0


class GaussianMixture(NamedTuple):
    """Shares (k,), means (k, d) and covariances (k, d, d)."""

    share: Array
    mean: Array
    covariance: Array

    @property
    def size(self) -> int:
        """The number of free parameters."""
        count, dimension = self.mean.shape
        return int(count * (dimension + 1) * (dimension + 2) // 2 - 1)

    def log_terms(self, points: Array) -> Array:
        """Return the log of share times density, shape (k, n)."""
        factors = np.linalg.cholesky(self.covariance)
        scores = np.linalg.inv(factors) @ (points.T - self.mean[:, :, None])
        peaks = np.log(self.share) - np.log(np.einsum("kii->ki", factors)).sum(axis=1)
        peaks -= points.shape[1] * math.log(2 * math.pi) / 2
        return peaks[:, None] - np.einsum("kdn,kdn->kn", scores, scores) / 2

    def reordered(self, order: list[int]) -> GaussianMixture:
        """Return the mixture with its axes in this order."""
        return GaussianMixture(
            self.share, self.mean[:, order], self.covariance[:, order][:, :, order]
        )

    def transport(self, x: Array, inverse: bool = False) -> Array:
        """Map standard normal points, shape (n, d), to the mixture by conditional quantiles."""
        factors = np.linalg.cholesky(self.covariance)
        if len(factors) == 1 and not inverse:
            return self.mean[0] + x @ factors[0].T
        mean = np.ascontiguousarray(self.mean)
        result, scratch = np.empty(x.shape), (np.empty(mean.shape), np.empty((4, len(mean))))
        given, log_share = np.ascontiguousarray(x), np.log(self.share)
        _rosenblatt(given, log_share, mean, factors, inverse, *scratch, result)
        return result


def fit_mixture(points: Array, weights: Array, effective: float, most: int) -> GaussianMixture:
    """Return the mixture of up to `most` components that Schwarz's criterion prefers.

    The penalty is that for a sample of `effective` independent points. `weights` sum to one.
    """
    mixture, fit = refine(points, weights, np.ones((1, len(points))), effective)
    best, highest, failures = mixture, -math.inf, 0
    while True:
        failures += 1
        if (score := fit - bic_penalty(mixture.size, effective)) > highest:
            best, highest, failures = mixture, score, 0
        if failures == 2 or len(mixture.share) >= most:
            return best
        owners = special.softmax(mixture.log_terms(points), axis=0)
        trials = [
            refine(points, weights, s, effective, 8) for s in _splits(points, weights, owners)
        ]
        grown = max(trials, key=lambda trial: trial[1])[0]
        if len(grown.share) <= len(mixture.share):
            return best
        owners = special.softmax(grown.log_terms(points), axis=0)
        mixture, fit = refine(points, weights, owners, effective)


def bic_penalty(size: int, effective: float) -> float:
    """Return what `size` parameters must gain, in nats per point (Schwarz, 1978)."""
    return size * math.log(effective) / (2 * effective)


def refine(
    points: Array, weights: Array, owners: Array, effective: float, steps: int = _MAX_STEPS
) -> tuple[GaussianMixture, float]:
    """Run EM from each component's share of each point; return the mean log density too."""
    centred = points - weights @ points
    floor, fit = _REGULARIZED * (centred.T * weights) @ centred, -math.inf
    for _ in range(steps):
        masses = owners * weights
        # A component with fewer points than a covariance needs would collapse on them.
        totals = masses.sum(axis=1)
        masses = masses[(totals * effective > 2 * points.shape[1] + 2) | (totals == totals.max())]
        share = masses.sum(axis=1)
        mean = masses @ points / share[:, None]
        offsets = points.T - mean[:, :, None]
        scatter = (offsets * masses[:, None]) @ offsets.transpose(0, 2, 1) + floor / effective
        mixture = GaussianMixture(share / share.sum(), mean, scatter / share[:, None, None])
        terms = mixture.log_terms(points)
        peak = terms.max(axis=0)
        owners = np.exp(terms - peak)
        total = owners.sum(axis=0)
        owners /= total
        fit, before = float(weights @ (peak + np.log(total))), fit
        if abs(fit - before) < _SETTLED:
            break
    return mixture, fit


def _splits(points: Array, weights: Array, owners: Array) -> list[Array]:
    """Return owners with one more component: the least Gaussian ones, cut in several ways."""
    cuts = []
    for index, own in enumerate(owners):
        mass = own * weights / (own @ weights)
        centred = points - mass @ points
        variances, axes = np.linalg.eigh((centred.T * mass) @ centred)
        z = centred @ axes / np.sqrt(variances.clip(1e-12 * variances[-1] + 1e-300))
        radii = np.square(z).sum(axis=1)
        # Two modes show as a low kurtosis along some axis, and a bend as a skew.
        kurtoses, turned = np.linalg.eigh((z.T * mass * radii) @ z)
        skew = (mass * radii) @ z
        oddity = (own @ weights) * (np.square(kurtoses - z.shape[1] - 2).sum() / 4 + skew @ skew)
        sides = [z[:, -1] > 0, z @ turned[:, 0] > 0, z @ skew > 0, radii > z.shape[1]]
        cuts.append((oddity, index, sides[2:] if z.shape[1] == 1 else sides))
    return [
        np.vstack([np.delete(owners, index, 0), owners[index] * side, owners[index] * ~side])
        for _, index, sides in sorted(cuts, key=lambda cut: -cut[0])[:2]
        for side in sides
    ]


@compiled
def _rosenblatt(
    given: Array,
    log_share: Array,
    mean: Array,
    factors: Array,
    inverse: bool,
    scores: Array,
    lines: Array,
    result: Array,
) -> None:
    count, dimension = mean.shape
    centre, sd, share, logs = lines[0], lines[1], lines[2], lines[3]
    for n in range(len(given)):
        for k in range(count):
            logs[k] = log_share[k]
        for axis in range(dimension):
            peak, total = -math.inf, 0.0
            for k in range(count):
                peak = max(peak, logs[k])
            for k in range(count):
                centre[k], sd[k] = mean[k, axis], factors[k, axis, axis]
                for earlier in range(axis):
                    centre[k] += factors[k, axis, earlier] * scores[k, earlier]
                share[k] = math.exp(logs[k] - peak)
                total += share[k]
            for k in range(count):
                share[k] /= total
            value = given[n, axis]
            if inverse:
                result[n, axis] = _score(value, share, centre, sd)[0]
            else:
                result[n, axis] = value = _solve(value, share, centre, sd)
            for k in range(count):
                scores[k, axis] = (value - centre[k]) / sd[k]
                logs[k] -= 0.5 * scores[k, axis] ** 2 + math.log(sd[k])


@compiled
def _score(value: float, share: Array, centre: Array, sd: Array) -> tuple[float, float]:
    """Return the normal score of `value` in a mixture on the line, and its derivative."""
    below = above = density = 0.0
    for k in range(len(share)):
        if share[k] > 1e-18:
            z = (value - centre[k]) / sd[k]
            if abs(z) > _OUT_OF_REACH:
                below += share[k] * (z > 0)
                above += share[k] * (z < 0)
                continue
            tail = cdf(-abs(z))
            below += share[k] * (tail if z < 0 else 1.0 - tail)
            above += share[k] * (1.0 - tail if z < 0 else tail)
            density += share[k] * math.exp(-0.5 * z * z) / sd[k]
    score = math.copysign(quantile(max(min(below, above), 1e-100)), below - above)
    return score, density * math.exp(0.5 * score * score)


@compiled
def _solve(score: float, share: Array, centre: Array, sd: Array) -> float:
    """Return the value with this normal score, by Newton's method within a bracket."""
    low, high, value = math.inf, -math.inf, 0.0
    for k in range(len(share)):
        own = centre[k] + sd[k] * score
        low, high, value = min(low, own), max(high, own), value + share[k] * own
    for _ in range(100):
        reached, slope = _score(value, share, centre, sd)
        if reached < score:
            low = value
        else:
            high = value
        trial = value + (score - reached) / (slope + 1e-300)
        if abs(score - reached) < 1e-7 and low <= trial <= high:
            return trial
        value = trial if low < trial < high else 0.5 * (low + high)
    return value
