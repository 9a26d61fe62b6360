"""Families of designs whose EIG is known at every design, for sweeps and searches.

A design is a list of settings in [0, 1], each of which adds one reading. So one family serves
`compare`, `optimize` and `select`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import integrate, signal, special, stats

import oed
from tests.problems.coverage import Outcome

_SWEPT = [[0.1, 0.5], [0.3, 0.9], [0.0, 1.0], [0.02, 0.97], [0.6, 0.7]]
_CANDIDATES = [0.0, 0.2, 0.45, 0.7, 0.9, 1.0]


@dataclasses.dataclass(frozen=True)
class Family:
    """A problem for each seed, and the true EIG of any design."""

    problem: Callable[[int], oed.Problem]
    eig: Callable[[np.ndarray], float]
    uncertainty: float = 1e-7
    options: dict = dataclasses.field(default_factory=dict)


def basis(design, h=0.0):
    """The first two modes of a rod, as central differences of step h give them."""
    places = 0.1 + 0.7 * np.asarray(design, float)[:, None]
    waves = np.pi * np.array([0.5, 1.0])
    return np.cos(places * (2 * np.arcsin(waves * h / 2) / h if h else waves))


def gaussian_eig(matrix, covariance):
    return np.linalg.slogdet(np.eye(len(matrix)) + matrix @ covariance @ matrix.T)[1] / 2


def linear(sd, mesh=None, prior=None, covariance=((1, 0), (0, 1)), **options):
    """The amplitudes of those modes, under a Gaussian prior or a chain of draws from it."""

    def model(theta, design, h=0.0):
        return theta @ basis(design, h).T

    def problem(seed):
        family = oed.Discretized(model, coarsest=0.25, **mesh) if mesh is not None else model
        stated = prior(seed) if prior else [stats.norm()] * 2
        return oed.Problem(family, stated, oed.GaussianNoise(sd=sd))

    def eig(design):
        matrix = basis(design) / sd
        known = gaussian_eig(matrix[:, 1:], np.eye(1)) if "interest" in options else 0.0
        return gaussian_eig(matrix, np.array(covariance)) - known

    return Family(problem, eig, options=options)


def chain(seed, count, correlation, covariance):
    """An autoregressive chain whose stationary law is normal."""
    steps = np.random.default_rng(seed).multivariate_normal([0, 0], covariance, count + 500)
    scale = math.sqrt(1 - correlation**2)
    return oed.Samples(signal.lfilter([scale], [1, -correlation], steps, axis=0)[500:])


def chained(correlation, mesh=None):
    covariance = ((1, 0.5), (0.5, 1))
    draws = functools.partial(chain, count=20_000, correlation=correlation, covariance=covariance)
    return linear(0.5, mesh, draws, covariance, tol=0.1)


def gain(design):
    return 0.4 + np.sin(2.5 * np.asarray(design, float))


def gauged(gauge, prior, sd, mesh=None):
    """Readings of one function of theta. Together they are one, with their gains in quadrature."""

    def model(theta, design, h=0.0):
        return gauge(theta * (1 + h ** mesh["order"] / 4) if h else theta) * gain(design)

    family = oed.Discretized(model, coarsest=0.125, **mesh) if mesh else model
    problem = oed.Problem(family, [prior], oed.GaussianNoise(sd=sd))
    # Gauss-Legendre panels in theta, one of which ends at the jump; and the trapezoid rule in y.
    edges = np.linspace(*prior.ppf([1e-13, 1 - 1e-13]), 401)
    nodes, weights = special.roots_sh_legendre(8)
    theta = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    masses = prior.pdf(theta) * np.outer(np.diff(edges), weights).ravel()

    def eig(design):
        means = gauge(theta) * np.linalg.norm(gain(design)) / sd
        y = np.arange(means.min() - 9, means.max() + 9, 0.25)
        density = np.exp(-((y[:, None] - means) ** 2) / 2) @ masses / math.sqrt(2 * math.pi)
        return 0.25 * special.entr(density).sum() - stats.norm.entropy()

    return Family(lambda _: problem, eig)


def counts():
    """Poisson counts of a rate with a gamma prior. Their sum is negative binomial."""
    prior = stats.gamma(4)
    noise = oed.Noise(lambda mean, _: stats.poisson(mean))
    problem = oed.Problem(lambda theta, design: theta * gain(design), [prior], noise)

    def eig(design):
        exposure, total = gain(design).sum(), np.arange(400)

        def entropy(rate):
            return prior.pdf(rate) * special.entr(stats.poisson.pmf(total, rate * exposure)).sum()

        marginal = special.entr(stats.nbinom.pmf(total, 4, 1 / (1 + exposure))).sum()
        return marginal - integrate.fixed_quad(np.vectorize(entropy), 0, 35, n=60)[0]

    return Family(lambda _: problem, eig, 1e-5)


FAMILIES = {
    "two modes of a rod": lambda: linear(0.3),
    "rod, small noise": lambda: linear(0.003),
    "rod, first mode": lambda: linear(0.3, interest=[0]),
    "rod, mesh of order 2": lambda: linear(0.3, {"order": 2}),
    "rod, mesh of unknown order": lambda: linear(0.3, {}),
    "rod, independent draws": lambda: chained(0.0),
    "rod, correlated chain and mesh": lambda: chained(0.7, {"order": 2}),
    "cubic gauge": lambda: gauged(lambda t: t + t**3, stats.uniform(), 0.05),
    "folded gauge": lambda: gauged(lambda t: np.sin(3.5 * t), stats.uniform(0.2, 1.8), 0.05),
    "gauge with a jump": lambda: gauged(lambda t: t + (t > 0.6), stats.uniform(), 0.1),
    "lognormal, mesh of order 1": lambda: gauged(np.sqrt, stats.lognorm(0.5), 0.2, {"order": 1}),
    "Poisson counts": counts,
}


def _outcome(feature, value, error, truth, estimates, family, part=0):
    converged = all(one.converged for one in estimates)
    uncertainty = len(estimates) * family.uncertainty
    return Outcome(feature, value, error, truth, converged, uncertainty, part)


def sweep(family, seed):
    """Each design's distance behind the best."""
    best, *rows = oed.compare(family.problem(seed), _SWEPT, seed=seed, **family.options)
    return [
        _outcome(
            "difference in a sweep",
            row.difference,
            row.difference_error,
            family.eig(best.design) - family.eig(row.design),
            [best.estimate, row.estimate],
            family,
            row.index,
        )
        for row in rows
    ]


def search(family, seed):
    """The winner among designs of one reading."""
    best = oed.optimize(family.problem(seed), [(0, 1)], seed=seed, **family.options)
    truth = family.eig(best.design)
    return [_outcome("winner of optimize", best.value, best.error, truth, [best.estimate], family)]


def selection(family, seed):
    """The best two readings, and what the second adds."""
    first, last = oed.select(family.problem(seed), _CANDIDATES, 2, seed=seed, **family.options)
    truth, both = family.eig(last.design), [first.estimate, last.estimate]
    added = truth - family.eig(first.design)
    return [
        _outcome("winner of select", last.value, last.error, truth, both[1:], family),
        _outcome("gain in select", last.gain, last.gain_error, added, both, family),
    ]


def _case(run, make):
    return lambda seed: run(make(), seed)


CASES = {
    f"{name}: {run.__name__}": _case(run, cached)
    for name, cached in ((name, functools.cache(make)) for name, make in FAMILIES.items())
    for run in (sweep, search, selection)
}
