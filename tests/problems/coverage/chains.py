"""EIGs under a prior of draws. Each seed has a chain of its own, so its error is counted too."""

import functools
import math

import numpy as np
from scipy import signal

import oed
from tests.problems.coverage import Outcome
from tests.problems.likelihoods import saturating


def ensemble(seed, steps, walkers, rho, count=1):
    """Return standard normal AR(1) walkers, flattened step by step."""
    noise = np.random.default_rng(seed).normal(size=(steps, walkers, count))
    noise[1:] *= math.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=0).reshape(-1, count)


def information(points, noise, truth, seed, tol):
    problem = oed.Problem(lambda theta, _: theta, oed.Samples(points), noise)
    found = oed.eig(problem, tol=tol, seed=seed)
    return [Outcome("EIG under a chain", found.value, found.error, truth, found.converged)]


def walkers(steps, count, rho, seed, kept=1.0):
    points = ensemble(seed, steps, count, rho)
    points = points[np.random.default_rng(seed).random(len(points)) < kept]
    return information(points, oed.GaussianNoise(sd=0.1), math.log(101) / 2, seed, 0.2)


def saturating_sensor(seed):
    case = saturating(0.3, None, 0.5)
    return information(ensemble(seed, 1000, 8, 0.8), case.problem.noise, case.value, seed, 0.1)


CASES = {
    "32 walkers": functools.partial(walkers, 400, 32, 0.95),
    "3 walkers": functools.partial(walkers, 3000, 3, 0.9),
    "500 walkers of 10 steps": functools.partial(walkers, 10, 500, 0.95),
    "16 walkers, with rows lost": functools.partial(walkers, 1000, 16, 0.95, kept=0.8),
    "8 walkers and a saturating sensor": saturating_sensor,
}
