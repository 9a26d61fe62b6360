"""Levels that agree because they see nothing, in each user of the loop that refines h."""

import math

import numpy as np
import pytest
from scipy import stats

import oed
from tests.problems.reference import scalar_eig

SD = 0.1


def swing(frequency, h):
    """x(1) of x'' = -w^2 x by implicit Euler, which damps it away until w^2 h is small."""
    return np.real((1 - 1j * frequency * h) ** -round(1 / h))


def swing_eig(least):
    return scalar_eig(np.cos(least + 3 * (np.arange(2**14) + 0.5) / 2**14), SD)


def problem_of(function, prior, **declared):
    return oed.Problem(oed.Discretized(function, **declared), prior, oed.GaussianNoise(sd=SD))


@pytest.mark.slow
@pytest.mark.parametrize("declared", [{}, {"gamma": 1}, {"gamma": 0}], ids=str)
@pytest.mark.parametrize("least", [20, 200])
def test_a_signal_that_coarse_levels_damp_is_found(least, declared):
    prior = [stats.uniform(least, 3)]
    problem = problem_of(lambda t, _, h: swing(t, h), prior, finest=2**-24, order=1, **declared)
    result = oed.eig(problem)
    assert result.converged and abs(result.value - swing_eig(least)) <= result.error


@pytest.mark.slow
def test_it_is_found_beside_an_output_that_they_resolve():
    def model(theta, _, h):
        return np.column_stack([swing(theta[:, 0], h), theta[:, 1] * (1 + h**2 / 100)])

    result = oed.eig(problem_of(model, [stats.uniform(20, 3), stats.norm(0, SD)], finest=2**-20))
    assert result.converged
    assert abs(result.value - swing_eig(20) - math.log(2) / 2) <= result.error


@pytest.mark.slow
def test_a_source_that_falls_between_the_nodes_is_found():
    problem = problem_of(lambda t, _, h: 20 + t * (h < 0.005), [stats.norm(0, SD)], finest=2**-14)
    result = oed.eig(problem)
    assert result.converged and abs(result.value - math.log(2) / 2) <= result.error


@pytest.mark.parametrize(
    "function",
    [lambda t, _, h: swing(t, h), lambda t, _, h: t * (h < 0.005)],
    ids=["faint", "zero"],
)
def test_levels_that_end_before_they_see_anything_give_no_bound(function):
    with pytest.warns(oed.EstimateWarning, match="barely see"):
        result = oed.eig(problem_of(function, [stats.uniform(50, 3)], finest=1 / 32))
    assert math.isinf(result.error)


@pytest.mark.parametrize("size", [lambda h: 0, lambda h: 1e-3 * h**2], ids=["zero", "vanishing"])
def test_a_design_that_tells_nothing_still_converges(size):
    result = oed.eig(problem_of(lambda t, _, h: 20 + t * size(h), [stats.norm()]))
    assert result.converged and abs(result.value) <= result.error


def test_a_reading_that_is_constant_costs_only_a_few_solves_on_two_more_levels():
    solves = {}

    def model(theta, _, h):
        solves[h] = solves.get(h, 0) + len(theta)
        return np.column_stack([theta * (1 + h**2 / 100), np.full(len(theta), 20.0)])

    result = oed.eig(problem_of(model, [stats.norm(0, SD)]))
    assert result.converged and abs(result.value - math.log(2) / 2) <= result.error
    assert [count for h, count in solves.items() if h < result.h] == [2, 2]
