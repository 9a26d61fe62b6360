"""Sensors that saturate, against quadrature and closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import oed
from oed.problem.noise.grouped import join
from oed.problem.noise.interface import noise_model
from tests.problems.likelihoods import LIKELIHOODS, binned_information

PLAIN = oed.GaussianNoise(sd=0.3)
LOW, HIGH = np.array([0.4, -np.inf]), np.array([0.9, 0.6])


def identity(theta, design):
    return theta


@pytest.mark.parametrize(
    "law",
    [
        lambda y, t: stats.norm(y, t),
        lambda y, t: stats.t([3, 7], y, t),
        lambda y, t: stats.lognorm(t, scale=y),
        lambda y, t: stats.gumbel_r(y, t),
    ],
)
def test_the_likelihood_is_the_density_between_the_limits_and_the_mass_at_them(law):
    random = np.random.default_rng(0)
    outputs, theta = random.uniform(0.2, 1, (40, 2)), random.uniform(0.2, 0.4, (40, 1))
    encode = noise_model(oed.Censored(oed.Noise(law), LOW, HIGH)).encoding(
        3, np.inf, lambda: (outputs, theta)
    )
    likelihood, signals, u = encode.likelihood, encode(outputs, theta), random.random((40, 6))
    data = likelihood.simulate(signals, u)
    given = law(outputs, theta)
    y = given.ppf(u.reshape(40, 3, 2).swapaxes(0, 1)).clip(LOW, HIGH)[:, :, None]
    at_limit = np.where(y == LOW, given.logcdf(LOW), given.logsf(HIGH))
    expected = np.where((y == LOW) | (y == HIGH), at_limit, given.logpdf(y)).sum(axis=(0, 3))
    for each in (signals[None], np.tile(signals, (40, 1, 1))):
        logs = likelihood.log_density(data, each)
        assert np.ptp(logs - expected, axis=1).max() < 1e-6

    step = 1e-6 * random.normal(size=signals.shape)
    sides = likelihood.log_density(data, np.stack([signals - step, signals + step], axis=1))
    slope = np.sum(likelihood.score(data, signals) * step, axis=1)
    np.testing.assert_allclose(slope, np.diff(sides)[:, 0] / 2, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("law", [lambda y, t: stats.norm(y, t), lambda y, t: stats.t([3, 7], y, t)])
def test_the_information_of_a_centre_is_the_variance_of_its_score(law):
    outputs, theta = np.array([[0.5, 0.7]]), np.array([[0.3]])
    encode = noise_model(oed.Censored(oed.Noise(law), LOW, HIGH)).encoding(
        1, np.inf, lambda: (outputs, theta)
    )
    likelihood, signals = encode.likelihood, np.tile(encode(outputs, theta), (50_000, 1))
    u = np.tile((np.arange(50_000)[:, None] + 0.5) / 50_000, 2)
    scores = likelihood.score(likelihood.simulate(signals, u), signals)[:, :2]
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=1e-3)
    np.testing.assert_allclose(scores.var(axis=0), likelihood.information(signals[:1])[0, :2], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["saturating, precise", "two ranges", "limited Student", "life test"]
)
def test_the_eig_is_that_of_quadrature(name):
    case = LIKELIHOODS[name]()
    result = oed.eig(case.problem, tol=5e-3, confidence=0.999)
    assert abs(result.value - case.value) <= result.error <= 5e-3


@pytest.mark.slow
def test_groups_of_readings_with_their_own_noise():
    student = oed.Noise(lambda y, _: stats.t(3, y, 0.2))
    groups = [(np.array([1]), oed.Censored(student, -1, 0.5)), (np.array([0]), PLAIN)]
    problem = oed.Problem(lambda t, _: t * [0.5, 1], [stats.norm()], join(groups))
    readings = (lambda t: stats.norm(t / 2, 0.3), -4, 4), (lambda t: stats.t(3, t, 0.2), -1, 0.5)
    result = oed.eig(problem, tol=5e-3, confidence=0.999)
    assert abs(result.value - binned_information(stats.norm(), *readings)) <= result.error <= 5e-3

    data, theta = np.array([[0.3, 0.5], [np.nan, 0.4]]), np.linspace(-7, 7, 14001)
    noise = stats.t(3, theta, 0.2)
    joint = (
        stats.norm.pdf(theta) * stats.norm(theta / 2, 0.3).pdf(0.3) * noise.sf(0.5) * noise.pdf(0.4)
    )
    posterior = oed.infer(problem, None, data, confidence=0.999)
    assert abs(posterior.log_evidence - np.log(joint.sum() / 1000)) <= posterior.log_evidence_error
    assert posterior.fits and np.isnan(posterior.fit.residuals[0][1, 0])


@pytest.mark.slow
def test_a_life_test_has_its_conjugate_posterior():
    data = np.array([0.2, 0.5, 0.7] + [1.0] * 7)
    posterior = oed.infer(LIKELIHOODS["life test"]().problem, None, data[:, None], confidence=0.999)
    evidence = np.log(4) + special.gammaln(5) - 5 * np.log(2 + data.sum())
    assert abs(posterior.log_evidence - evidence) <= posterior.log_evidence_error
    assert abs(posterior.mean[0] - 5 / (2 + data.sum())) <= posterior.mean_error[0]
    assert posterior.converged and posterior.fits


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::oed.EstimateWarning")
@pytest.mark.parametrize(("real_sd", "fits"), [(0.3, True), (0.9, False)])
def test_the_check_of_fit_allows_for_the_limit(real_sd, fits):
    ramp = np.linspace(0, 3, 200)
    data = np.minimum(ramp + np.random.default_rng(0).normal(0, real_sd, 200), 1.5)
    problem = oed.Problem(lambda t, _: t * ramp, [stats.norm(1, 1)], oed.Censored(PLAIN, high=1.5))
    assert oed.infer(problem, None, data).fits == fits


@pytest.mark.slow
def test_the_best_gain_stops_short_of_saturation():
    def exact(gain):
        return binned_information(stats.norm(2), (lambda t: stats.norm(gain * t, 0.3), -4, 2))

    noise = oed.Censored(PLAIN, high=2)
    problem = oed.Problem(lambda t, gain: gain[0] * t, [stats.norm(2)], noise)
    best = oed.optimize(problem, [(0.2, 6)], tol=2e-2)
    assert exact(best.point[0]) >= max(map(exact, (0.5, 0.7, 0.9))) - 2e-2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PLAIN, 1, 0), "low must be below high"),
        ((PLAIN, [0, 0], [1, 1, 1]), "low must be below high"),
        ((PLAIN, np.nan), "low must be a number"),
        ((PLAIN, None, "top"), "high must be a number"),
        ((0.3, 0, 1), "wraps a noise"),
        ((oed.GaussianNoise(sd=1, correlation=0.5), 0), "independent readings"),
        ((oed.CustomNoise(identity), 0), "got a CustomNoise"),
        ((PLAIN, [0, 0, 0]), "one entry per output"),
        ((oed.Noise(lambda y, _: stats.poisson(y**2)), 0, 3), "is discrete"),
    ],
)
def test_bad_limits_and_noises_are_named(arguments, message):
    with pytest.raises(oed.InputError, match=message):
        oed.eig(oed.Problem(identity, [stats.norm()], oed.Censored(*arguments)))


def test_a_reading_beyond_the_range_is_refused():
    problem = oed.Problem(identity, [stats.norm()], oed.Censored(PLAIN, high=0.5))
    with pytest.raises(oed.InputError, match=r"reading 0\.6 of output 0 lies beyond"):
        oed.infer(problem, None, [0.6])


class Stopped(stats.rv_continuous):
    """An exponential life that is observed up to 1."""

    def _cdf(self, x, rate):
        return np.where(x < 1, -np.expm1(-rate * x), 1.0)

    def _ppf(self, u, rate):
        return np.minimum(-np.log1p(-u) / rate, 1)


class StoppedWithItsMass(Stopped):
    def _pdf(self, x, rate):
        return np.where(x < 1, rate * np.exp(-rate * x), np.exp(-rate))


def life_test(family):
    noise = oed.Noise(lambda rate, _: family(a=0)(rate))
    return oed.Problem(identity, [stats.gamma(2, scale=0.5)], noise)


def test_a_hand_written_atom_without_its_mass_is_pointed_to_censored():
    with pytest.raises(oed.ModelError, match=r"atom at 1.*oed\.Censored"):
        oed.eig(life_test(Stopped))


@pytest.mark.slow
def test_a_hand_written_atom_with_its_mass_is_taken():
    result = oed.eig(problem := life_test(StoppedWithItsMass))
    assert abs(result.value - 0.12757) <= result.error
    lives = np.array([0.2, 0.5, 0.7] + [1.0] * 7)
    posterior = oed.infer(problem, None, lives[:, None])
    assert posterior.fits and posterior.mean[0] == pytest.approx(5 / (2 + lives.sum()), abs=1e-3)
