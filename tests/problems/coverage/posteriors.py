"""Posteriors whose means, deviations and evidence are known: in closed form, or by quadrature."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import oed
from tests.problems.coverage import Outcome

NORMAL, UNIFORM = stats.norm(), stats.uniform()


class Truth(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float


class Inversion(NamedTuple):
    """`problem` is a function of the seed, so that each run has a chain of its own."""

    problem: Callable[[int], oed.Problem]
    data: np.ndarray
    truth: Callable[[], Truth]
    tol: float = 0.01

    def infer(self, seed, **options):
        return oed.infer(self.problem(seed), None, self.data, seed=seed, tol=self.tol, **options)

    def __call__(self, seed):
        found, truth = self.infer(seed), self.truth()
        columns = [
            ("posterior mean", found.mean, found.mean_error, truth.mean),
            ("posterior deviation", found.sd, found.sd_error, truth.sd),
            ("log evidence", [found.log_evidence], [found.log_evidence_error], [truth[2]]),
        ]
        return [
            Outcome(feature, *figures, found.converged, part=part)
            for feature, *arrays in columns
            for part, figures in enumerate(zip(*arrays, strict=True))
        ]


def gaussian(matrix, sd, data, prior=None):
    """Return the truth for data = theta @ matrix + noise, under a normal prior."""
    prior = np.eye(len(matrix)) if prior is None else prior
    spread = matrix.T @ prior @ matrix + sd**2 * np.eye(matrix.shape[1])
    gain = prior @ matrix @ np.linalg.inv(spread)
    deviations = np.sqrt(np.diag(prior - gain @ matrix.T @ prior))
    return lambda: Truth(
        gain @ data, deviations, stats.multivariate_normal(cov=spread).logpdf(data)
    )


def quadrature(log_likelihood, prior, box, count):
    """Return the truth by composite Gauss-Legendre rules, with `count` cells on each axis."""

    @functools.cache
    def truth():
        nodes, shares = np.polynomial.legendre.leggauss(8)
        places = (np.arange(count)[:, None] + (nodes + 1) / 2).ravel() / count
        axes = np.meshgrid(*(low + (high - low) * places for low, high in box))
        cells = np.meshgrid(*(np.tile(shares, count) / 2 * np.ptp(side) / count for side in box))
        theta = np.stack(axes, axis=-1).reshape(-1, len(box))
        terms = log_likelihood(theta) + np.log(cells).sum(axis=0).ravel()
        terms += sum(one.logpdf(column) for one, column in zip(prior, theta.T, strict=True))
        mean = (weights := special.softmax(terms)) @ theta
        return Truth(mean, np.sqrt(weights @ (theta - mean) ** 2), special.logsumexp(terms))

    return truth


def fitted(model, prior, sd, data, box, count=40, stated=None, tol=0.01, **options):
    """Return the inversion under Gaussian noise. `stated` changes what the estimator is told."""

    def problem(seed):
        given = {"model": lambda theta, _: model(theta), "prior": prior}
        changes = stated(seed) if stated else {}
        return oed.Problem(**given | changes, noise=oed.GaussianNoise(sd), **options)

    def log_likelihood(theta):
        return stats.norm.logpdf(data, model(theta), sd).sum(axis=1)

    return Inversion(problem, np.array(data), quadrature(log_likelihood, prior, box, count), tol)


def linear(count, readings, sd, **options):
    random = np.random.default_rng(count)
    matrix = random.normal(size=(count, readings))
    data = random.normal(size=count) @ matrix + sd * random.normal(size=readings)
    problem = oed.Problem(
        lambda t, _: t @ matrix, [NORMAL] * count, oed.GaussianNoise(sd), **options
    )
    return Inversion(lambda _: problem, data, gaussian(matrix, sd, data))


TIMES = np.array([0.5, 1.0, 1.5, 2.0])
DECAY_PRIOR, DECAY_BOX = [stats.uniform(0.8, 0.4), stats.uniform(0.5, 1)], [(0.8, 1.2), (0.5, 1.5)]
DECAY_DATA, PRECISE_DATA = [0.6, 0.4, 0.21, 0.15], [0.667, 0.406, 0.243, 0.150]
PRECISE_PRIOR, PRECISE_BOX = [stats.lognorm(0.5)] * 2, [(1.0, 1.2), (0.9, 1.1)]


def decay(theta):
    return theta[:, :1] * np.exp(-theta[:, 1:] * TIMES)


def crank_nicolson(theta, design, h):
    return theta[:, :1] * ((2 - h * theta[:, 1:]) / (2 + h * theta[:, 1:])) ** (TIMES / h)


def implicit_euler(theta, design, h):
    return theta[:, :1] * (1 + h * theta[:, 1:]) ** (-TIMES / h)


def fin(theta):
    """The temperature at three places along a fin, whose root is at one and whose tip is free."""
    return np.cosh(theta * np.array([0.75, 0.5, 0.0])) / np.cosh(theta)


def fin_by_differences(theta, design, h):
    rate = np.arccosh(1 + (theta * h) ** 2 / 2) / h
    return fin(rate)


def mesh(function, **declared):
    return lambda seed: {"model": oed.Discretized(function, **declared)}


def autoregression(seed, count, dimension, link):
    """Return a stationary chain of standard normal draws."""
    from scipy import signal

    shocks = np.random.default_rng([seed, 1]).normal(size=(count + 200, dimension))
    return signal.lfilter([np.sqrt(1 - link**2)], [1, -link], shocks, axis=0)[200:]


def correlated_chain():
    matrix, data = np.array([[1.0, 0.3], [0.5, -1.0]]), np.array([1.2, -0.4])
    factor = np.array([[1.0, 0.0], [0.6, 0.8]])

    def problem(seed):
        draws = oed.Samples(autoregression(seed, 8000, 2, 0.5) @ factor.T)
        return oed.Problem(lambda t, _: t @ matrix, draws, oed.GaussianNoise(0.7))

    return Inversion(problem, data, gaussian(matrix, 0.7, data, factor @ factor.T), 0.1)


def skewed_chain(seed):
    draws = stats.gamma(3).ppf(special.ndtr(autoregression(seed, 4000, 1, 0.3)))
    return {"prior": oed.Samples(draws)}


def unknown_variance(shape, data):
    """Return normal readings about zero, whose variance has an inverse gamma prior."""
    count, scale = len(data), 1 + np.square(data).sum() / 2
    posterior = stats.invgamma(shape + count / 2, scale=scale)
    log_evidence = special.gammaln(shape + count / 2) - special.gammaln(shape)
    log_evidence -= (shape + count / 2) * np.log(scale) + count * np.log(2 * np.pi) / 2
    noise = oed.Noise(lambda y, t: stats.norm(0, y**0.5))
    problem = functools.cache(lambda: oed.Problem(lambda t, _: t, [stats.invgamma(shape)], noise))
    truth = Truth([posterior.mean()], [posterior.std()], log_evidence)
    return Inversion(lambda _: problem(), np.array(data)[:, None], lambda: truth)


def lognormal(sigma):
    """Return the inversion whose posterior is lognormal with this sigma."""
    wider, posterior = 2**0.5 * sigma, stats.lognorm(sigma)
    problem = oed.Problem(lambda t, _: np.log(t), [stats.lognorm(wider)], oed.GaussianNoise(wider))
    truth = Truth([posterior.mean()], [posterior.std()], stats.norm(0, 2 * sigma).logpdf(0))
    return Inversion(lambda _: problem, np.zeros(1), lambda: truth)


def student():
    noise, data = oed.Noise(lambda y, t: stats.t(3, y, 0.03)), np.array([0.6, 0.4, 0.35, 0.15])
    problem = oed.Problem(lambda t, _: decay(t), DECAY_PRIOR, noise, expensive=True)

    def log_likelihood(theta):
        return stats.t.logpdf(data, 3, decay(theta), 0.03).sum(axis=1)

    return Inversion(
        lambda _: problem, data, quadrature(log_likelihood, DECAY_PRIOR, DECAY_BOX, 30)
    )


def product(theta):
    return theta.prod(axis=1, keepdims=True)


CASES = {
    "linear, 3 parameters": linear(3, 5, 0.3),
    "linear, 10 parameters, expensive": linear(10, 6, 0.2, expensive=True),
    "decay within bounds, expensive": fitted(
        decay, DECAY_PRIOR, 0.05, DECAY_DATA, DECAY_BOX, expensive=True
    ),
    "precise decay, expensive": fitted(
        decay, PRECISE_PRIOR, 0.002, PRECISE_DATA, PRECISE_BOX, expensive=True
    ),
    "Student noise, expensive": student(),
    "ridge, expensive": fitted(
        product, [UNIFORM] * 2, 0.02, [0.3], [(0, 1)] * 2, 60, expensive=True
    ),
    "two modes, expensive": fitted(
        np.square, [stats.norm(0.3)], 0.01, [1.0], [(-1.1, 1.1)], 1000, expensive=True
    ),
    "ten modes": fitted(lambda t: np.sin(30 * t), [UNIFORM], 0.02, [0.3], [(0, 1)], 2000),
    "mesh of second order": fitted(
        decay, PRECISE_PRIOR, 0.002, PRECISE_DATA, PRECISE_BOX, stated=mesh(crank_nicolson)
    ),
    "mesh of first order": fitted(
        decay, DECAY_PRIOR, 0.05, DECAY_DATA, DECAY_BOX, stated=mesh(implicit_euler, finest=2**-12)
    ),
    "mesh of a fin": fitted(
        fin,
        [stats.lognorm(0.4, scale=2)],
        0.005,
        [0.545, 0.31, 0.158],
        [(2.2, 2.9)],
        stated=mesh(fin_by_differences, halves_error=True),
    ),
    "correlated chain": correlated_chain(),
    "skewed chain": fitted(
        np.log, [stats.gamma(3)], 0.4, [1.3], [(0.05, 30)], 200, skewed_chain, tol=0.1
    ),
    "heavy tail of a variance": unknown_variance(1.0, [1.0, -1.0, 1.0]),
    "lognormal tail": lognormal(1.5),
}
