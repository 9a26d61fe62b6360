"""Noise of any distribution: each likelihood against SciPy's own, and impossible parameters."""

import numpy as np
import pytest
from scipy import stats

import oed
from oed.problem.noise import Noise
from oed.problem.noise.generic import GenericLikelihood
from oed.problem.noise.interface import noise_model
from oed.sampling.points import root_key, sobol

KNOWN = {
    "normal": lambda y, t: stats.norm(y, t),
    "lognormal": lambda y, t: stats.lognorm(0.3, scale=y),
    "Student": lambda y, t: stats.t([3, 7], loc=y, scale=t),
    "Poisson": lambda y, t: stats.poisson(4 * y),
    "Poisson, many": lambda y, t: stats.poisson(mu=2e6 + 4e3 * y),
    "Bernoulli": lambda y, t: stats.bernoulli(y),
    "binomial": lambda y, t: stats.binom([50, 3], y),
}
OTHER = {
    "gamma": lambda y, t: stats.gamma(5, scale=y),
    "uniform": lambda y, t: stats.uniform(y, 2 * t),
    "negative binomial": lambda y, t: stats.nbinom(3, y),
    "Student, uncertain tails": lambda y, t: stats.t(10 * t, y),
}


def encoded(function, repeats=1):
    random = np.random.default_rng(0)
    outputs, theta = random.uniform(0.2, 0.8, (5, 2)), random.uniform(0.5, 1, (5, 1))
    encoding = noise_model(Noise(function)).encoding(repeats, np.inf, lambda: (outputs, theta))
    return encoding.likelihood, encoding(outputs, theta), function(outputs, theta)


def simulate(likelihood, signal, count):
    signals = np.tile(signal, (count, 1))
    u = sobol(root_key(0, "test"), 0, count, likelihood.noise_dimension(len(signal)))[0]
    return likelihood.simulate(signals, u), signals


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("name", [*KNOWN, "gamma", "negative binomial", "Student, uncertain tails"])
def test_the_divergence_between_two_signals_is_that_of_scipys_distributions(name, repeats):
    likelihood, signals, frozen = encoded((KNOWN | OTHER)[name], repeats)
    assert isinstance(likelihood, GenericLikelihood) == (name in OTHER)
    data, _ = simulate(likelihood, signals[0], 2**13)
    logs = likelihood.log_density(data, signals[None])
    apiece = likelihood.log_density(data[:9], np.tile(signals, (9, 1, 1)))
    np.testing.assert_allclose(apiece, logs[:9], atol=1e-8)

    readings = frozen.ppf((np.arange(2**11)[:, None, None] + 0.5) / 2**11)[:, :1]
    theirs = (getattr(frozen, "logpdf", None) or frozen.logpmf)(readings).sum(axis=2)
    expected = repeats * (theirs[:, :1] - theirs).mean(axis=0)
    np.testing.assert_allclose((logs[:, :1] - logs).mean(axis=0), expected, 0.01, 3e-3)


@pytest.mark.parametrize("name", KNOWN)
def test_the_score_has_mean_zero_and_the_metric_as_its_covariance(name):
    likelihood, signals, _ = encoded(KNOWN[name], repeats=2)
    data, repeated = simulate(likelihood, signals[0], 2**14)
    scores = likelihood.score(data, repeated) / np.sqrt(likelihood.metric(repeated))
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.01)
    np.testing.assert_allclose(np.cov(scores.T), np.eye(scores.shape[1]), atol=0.03)


@pytest.mark.parametrize("name", ["Poisson", "Bernoulli", "binomial", "negative binomial"])
def test_the_listed_outcomes_have_all_the_mass(name):
    function = (KNOWN | OTHER)[name]
    likelihood, signals, _ = encoded(lambda y, t: function(y / 4 + 0.5, t))
    masses = np.exp(likelihood.log_density(likelihood.outcomes(signals), signals[None]))
    np.testing.assert_allclose(masses.sum(axis=0), 1, atol=1e-7)


def test_impossible_data_have_a_finite_log_density_that_leads_back_to_the_support():
    likelihood, signals, _ = encoded(OTHER["uniform"])
    logs = likelihood.log_density(np.array([[1.0, 1], [4, 1], [9, 1]]), signals[None, :1])[:, 0]
    assert logs[0] > -5 and -700 > logs[1] > logs[2] > -np.inf


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, t: stats.poisson(y - 0.1), r"not negative.*mu = -0\.\d.*theta = \[0\.0"),
        (lambda y, t: stats.bernoulli(1.1 * y), r"from 0 to 1.*p = 1\.\d.*theta = \[0\.9"),
        (lambda y, t: stats.norm(y, 0.9 - t), r"positive scale.*scale = -.*theta = \[0\.9"),
        (lambda y, t: stats.gamma(y - 0.1), r"impossible parameters, a = -.*theta = \[0\.0"),
        (lambda y, t: stats.norm(y, t[:, 0]), r"shape \(19, 1\).*scale has shape \(19,\)"),
        (lambda y, t: stats.poisson, "must return a SciPy distribution"),
        (lambda y, t: y, "must return a SciPy distribution"),
        (lambda y: stats.poisson(y), "outputs of shape.*theta of shape.*TypeError"),
    ],
)
def test_impossible_noise_is_named(function, message):
    with pytest.raises(oed.ModelError, match=message):
        oed.eig(oed.Problem(lambda theta, _: theta, [stats.uniform()], Noise(function)))


def test_a_distribution_is_not_a_function_for_one():
    with pytest.raises(oed.InputError, match="lambda outputs, theta"):
        Noise(stats.norm(0, 1))


def test_a_normal_with_an_unknown_deviation():
    noise = Noise(lambda outputs, theta: stats.norm(outputs, theta[:, [1]]))
    prior = [stats.norm(), stats.lognorm(0.5, scale=0.5)]
    problem = oed.Problem(lambda theta, _: theta[:, :1], prior, noise, repeats=4)
    result = oed.eig(problem, interest=[0])
    assert abs(result.value - 1.34034) <= result.error <= 1e-2
