"""Finer levels as corrections, for a model that declares the cost of its solves."""

from collections import Counter

import pytest
from scipy import stats

import oed
from benchmarks import multilevel, problems
from oed.information.chain_rule import sample_eig
from oed.information.setup import set_up
from oed.parallel import Team
from oed.response.response import Response


def test_all_levels_together_cost_under_twenty_of_the_finest_solves():
    model = multilevel.Fin()
    limit, result = model.limit(1e-3), oed.eig(model.problem(), tol=2e-3)
    assert result.converged and abs(result.value - limit.value) <= result.error + limit.error
    assert model.cost(result.h) <= 20
    assert result.evaluations == model.solves.total()
    assert "only the finer levels" in result.notes[0]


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


def test_a_jump_that_the_coarse_levels_lack_ends_the_corrections():
    solves = Counter()

    def model(theta, design, h):
        solves[h] += len(theta)
        return theta + 0.3 * (theta > 0.6) * (h < 0.1) + h**2 * theta

    family = oed.Discretized(model, order=2, gamma=4)
    result = oed.eig(oed.Problem(family, [stats.uniform()], oed.GaussianNoise(sd=0.05)))
    expected = problems.scalar(lambda t: t + 0.3 * (t > 0.6), stats.uniform(), 0.05).value
    assert abs(result.value - expected) <= result.error <= 1e-2
    assert solves[1 / 16] > 128


def test_gamma_must_not_be_negative():
    with pytest.raises(oed.InputError, match="gamma"):
        oed.Discretized(lambda theta, design, h: theta, gamma=-1)
