"""Other likelihoods in every scheme, and predictions as the goal."""

import math

import numpy as np
import pytest
from scipy import special, stats

import oed
from oed.kernels.choice import choose_kernel
from oed.problem.noise.families import Poisson
from tests.problems.likelihoods import LIKELIHOODS, gumbel, linear_prediction, poisson
from tests.problems.reference import Case

MATRIX, GOAL = np.array([[1.0, 0.5, 0], [0, 1, -1]]), np.array([[1.0, 1, 0.2], [0, 0, 1]])


def assert_holds(case, tol=1e-2, **options):
    result = oed.eig(case.problem, case.design, tol=tol, confidence=0.999, **case.options | options)
    assert result.converged, result.cause
    assert abs(result.value - case.value) <= result.error + case.uncertainty
    return result


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_known_values_are_met(name):
    is_counted = name in ("Bernoulli", "Poisson", "death process")
    assert ("exact sum" in assert_holds(LIKELIHOODS[name]()).scheme) == is_counted


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "rdlqmc", "dlmc"])
def test_counts_can_be_simulated_too(method):
    assert_holds(poisson(), tol=None, method=method, n_outer=128, n_inner=128)


@pytest.mark.slow
def test_the_general_kernel_matches_logsumexp_across_its_blocks():
    random = np.random.default_rng(0)
    signals, weights = random.uniform(1, 80, (2, 2500, 2)), random.uniform(0.5, 2, (2, 2500))
    data, own, which = random.integers(0, 3000, (300, 2)) * 1.0, np.ones(300), np.arange(300) // 200
    kernel = choose_kernel(Poisson(), 2)
    (log_total, fit), _ = kernel.sum(data, own, kernel.tabulate(signals, weights), which)
    logs = stats.poisson.logpmf(data[:, None], signals[which] ** 2 / 4).sum(axis=2) - 1
    np.testing.assert_allclose(log_total, special.logsumexp(logs, 1, weights[which]), atol=1e-5)
    posterior = special.softmax(logs + np.log(weights[which]), axis=1)
    np.testing.assert_allclose(fit, (posterior * logs).sum(axis=1), atol=1e-4)


@pytest.mark.slow
def test_small_noise_with_heavy_tails_or_no_kernel():
    noise = oed.Noise(lambda y, _: stats.t(5, y, 1e-3))
    value = 2 * (stats.norm.entropy() - stats.t(5, 0, 1e-3).entropy())
    assert_holds(Case(oed.Problem(lambda t, _: t, [stats.norm()] * 2, noise), value), tol=3e-2)
    assert_holds(gumbel(1e-4), tol=3e-2)


@pytest.mark.slow
def test_small_noise_with_a_discrete_parameter():
    prior, noise = [stats.binom(4, 0.3), stats.norm()], oed.GaussianNoise(sd=1e-3)
    problem = oed.Problem(lambda t, _: t @ [[1, 0], [0.3, 1]], prior, noise)
    assert_holds(Case(problem, prior[0].entropy() + math.log1p(1.09e6) / 2), tol=3e-2)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "rdlqmc", "n_outer": 64, "n_inner": 512}])
def test_a_linear_prediction_has_its_closed_form(options):
    result = assert_holds(linear_prediction(MATRIX, 1.0, GOAL, 1.0), tol=0.1, **options)
    assert "about the prediction" in result.target


def test_predicting_theta_itself_from_counts_is_the_plain_eig():
    assert_holds(poisson(), prediction=oed.Prediction(lambda theta: theta[:, 0], sd=1e-3))


def test_a_prediction_keeps_its_own_combination_of_many_parameters():
    matrix = np.cos(np.outer(np.arange(4), np.arange(50)) / 15)
    assert_holds(linear_prediction(matrix, 0.5, np.eye(1, 50), 0.01))


@pytest.mark.slow
def test_both_the_model_and_the_prediction_are_refined():
    def family(matrix):
        return oed.Discretized(lambda t, gain, h: gain * t @ (matrix + h**2).T, order=2)

    problem = oed.Problem(family(MATRIX), [stats.norm()] * 3, oed.GaussianNoise(sd=1.0))
    goal = oed.Prediction(family(GOAL[:1]), sd=1.0, design=2.0)
    value = linear_prediction(MATRIX, 1.0, 2 * GOAL[:1], 1.0).value
    assert assert_holds(Case(problem, value, design=1.0), prediction=goal).budget["discretization"]


@pytest.mark.slow
def test_the_best_design_for_a_prediction_is_another():
    def model(theta, angle):
        return 3 * theta[:, 0] * np.cos(angle) + theta[:, 1] * np.sin(angle)

    problem = oed.Problem(model, [stats.norm()] * 2, oed.GaussianNoise(sd=0.5))
    goal, angles = oed.Prediction(lambda theta: theta[:, 1], sd=0.5), [0.0, 0.8, math.pi / 2]
    assert oed.compare(problem, angles)[0].index == 0
    assert oed.compare(problem, angles, prediction=goal)[0].index == 2
    (pick,) = oed.select(problem, angles, 1, combine=sum, prediction=goal)
    assert pick.index == 2 and pick.value == pytest.approx(math.log(1.25 / 0.45) / 2, abs=1e-2)


@pytest.mark.slow
def test_shrinkage_gives_the_spread_of_a_prediction():
    case = linear_prediction(MATRIX, 0.3, GOAL, 0.1)
    posterior = np.linalg.inv(np.eye(3) + MATRIX.T @ MATRIX / 0.3**2)
    for row, goal in zip(oed.shrinkage(case.problem, **case.options), GOAL, strict=True):
        assert row.prior_sd == pytest.approx(np.linalg.norm(goal), rel=1e-3)
        assert abs(row.posterior_sd - math.sqrt(goal @ posterior @ goal)) <= row.error < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"prediction": abs}, "oed.Prediction"),
        (lambda: {"prediction": oed.Prediction(abs, sd=0)}, "sd must be positive"),
        (lambda: {"prediction": oed.Prediction(3, sd=1)}, "callable"),
        (lambda: {"prediction": oed.Prediction(abs, sd=1), "interest": [0]}, "two goals"),
        (lambda: {"prediction": oed.Prediction(lambda t: t * np.nan, sd=1)}, "prediction's func"),
    ],
)
def test_a_bad_prediction_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        oed.eig(poisson().problem, **options())
