"""Sweeps and searches under limits that are too low: none is passed, and no bound is false."""

import math

import numpy as np
import pytest
from scipy import stats

import oed

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::oed.EstimateWarning")]


def counted(calls, mesh=False):
    def model(theta, design, h=0.0):
        calls.append((np.sum(design), len(theta)))
        return np.sum(design) * theta * (1 + h**2)

    family = oed.Discretized(model, order=2) if mesh else model
    return oed.Problem(family, [stats.norm()], oed.GaussianNoise(sd=1))


def exact(design):
    return math.log1p(np.sum(design) ** 2) / 2


@pytest.mark.parametrize("mesh", [False, True])
@pytest.mark.parametrize("limit", [2, 60, 700, 5000])
def test_a_search_counts_every_call(limit, mesh):
    calls = []
    cap = oed.Constraint(sum, at_most=3)
    best = oed.optimize(
        counted(calls, mesh), [(0, 2)] * 2, constraints=[cap], cost=sum, max_evaluations=limit
    )
    assert sum(count for _, count in calls) <= best.evaluations <= limit
    assert not best.converged and f"max_evaluations = {limit}" in best.estimate.cause
    assert best.design.sum() <= 3 + 1e-8 and abs(best.value - exact(best.design)) <= best.error

    calls.clear()
    picks = oed.select(counted(calls, mesh), np.linspace(0.1, 1, 9), 4, max_evaluations=limit)
    assert sum(count for _, count in calls) <= limit and len({pick.index for pick in picks}) == 4
    for pick in picks:
        assert abs(pick.gain - exact(pick.design) + exact(pick.design[:-1])) <= pick.gain_error


@pytest.mark.parametrize("limit", [3, 200, 700])
def test_a_sweep_keeps_each_design_to_the_limit_while_it_breaks_ties(limit):
    calls = []
    best, *others = oed.compare(counted(calls), [1.0, -1.0, 0.5], max_evaluations=limit)
    for design in (1.0, -1.0, 0.5):
        assert sum(count for one, count in calls if one == design) <= limit
    for row in others:
        assert abs(row.difference - exact(best.design) + exact(row.design)) <= row.difference_error
        assert row.tied == (abs(row.design) == 1 or limit == 3)


def test_few_points_that_agree_do_not_tell_two_designs_apart():
    """Neither design's points meet the jump that only one of them sees."""

    def model(theta, jump):
        return theta[:, 0] + jump * (theta[:, 1] > 0.998)

    problem = oed.Problem(model, [stats.uniform()] * 2, oed.GaussianNoise(sd=0.05))
    _, second = oed.compare(problem, [0.0, 3.0], method="rdlqmc", n_outer=2, n_inner=64)
    assert second.tied and second.difference_error >= stats.bernoulli(0.002).entropy()


def test_a_closer_look_that_refutes_an_estimate_replaces_it():
    class Shelf(dict):
        def load(self, index, stage):
            return None if stage else wrong

        def save(self, index, stage, estimate):
            self[index, stage] = estimate

    wrong = oed.eig(counted([]), 2.0, tol=1e-5)
    for row in oed.compare(counted([]), [1.0, -1.0], checkpoint=Shelf()):
        assert abs(row.value - exact(1.0)) <= row.error
