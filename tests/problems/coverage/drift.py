"""A straight line under slow noise, read at uneven and repeated times by two sensors.

Given the noise's sizes, all is Gaussian, and follows from dense matrices. Uncertain sizes are
integrated on a grid.
"""

import functools

import numpy as np
from scipy import linalg, special, stats

import oed
from oed.problem.noise.interface import noise_model
from tests.problems.coverage import Outcome
from tests.problems.coverage.posteriors import Inversion, Truth

TIMES = np.array([0.0, 0.1, 0.2, 0.2, 0.3, 0.4, 0.5, 1.5, 1.55, 1.7, 2.4, 3.0])
MATRIX = np.array([np.ones(24), np.append(TIMES, -TIMES / 2)])
WHITE, MEDIANS, SIGMAS = 0.1, np.array([0.3, 0.8]), np.array([0.5, 0.7])


def covariance(times, white, slow, memory):
    """Return that of one sensor."""
    return np.diag(white**2 + 0 * times) + slow**2 * np.exp(-abs(times - times[:, None]) / memory)


def line(theta, design=None):
    return theta[..., :2] @ MATRIX


def known():
    return oed.Problem(line, [stats.norm()] * 2, oed.SlowNoise(WHITE, *MEDIANS, TIMES))


def uncertain(**options):
    sizes = [stats.lognorm(sigma, scale=x) for sigma, x in zip(SIGMAS, MEDIANS, strict=True)]
    noise = oed.SlowNoise(WHITE, lambda theta: theta[:, 2], lambda theta: theta[:, 3], TIMES)
    return oed.Problem(line, [stats.norm()] * 2 + sizes, noise, **options)


def _errors(sizes):
    return linalg.block_diag(*[covariance(TIMES, WHITE, *sizes)] * 2)


def linear_gain(sizes=MEDIANS):
    return np.linalg.slogdet(np.eye(2) + MATRIX @ np.linalg.solve(_errors(sizes), MATRIX.T))[1] / 2


@functools.cache
def _grid():
    """Return sizes, their weights, and the covariance of the data given each."""
    axis = np.linspace(-5, 5, 31)
    z = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    sizes = MEDIANS * np.exp(SIGMAS * z)
    spreads = np.array([_errors(one) + MATRIX.T @ MATRIX for one in sizes])
    return sizes, special.softmax(-np.square(z).sum(axis=1) / 2), spreads


def _log_densities(data, spreads):
    products = (data[:, :, None] * data[:, None]).reshape(len(data), -1)
    squares = products @ np.linalg.inv(spreads).reshape(len(spreads), -1).T
    return -(squares + np.linalg.slogdet(2 * np.pi * spreads)[1]) / 2


def gain_on_sizes(count=2**19):
    """Return the information about the sizes, by Monte Carlo, and its standard error."""
    (_, weights, spreads), random = _grid(), np.random.default_rng(0)
    factors, gains = np.linalg.cholesky(spreads), []
    for _ in range(count // 2**13):
        own = random.choice(len(weights), 2**13, p=weights)
        data = np.einsum("nij,nj->ni", factors[own], random.normal(size=(len(own), 24)))
        posterior = special.softmax(_log_densities(data, spreads) + np.log(weights), axis=1)
        gains.append(special.rel_entr(posterior, weights).sum(axis=1).mean())
    return np.mean(gains), stats.sem(gains)


#: What `gain_on_sizes` returns, with two standard errors.
ON_SIZES, UNCERTAINTY = 1.0550, 0.0017


@functools.cache
def whole_gain():
    """Return the information about all four parameters, by the chain rule."""
    sizes, weights, _ = _grid()
    return ON_SIZES + weights @ [linear_gain(one) for one in sizes]


def estimate(problem, truth, uncertainty=0.0, **options):
    def case(seed):
        found = oed.eig(problem(), seed=seed, **options)
        feature = "EIG under slow noise"
        return [Outcome(feature, found.value, found.error, truth(), found.converged, uncertainty)]

    return case


def inversion(**options):
    """Return that of one record with gaps, under uncertain sizes."""
    theta, is_read = np.array([0.5, -1.0, 0.4, 0.5]), ~np.isin(np.arange(24), [0, 5, 6, 23])
    data = noise_model(uncertain().noise).simulate(line(theta), theta, np.random.default_rng(0))

    @functools.cache
    def truth():
        sizes, weights, spreads = _grid()
        spreads, matrix = spreads[:, is_read][..., is_read], MATRIX[:, is_read]
        terms = _log_densities(data[None, is_read], spreads)[0] + np.log(weights)
        gains, shares = matrix @ np.linalg.inv(spreads), special.softmax(terms)
        means = np.hstack([gains @ data[is_read], sizes])
        variances = np.pad(1 - np.einsum("nik,ik->ni", gains, matrix), ((0, 0), (0, 2)))
        sd = np.sqrt(shares @ (variances + (means - shares @ means) ** 2))
        return Truth(shares @ means, sd, special.logsumexp(terms))

    return Inversion(lambda _: uncertain(**options), np.where(is_read, data, np.nan), truth)


CASES = {
    "slow noise of known sizes": estimate(known, linear_gain),
    "slow noise of uncertain sizes": estimate(uncertain, whole_gain, UNCERTAINTY, tol=0.03),
    "the sizes of slow noise alone": estimate(
        uncertain, lambda: ON_SIZES, UNCERTAINTY, interest=[2, 3], tol=0.03
    ),
    "a record with drift": inversion(),
    "a record with drift, expensive": inversion(expensive=True),
}
