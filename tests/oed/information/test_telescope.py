"""The estimator itself in levels, for expensive models that no stand-in may replace."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import oed
from oed.information.setup import set_up
from oed.parallel import Team
from oed.response.aligned import align
from oed.response.response import Response
from oed.schemes.difference import choose_differences
from oed.schemes.task import Task
from tests.problems import reference
from tests.problems.telescoped import Gauges, finely_rippled, kinked, rippled


def holds(result, value):
    return result.converged and abs(result.value - value) <= result.error


def difference(fine, coarse, sd):
    """Return the scheme for one linear model's EIG less another's, and its true value."""
    cases = [reference.linear(matrix, sd) for matrix in (fine, coarse)]
    experiment = set_up(cases[0].problem, None, oed.Settings(), Team())
    experiments = [dataclasses.replace(experiment, problem=case.problem) for case in cases]
    upper, lower = align([Response(one, None) for one in experiments])
    return choose_differences(Task(upper, "test"), lower)[0], cases[0].value - cases[1].value


def test_a_difference_is_sharp_even_between_outputs_that_point_different_ways():
    turn = np.linalg.qr(np.cos(np.arange(9.0).reshape(3, 3) ** 2))[0][:, :2]
    scheme, true = difference(1.02 * turn, np.eye(2), 0.5)
    found = scheme.resize(64, 256)
    assert abs(found.samples.mean() - true) <= found.error < true / 5


def test_loops_that_both_miss_the_posterior_are_not_believed_for_agreeing():
    scheme, true = difference(1.2 * np.eye(3), np.eye(3), 0.01)
    found = scheme.resize(32, 32)
    assert true / 2 < abs(found.samples.mean() - true) <= found.error


@pytest.mark.slow
def test_most_solves_of_a_rough_model_are_on_its_coarse_levels():
    model = Gauges(kinked, sd=0.5)
    case = model.case(discretized=True)
    result = oed.eig(case.problem, tol=4e-2)
    cost = model.cost(result.h)
    assert holds(result, case.value) and result.evaluations == model.solves.total()
    assert "only the finer levels" in result.notes[0]
    alone = oed.eig(case.problem, tol=4e-2, h=result.h, surrogate=False)
    assert cost < alone.evaluations / 3


@pytest.mark.slow
def test_levels_that_are_added_late_join_the_telescope():
    model = Gauges(rippled, sd=0.5)
    case = model.case(discretized=True)
    result = oed.eig(case.problem, tol=1.5e-2)
    assert result.h < 1 / 8 and holds(result, case.value) and model.solves[result.h] > 1000


@pytest.mark.slow
def test_a_fit_that_misses_the_tolerance_saves_solves_and_adds_no_error():
    case = Gauges(rippled).case(discretized=False)
    result = oed.eig(case.problem, tol=3e-2)
    assert holds(result, case.value) and result.budget["surrogate"] == 0
    assert result.evaluations < oed.eig(case.problem, tol=3e-2, surrogate=False).evaluations / 3


@pytest.mark.slow
def test_a_fit_guides_the_samples_to_a_narrow_posterior_with_nuisance_parameters():
    case = Gauges(finely_rippled, sd=0.02).case(discretized=False)
    result = oed.eig(case.problem, tol=5e-2, interest=list(range(7)))
    assert holds(result, case.value / 2) and result.evaluations < 30_000


@pytest.mark.slow
def test_solves_make_up_for_a_fit_that_was_the_best_there_is():
    case = reference.scalar(lambda t: t + 3e-4 * np.sin(3000 * t), stats.uniform(), 7e-4)
    result = oed.eig(dataclasses.replace(case.problem, expensive=True), tol=1.5e-2)
    assert holds(result, case.value) and "rough fit" in result.notes[0]


@pytest.mark.slow
def test_a_stated_limit_counts_the_solves_of_all_levels():
    model = Gauges(rippled)
    case = model.case(discretized=True)
    with pytest.warns(oed.EstimateWarning, match="max_evaluations = 40000"):
        result = oed.eig(case.problem, max_evaluations=40_000, max_work=4e9)
    assert model.solves.total() <= 40_000 and abs(result.value - case.value) <= result.error
