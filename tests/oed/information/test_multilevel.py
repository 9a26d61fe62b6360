"""Finer levels as corrections, for a model that declares the cost of its solves."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats

import oed
from oed.information.chain_rule import sample_eig
from oed.information.setup import set_up
from oed.parallel import Team
from oed.response.fitting import preview
from oed.response.response import Response
from tests.problems import multilevel, reference


@pytest.mark.slow
def test_all_levels_together_cost_under_twenty_of_the_finest_solves():
    model = multilevel.Fin()
    limit, result = model.limit(1e-3), oed.eig(model.problem(), tol=2e-3)
    assert result.converged and abs(result.value - limit.value) <= result.error + limit.error
    assert model.cost(result.h) <= 20
    assert result.evaluations == model.solves.total()
    assert "only the finer levels" in result.notes[0]


@pytest.mark.slow
def test_a_corrected_level_gives_the_eig_of_that_level_within_its_bound():
    model, response = multilevel.Fin(sd=0.1), None
    experiment = set_up(model.problem(), None, oed.Settings(), Team())
    for h in experiment.problem.model.levels[:4]:
        response = Response(experiment, h, response)
    assert model.solves[h] == 8
    true = set_up(model.problem(), None, oed.Settings(surrogate=False), Team())
    sampled = sample_eig(response, 0.02, "test")
    differences = sampled.replay(Response(true, h, response)).samples - sampled.samples
    assert abs(differences.mean()) <= response.surrogate_error <= 4e-3


@pytest.mark.slow
def test_a_jump_that_the_coarse_levels_lack_ends_the_corrections():
    solves = Counter()

    def model(theta, design, h):
        solves[h] += len(theta)
        return theta + 0.3 * (theta > 0.6) * (h < 0.1) + h**2 * theta

    family = oed.Discretized(model, order=2, gamma=4)
    result = oed.eig(oed.Problem(family, [stats.uniform()], oed.GaussianNoise(sd=0.05)))
    expected = reference.scalar(lambda t: t + 0.3 * (t > 0.6), stats.uniform(), 0.05).value
    assert abs(result.value - expected) <= result.error <= 1e-2
    assert solves[1 / 16] > 128


def test_where_levels_cost_the_same_only_the_finest_gets_the_full_check():
    solves = Counter()

    def model(theta, design, h):
        solves[h] += len(theta)
        return theta * (1 + h**3)

    family = oed.Discretized(model, halves_error=True, gamma=0)
    result = oed.eig(oed.Problem(family, [stats.norm()], oed.GaussianNoise(sd=0.1)))
    assert abs(result.value - np.log(101) / 2) <= result.error <= 1e-2
    assert solves.pop(result.h) > 128 and max(solves.values()) < 40


@pytest.mark.slow
def test_levels_that_cost_the_same_are_also_compared_in_a_rare_regime():
    def jump(theta, h):
        return theta + (theta > 0.99) * (1 + 300 * h * (theta - 0.99))

    family = oed.Discretized(lambda theta, _, h: jump(theta, h), halves_error=True, gamma=0)
    result = oed.eig(oed.Problem(family, [stats.uniform()], oed.GaussianNoise(sd=0.05)), tol=5e-3)
    expected = reference.scalar(lambda theta: jump(theta, 0), stats.uniform(), 0.05).value
    assert abs(result.value - expected) <= result.error <= 5e-3


def test_a_level_that_fails_only_in_its_full_check_leaves_the_one_before():
    def model(theta, design, h):
        if h < 0.1 and abs(theta).max() > 4:
            raise oed.ResolutionLimit("the tails need too much memory")
        return theta * (1 + h**3)

    family = oed.Discretized(model, halves_error=True, gamma=0)
    with pytest.warns(oed.EstimateWarning, match="too much memory"):
        result = oed.eig(oed.Problem(family, [stats.norm()], oed.GaussianNoise(sd=0.1)))
    assert result.h == 1 / 8 and abs(result.value - np.log(101) / 2) <= result.error


@pytest.mark.parametrize("moved", range(3))
def test_a_step_counts_by_how_much_the_signal_moves_along_its_axis(moved):
    spreads = np.array([20.0, 1.0, 0.05])

    def model(theta, design, h):
        return theta * (spreads + h * np.eye(3)[moved])

    problem = oed.Problem(oed.Discretized(model), [stats.norm()] * 3, oed.GaussianNoise(sd=1.0))
    experiment = set_up(problem, None, oed.Settings(), Team())
    coarse, fine = (preview(experiment, h, None) for h in (2e-3, 1e-3))
    spread, bound = spreads[moved], fine.effect_of_step(coarse)
    assert 1e-3 * spread / (1 + spread**2) * 0.9 <= bound <= fine.effect(fine.distance(coarse))
    assert bound <= 1.5e-3 * max(spread / np.hypot(1, spread), 0.2)


def test_gamma_must_not_be_negative():
    with pytest.raises(oed.InputError, match="gamma"):
        oed.Discretized(lambda theta, design, h: theta, gamma=-1)
