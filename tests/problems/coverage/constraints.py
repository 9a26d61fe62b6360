"""Chance constraints whose quantiles are known. Each limit lies near its quantile."""

import functools
import math

import numpy as np
from scipy import signal, stats

import oed
from studies.designs.specimen_limits import SpecimenLimits
from tests.problems.coverage import Outcome, readings

NORMALS = [stats.norm()] * 3
_HEIGHT_AND_PLACE = [stats.norm(100, 10), stats.uniform(0.2, 0.6)]


def problem_of(prior):
    return oed.Problem(lambda theta, _: theta, prior, oed.GaussianNoise(sd=1.0))


def load(theta, _):
    return np.exp(0.1 * theta.sum(axis=1))


def load_at(probability):
    return math.exp(0.1 * math.sqrt(3) * stats.norm.ppf(probability))


def hot_spot(width, coarsest=1 / 8, **declared):
    """The largest nodal value of a bell of uncertain height and place; at h = 0, its height."""

    def peak(theta, _, h):
        gap = theta[:, 1] - h * np.rint(theta[:, 1] / h)
        return theta[:, 0] * np.exp(-0.5 * (gap / width) ** 2)

    return oed.Discretized(peak, coarsest, **declared)


def swing(theta, _, h):
    """An oscillator's amplitude, which implicit Euler damps away on coarse levels."""
    return theta[:, 0] * (1 + (20 * h) ** 2) ** (-0.5 / h)


def chain(seed, count, correlation=0.0):
    """An autoregressive chain whose stationary law is lognormal(0, 0.5)."""
    steps = np.random.default_rng(seed).normal(size=count + 500)
    scores = signal.lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], steps)[500:]
    return oed.Samples(np.exp(0.5 * scores)[:, None])


def outcome(problem, function, truth, seed, probability, design=None, side="at_most", **declared):
    rule = oed.Constraint(function, probability=probability, **{side: 0.99 * truth}, **declared)
    (check,) = oed.check(problem, design, [rule], seed=seed)
    # A verdict has no tolerance, so it counts as converged if its bound is a usable one.
    is_usable = check.error < 0.25 * abs(truth)
    return [Outcome("constraint's quantile", check.value, check.error, truth, is_usable)]


def stated(prior, function, truth, probability=0.95, **options):
    return lambda seed: outcome(problem_of(prior), function, truth, seed, probability, **options)


def sampled(count, correlation, probability):
    truth = stats.lognorm(0.5).ppf(probability)
    return lambda seed: outcome(
        problem_of(chain(seed, count, correlation)), lambda t, _: t, truth, seed, probability
    )


def after_a_measurement(seed):
    problem = problem_of([stats.norm(10, 2)])
    updated = oed.infer(problem, None, [12.0], seed=seed).problem
    return outcome(updated, lambda t, _: t, stats.norm(11.6, 0.8**0.5).ppf(0.95), seed, 0.95)


@functools.cache
def _heated_wall():
    study = readings.CASES["wall, timed heater"].study()
    return study, SpecimenLimits(study.model).peak(None)


def peak_of_a_wall(seed):
    """The heated face is hottest as the heater goes off, and the more so the less it conducts."""
    (study, peak), k = _heated_wall(), stats.lognorm(0.3).ppf(0.05)
    truth = 30 * readings.heated(0, k, np.array([0.08]))[0]
    return outcome(study.problem, peak, truth, seed, 0.95, study.design())


_TOP = stats.norm(100, 10).ppf(0.95)

CASES = {
    "median": stated(NORMALS, load, load_at(0.5), 0.5),
    "95%, expensive": stated(NORMALS, load, load_at(0.95), expensive=True),
    "99.9%": stated(NORMALS, load, load_at(0.999), 0.999),
    "lower limit": stated(NORMALS, load, load_at(0.1), 0.9, side="at_least"),
    "worst of five outputs": stated(
        [stats.norm(10)] * 5, lambda t, _: t, stats.norm(10).ppf(0.95**0.2)
    ),
    "heavy tail": stated([stats.pareto(2)], lambda t, _: t, 10.0, 0.99),
    "mesh of second order": stated(
        NORMALS, oed.Discretized(lambda t, d, h: load(t, d) * (1 - 2 * h**2)), load_at(0.95)
    ),
    "mesh of first order, error along another parameter": stated(
        [*NORMALS, stats.uniform()],
        oed.Discretized(lambda t, d, h: load(t[:, :3], d) - h * t[:, 3]),
        load_at(0.95),
    ),
    "hot spot between nodes": stated(_HEIGHT_AND_PLACE, hot_spot(0.05, order=2), _TOP),
    "narrow hot spot": stated(_HEIGHT_AND_PLACE, hot_spot(0.002, finest=2**-14), _TOP),
    "swing that coarse levels damp": stated(
        _HEIGHT_AND_PLACE, oed.Discretized(swing, finest=2**-20, order=1), _TOP
    ),
    "peak temperature of a meshed wall": peak_of_a_wall,
    "4,000 independent draws": sampled(4000, 0.0, 0.95),
    "1,000 independent draws, 99%": sampled(1000, 0.0, 0.99),
    "correlated chain": sampled(20000, 0.9, 0.95),
    "after a measurement": after_a_measurement,
}
