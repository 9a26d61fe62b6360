"""Counts, heavy tails, censored and custom noise, a choice of models and a prediction."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

import oed
from oed.arrays import Array
from tests.problems.reference import Case, linear


def _case(model: Any, prior: list[Any], noise: Any, value: float, uncertainty: float) -> Case:
    return Case(oed.Problem(lambda t, _: model(t), prior, oed.Noise(noise)), value, uncertainty)


def bernoulli() -> Case:
    """A pass-or-fail test of a part that is good or bad."""
    prior = [stats.bernoulli(0.4)]
    return _case(lambda t: (t + 0.5) / 2, prior, lambda y, _: stats.bernoulli(y), 0.12580367, 1e-8)


def poisson() -> Case:
    """A count with a lognormal rate."""
    return _case(np.exp, [stats.norm(1, 0.8)], lambda y, _: stats.poisson(y), 0.54555, 1e-5)


def death_process() -> Case:
    """The survivors of 50."""
    prior = [stats.lognorm(0.5)]
    return _case(lambda b: np.exp(-1.5 * b), prior, lambda y, _: stats.binom(50, y), 1.03683, 1e-5)


def student() -> Case:
    """One reading with heavy-tailed noise."""
    return _case(lambda t: t, [stats.norm()], lambda y, _: stats.t(3, y, 0.3), 0.95718, 1e-4)


def unknown_noise() -> Case:
    """The mean of four readings whose deviation is a nuisance."""
    prior = [stats.norm(), stats.lognorm(0.5, scale=0.5)]
    noise = oed.Noise(lambda y, theta: stats.norm(y, theta[:, 1:]))
    problem = oed.Problem(lambda t, _: np.tile(t[:, :1], 4), prior, noise)
    return Case(problem, 1.34034, 1e-4, options={"interest": [0]})


def which_model() -> Case:
    """Two laws of decay, with an uncertain amplitude."""

    def model(theta: Array, _: None) -> Array:
        return np.asarray(theta[:, 1] * np.where(theta[:, 0], 1 / 3, math.exp(-2)))

    prior = [stats.bernoulli(0.5), stats.norm(1, 0.3)]
    problem = oed.Problem(model, prior, oed.GaussianNoise(sd=0.05))
    return Case(problem, 0.39514, 1e-5, options={"interest": [0]})


def gumbel(scale: float) -> Case:
    """Noise with no compiled kernel, on a uniform parameter: the data's density is a difference."""
    y, step = np.linspace(-5 * scale, 1 + 30 * scale, 2**20, retstep=True)
    noise = stats.gumbel_r(scale=scale)
    value = special.entr(noise.cdf(y) - noise.cdf(np.maximum(y - 1, -5 * scale))).sum() * step
    known = float(value - noise.entropy()), 1e-6
    return _case(lambda t: t, [stats.uniform()], lambda y, _: stats.gumbel_r(y, scale), *known)


def linear_prediction(matrix: Array, sd: float, goal: Array, precision: float) -> Case:
    """Predictions `goal` @ theta from a linear Gaussian experiment, in closed form."""
    posterior = np.linalg.inv(np.eye(matrix.shape[1]) + matrix.T @ matrix / sd**2)
    blur = precision**2 * np.eye(len(goal))
    before, after = (
        np.linalg.slogdet(goal @ c @ goal.T + blur)[1] for c in (np.eye(len(posterior)), posterior)
    )
    options = {"prediction": oed.Prediction(lambda theta: theta @ goal.T, sd=precision)}
    return Case(linear(matrix, sd).problem, float(before - after) / 2, options=options)


def binned_information(prior: Any, *readings: tuple[Callable[[Array], Any], float, float]) -> float:
    """Return the EIG of one parameter by quadrature, for one or two independent readings.

    Each is a function from theta to its distribution, and the limits at which it stops. The data
    are put in bins, whose loss falls as their squared width and is extrapolated away.
    """
    z = np.linspace(-7, 7, 1401)
    theta, weights = prior.ppf(special.ndtr(z))[:, None], special.softmax(-(z**2) / 2)

    def information(bins: int) -> float:
        masses = [np.ones((len(z), 1))]
        for law, low, high in readings:
            below = law(theta).cdf(np.linspace(low, high, bins + 1))
            masses.append(np.diff(below, prepend=0, append=1).clip(0))
        given = sum(weights @ special.entr(one).sum(axis=1) for one in masses)
        return float(special.entr(masses[-2].T * weights @ masses[-1]).sum() - given)

    return (4 * information(600) - information(300)) / 3


def saturating(sd: float, low: float | None, high: float, repeats: int = 1) -> Case:
    """A normal parameter, read by a sensor with limits."""
    noise = oed.Censored(oed.GaussianNoise(sd=sd), low, high)
    reading = (lambda t: stats.norm(t, sd), -7.0 if low is None else low, high)
    value = binned_information(stats.norm(), *[reading] * repeats)
    return Case(oed.Problem(lambda t, _: t, [stats.norm()], noise, repeats), value, 2e-5)


