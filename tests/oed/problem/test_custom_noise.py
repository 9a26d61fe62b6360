"""Noise that a user writes by hand, against closed forms; and the checks of what they wrote."""

import numpy as np
import pytest
from scipy import special, stats

import oed
from oed.problem.noise.interface import noise_model
from tests.problems.likelihoods import LIKELIHOODS, correlated_noise

LINE = np.vander(np.linspace(0, 1, 40), 2)


def normal(data, outputs, theta):
    return stats.norm.logpdf(data, outputs, 0.3).sum(axis=1)


def draw(u, outputs, theta):
    return outputs + 0.3 * special.ndtri(u)


def problem(*functions):
    prior = [stats.norm(), stats.lognorm(0.5)]
    return oed.Problem(lambda t, _: t[:, :1] * [1, 2], prior, oed.CustomNoise(*functions))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["custom chain", "custom counts", "custom uniform"])
def test_the_eig_is_the_known_one(name):
    case = LIKELIHOODS[name]()
    result = oed.eig(case.problem, tol=2e-2, confidence=0.999)
    assert abs(result.value - case.value) <= result.error <= 2e-2


@pytest.mark.slow
@pytest.mark.parametrize("has_draw", [True, False])
def test_a_narrow_posterior_under_correlated_errors(has_draw):
    noise, steps = correlated_noise(0.01, 0.9), np.arange(40)
    cov = 1e-4 * 0.9 ** abs(steps[:, None] - steps)
    data = np.random.default_rng(0).multivariate_normal(LINE @ [0.5, -1], cov, 2)
    noise = noise if has_draw else oed.CustomNoise(noise.log_density)
    line = oed.Problem(lambda t, _: t @ LINE.T, [stats.norm()] * 2, noise)
    posterior = oed.infer(line, None, data, confidence=0.999)
    both = np.vstack([LINE] * 2)
    total = both @ both.T + np.kron(np.eye(2), cov)
    evidence = stats.multivariate_normal(cov=total).logpdf(data.ravel())
    assert abs(posterior.log_evidence - evidence) <= posterior.log_evidence_error
    assert np.all(
        abs(posterior.mean - both.T @ np.linalg.solve(total, data.ravel())) <= posterior.mean_error
    )
    assert posterior.converged and posterior.fits
    assert any("not been checked" in note for note in posterior.notes) != has_draw


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::oed.EstimateWarning")
@pytest.mark.parametrize(
    "error",
    [
        np.random.default_rng(0).normal(0, 0.6, 40),
        np.repeat([0.4, -0.4, 0.4], [10, 20, 10]),
        4.0 * np.eye(40)[7],
    ],
)
def test_errors_that_are_too_large_or_too_slow_do_not_fit(error):
    line = oed.Problem(lambda t, _: t @ LINE.T, [stats.norm()] * 2, oed.CustomNoise(normal, draw))
    assert not oed.infer(line, None, error).fits


def test_the_eig_needs_a_draw():
    with pytest.raises(oed.InputError, match=r"CustomNoise needs draw\(u, outputs, theta\)"):
        oed.eig(problem(normal))


@pytest.mark.parametrize(
    ("log_density", "sampler", "message"),
    [
        (normal, lambda u, y, t: y + 0.33 * special.ndtri(u), "disagree"),
        (normal, lambda u, y, t: y + 0.27 * special.ndtri(u), "disagree"),
        (normal, lambda u, y, t: draw(u, y, t) + 0.05, "disagree"),
        (normal, lambda u, y, t: y + 0.3 * u, "disagree"),
        (normal, lambda u, y, t: y, "disagree"),
        (lambda d, y, t: -normal(d, y, t), draw, "disagree"),
        (lambda d, y, t: np.exp(normal(d, y, t)), draw, "disagree"),
        (
            lambda d, y, t: -np.square((d - y) / t[:, 1:]).sum(axis=1) / 2,
            lambda u, y, t: y + t[:, 1:] * special.ndtri(u),
            "every term",
        ),
        (lambda d, y, t: stats.expon.logpdf(d - y).sum(axis=1), draw, "-inf.*disagree"),
        (lambda d, y, t: np.log(-(d**2) - 1).sum(axis=1), draw, "is nan.*must be finite"),
        (lambda d, y, t: np.full(len(d), np.inf), draw, "is inf.*must be finite"),
        (lambda d, y, t: -((d - y) ** 2), draw, "one number for each row.*shape"),
        (lambda d, y: 0, draw, "raised TypeError"),
        (normal, lambda u, y, t: u[:, 0], "shaped like the outputs"),
    ],
)
def test_faults_of_the_two_functions_are_named(log_density, sampler, message):
    with pytest.raises(oed.ModelError, match=message):
        oed.eig(problem(log_density, sampler))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_infer_names_a_density_that_is_not_finite(value):
    with pytest.raises(oed.ModelError, match="density"):
        oed.infer(problem(lambda d, y, t: np.full(len(d), value)), None, [0.1, 0.2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        lambda y, t: stats.cauchy(y, 1e-6 * t[:, 1:]),
        lambda y, t: stats.norm(y, 1e4),
        lambda y, t: stats.expon(y, t[:, 1:]),
        lambda y, t: stats.gamma(0.3, scale=np.exp(y)),
        lambda y, t: stats.bernoulli(1e-4 * special.expit(y)),
        lambda y, t: stats.geom(special.expit(y)),
    ],
)
def test_a_draw_that_agrees_is_let_pass(law):
    def log_density(data, outputs, theta):
        return law(outputs, theta).logpdf(data).sum(axis=1)

    def log_mass(data, outputs, theta):
        return law(outputs, theta).logpmf(data).sum(axis=1)

    random = np.random.default_rng(0)
    outputs, theta = random.normal(size=(19, 3)), random.uniform(0.5, 2, (19, 2))
    function = log_mass if hasattr(law(outputs, theta), "pmf") else log_density
    noise = oed.CustomNoise(function, lambda u, y, t: law(y, t).ppf(u))
    assert np.isfinite(
        noise_model(noise).encoding(1, np.inf, lambda: (outputs, theta))(outputs, theta)
    ).all()
