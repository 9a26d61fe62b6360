"""The interpolant: when it is used, what it saves, and when it is refused."""

import math

import numpy as np
import pytest
from scipy import stats

import oed
from oed.information.setup import set_up
from oed.parallel import Team
from oed.response.response import Response
from tests.problems import hard, multilevel, reference


class Recorder:
    """A model of one theta at a time that remembers what it was asked."""

    def __init__(self, function):
        self.function, self.seen = function, []

    def __call__(self, theta, design):
        assert theta.ndim == 1
        self.seen.append(tuple(theta))
        return self.function(theta)

    def problem(self, prior, sd):
        return oed.Problem(self, prior, oed.GaussianNoise(sd=sd), vectorized=False)


def test_a_smooth_model_with_an_unbounded_prior_needs_few_evaluations():
    model = Recorder(lambda theta: np.exp(theta / 3))
    result = oed.eig(model.problem([stats.norm()], 0.05), tol=2e-3)
    expected = reference.scalar(lambda t: np.exp(t / 3), stats.norm(), 0.05).value
    assert abs(result.value - expected) <= 2e-3
    assert result.evaluations == len(model.seen) == len(set(model.seen)) < 160
    assert 0 < result.budget["surrogate"] < 1e-4


@pytest.mark.slow
def test_ten_coupled_parameters_stay_affordable():
    mixing = np.cos(np.outer(np.arange(1, 5), np.arange(10))) / np.arange(1, 11) ** 2
    model = Recorder(lambda theta: np.exp(mixing @ theta))
    result = oed.eig(model.problem([stats.uniform()] * 10, 0.1), tol=5e-3)
    assert result.converged and result.evaluations < 1000


@pytest.mark.parametrize(
    ("function", "prior"),
    [
        (lambda theta: multilevel.fin(theta, 0), multilevel.PRIOR),
        (lambda theta: np.sin(6 * theta[:, 0]) + theta[:, 1], [stats.uniform()] * 3),
        (lambda theta: np.exp(theta / 3), [stats.norm()]),
    ],
)
def test_the_solves_come_in_few_rounds_so_that_ranks_stay_busy(function, prior):
    rounds = []

    def model(theta, design):
        rounds.append(len(theta))
        return function(theta)

    result = oed.eig(oed.Problem(model, prior, oed.GaussianNoise(sd=0.02), expensive=True))
    assert result.converged and len(rounds) <= 5 and sum(rounds) < 230


def test_each_parameter_gets_the_degree_that_it_needs():
    model = Recorder(lambda theta: np.sin(6 * theta[0]) + theta[1])
    experiment = set_up(model.problem([stats.uniform()] * 3, 0.01), None, oed.Settings(), Team())
    degrees = np.max(Response(experiment, None).fitted.interpolant.terms, axis=0)
    assert degrees[0] >= 9 and degrees[1] <= 3 and degrees[2] <= 2


@pytest.mark.slow
@pytest.mark.parametrize("function", [lambda t: abs(t - 0.4), lambda t: t + (t > 0.97)])
def test_a_kink_or_a_jump_is_fitted_in_pieces_and_solves_no_theta_twice(function):
    model = Recorder(function)
    result = oed.eig(model.problem([stats.uniform()], 0.02), tol=5e-3)
    assert "2 pieces" in result.notes[0] and result.evaluations < 5000
    assert abs(result.value - reference.scalar(function, stats.uniform(), 0.02).value) <= 5e-3
    assert result.evaluations == len(model.seen) == len(set(model.seen))


@pytest.mark.slow
def test_a_peak_is_found_from_a_check_point_on_its_foot():
    seen = Recorder(lambda theta: theta[:1])
    oed.eig(seen.problem([stats.uniform()] * 2, 0.02))
    central = min(seen.seen[:128], key=lambda theta: np.abs(np.subtract(theta, 0.5)).sum())

    def peak(theta):
        return 3 * np.exp(-np.square(theta - central - [0.02, 0.01]).sum(axis=-1) / 4e-5)

    assert 0 < peak(np.array(seen.seen)).max() < 1e-3 * 0.02
    model = Recorder(lambda theta: theta[:1] + peak(theta))
    result = oed.eig(model.problem([stats.uniform()] * 2, 0.02))
    grid = np.stack(np.meshgrid(*[(np.arange(1000) + 0.5) / 1000] * 2), axis=2).reshape(-1, 2)
    assert peak(np.array(model.seen)).max() > 2
    assert abs(result.value - reference.scalar_eig(grid[:, 0] + peak(grid), 0.02)) <= result.error


@pytest.mark.slow
def test_max_unseen_buys_the_check_that_finds_a_spike():
    case = hard.expensive(hard.spike())
    results = [oed.eig(case.problem, seed=seed, max_unseen=2e-3) for seed in range(3)]
    assert all(abs(one.value - case.value) <= one.error <= 1e-2 for one in results)
    assert all(one.unseen <= 2e-3 and one.evaluations < 6000 for one in results)
    with pytest.raises(oed.InputError, match="share of the prior"):
        oed.eig(case.problem, max_unseen=5)


def test_the_surrogate_bound_covers_a_known_change_of_the_eig():
    case = reference.linear(np.diag([1.0, 0.1]), 0.5)
    validation = Response(set_up(case.problem, None, oed.Settings(), Team()), None).validation
    change = reference.linear(np.diag([1.01, 0.1]), 0.5).value - case.value
    bound = validation.effect(validation.norm(validation.signals * [0.01, 0]))
    assert change <= bound <= 3 * change


@pytest.mark.slow
def test_the_limit_on_evaluations_is_kept():
    model = Recorder(lambda theta: theta + (theta > 0.5))
    with pytest.warns(oed.EstimateWarning, match="max_evaluations = 900"):
        result = oed.eig(model.problem([stats.uniform()], 0.02), tol=1e-3, max_evaluations=900)
    assert len(model.seen) <= 900 and math.isfinite(result.error)


@pytest.mark.parametrize(
    ("dimension", "options", "least"),
    [
        (3, {"tol": 0.1}, 1280),
        (3, {"tol": 0.15}, 854),
        (2, {"tol": 0.1}, 640),
        (1, {"tol": 0.04}, 800),
        (1, {"tol": 0.1, "max_unseen": 0.5}, 1024),
    ],
)
def test_a_cheap_model_gets_its_whole_search_at_a_loose_tolerance(dimension, options, least):
    prior, noise = [stats.uniform()] * dimension, oed.GaussianNoise(sd=0.5)
    result = oed.eig(oed.Problem(lambda t, _: np.exp(t), prior, noise), **options)
    assert result.unseen <= 3 / least