def two_ranges(is_discretized: bool = False) -> Case:
    """Two sensors with limits of their own, and noise that follows the signal."""

    def sd(outputs: Array) -> Array:
        return np.hypot(0.1, 0.15 * outputs)

    def model(theta: Array, design: None, h: float = 0.0) -> Array:
        return np.hstack([theta, theta**2]) * (1 + h**2)

    value = binned_information(
        stats.norm(),
        (lambda t: stats.norm(t, sd(t)), -0.5, 1.0),
        (lambda t: stats.norm(t**2, sd(t**2)), -1.0, 3.0),
    )
    noise = oed.Censored(oed.GaussianNoise(sd=sd), [-0.5, -1.0], [1.0, 3.0])
    family = oed.Discretized(model, order=2) if is_discretized else model
    return Case(oed.Problem(family, [stats.norm()], noise), value, 2e-5)


def limited(law: Callable[[Array], Any], prior: Any, low: float, high: float) -> Case:
    """One reading from `law` that stops at limits."""
    noise = oed.Censored(oed.Noise(lambda y, _: law(y)), low, high)
    value = binned_information(prior, (law, low, high))
    return Case(oed.Problem(lambda t, _: t, [prior], noise), value, 2e-5)


def life_test() -> Case:
    """An exponential life, in a test that is stopped at time 1."""
    return limited(lambda rate: stats.expon(scale=1 / rate), stats.gamma(2, scale=0.5), 0.0, 1.0)


def correlated_noise(sd: float, rho: float) -> oed.CustomNoise:
    """Return Gaussian errors that are a Markov chain, written by hand."""
    root = math.sqrt(1 - rho**2)

    def log_density(data: Array, outputs: Array, theta: Array) -> Array:
        z = (data - outputs) / sd
        z[:, 1:] = (z[:, 1:] - rho * z[:, :-1]) / root
        constant = z.shape[1] * math.log(sd * root * math.sqrt(2 * math.pi)) - math.log(root)
        return np.asarray(-np.square(z).sum(axis=1) / 2 - constant)

    def draw(u: Array, outputs: Array, theta: Array) -> Array:
        z = special.ndtri(u)
        for k in range(1, z.shape[1]):
            z[:, k] = rho * z[:, k - 1] + root * z[:, k]
        return np.asarray(outputs + sd * z)

    return oed.CustomNoise(log_density, draw)


def custom_chain(count: int, sd: float, repeats: int = 1) -> Case:
    """A straight line under that noise, in closed form."""
    steps = np.arange(count)
    matrix = np.vander(steps / count, 2)
    cov = sd**2 * 0.6 ** abs(steps[:, None] - steps) / repeats
    value = np.linalg.slogdet(np.eye(2) + matrix.T @ np.linalg.solve(cov, matrix))[1] / 2
    noise = correlated_noise(sd, 0.6)
    return Case(oed.Problem(lambda t, _: t @ matrix.T, [stats.norm()] * 2, noise, repeats), value)


def custom_counts() -> Case:
    """The Poisson problem, written by hand."""
    noise = oed.CustomNoise(
        lambda y, rate, _: stats.poisson.logpmf(y, rate).sum(axis=1),
        lambda u, rate, _: stats.poisson.ppf(u, rate),
    )
    return Case(oed.Problem(lambda t, _: np.exp(t), [stats.norm(1, 0.8)], noise), 0.54555, 1e-5)


def custom_uniform(is_discretized: bool = False) -> Case:
    """Uniform noise of width w on a uniform parameter: the EIG is w / 2 - log w."""
    noise = oed.CustomNoise(
        lambda y, g, _: np.where(abs(y - g) <= 0.1, math.log(5), -np.inf).sum(axis=1),
        lambda u, g, _: g + 0.2 * (u - 0.5),
    )
    family = oed.Discretized(lambda t, _, h: t * (1 + h))
    model = family if is_discretized else lambda t, _: t
    return Case(oed.Problem(model, [stats.uniform()], noise, expensive=False), 0.1 - math.log(0.2))


LIKELIHOODS: dict[str, Callable[[], Case]] = {
    "Bernoulli": bernoulli,
    "Poisson": poisson,
    "death process": death_process,
    "Student": student,
    "unknown noise level": unknown_noise,
    "which model": which_model,
    "Gumbel": lambda: gumbel(0.1),
    "saturating": lambda: saturating(0.3, None, 0.5),
    "saturating, twice": lambda: saturating(0.3, -1.0, 0.5, repeats=2),
    "saturating, precise": lambda: saturating(0.02, -0.5, 1.0),
    "nearly always saturated": lambda: saturating(0.1, None, -2.5),
    "two ranges": two_ranges,
    "two ranges, discretized": lambda: two_ranges(is_discretized=True),
    "limited Student": lambda: limited(lambda y: stats.t(3, y, 0.2), stats.norm(), -1.0, 0.5),
    "limited lognormal": lambda: limited(
        lambda y: stats.lognorm(0.2, scale=y), stats.lognorm(0.5), 0.5, 1.5
    ),
    "life test": life_test,
    "custom chain": lambda: custom_chain(4, 0.5, repeats=2),
    "custom counts": custom_counts,
    "custom uniform": custom_uniform,
    "custom uniform, discretized": lambda: custom_uniform(is_discretized=True),
    "linear prediction": lambda: linear_prediction(
        np.array([[1.0, 0.5, 0], [0, 1, -1]]), 0.3, np.array([[1.0, 1, 0.2]]), 0.1
    ),
}
