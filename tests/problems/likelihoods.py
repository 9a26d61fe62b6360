"""Counts, heavy tails, a choice of models and a prediction."""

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


LIKELIHOODS: dict[str, Callable[[], Case]] = {
    "Bernoulli": bernoulli,
    "Poisson": poisson,
    "death process": death_process,
    "Student": student,
    "unknown noise level": unknown_noise,
    "which model": which_model,
    "Gumbel": lambda: gumbel(0.1),
    "linear prediction": lambda: linear_prediction(
        np.array([[1.0, 0.5, 0], [0, 1, -1]]), 0.3, np.array([[1.0, 1, 0.2]]), 0.1
    ),
}
