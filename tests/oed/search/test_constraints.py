"""Verdicts on single designs, against quantiles that are known."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import oed
from tests.problems.coverage.constraints import CASES, chain, hot_spot, problem_of

PROBLEM = oed.Problem(lambda t, d: d * t, [stats.norm()] * 3, oed.GaussianNoise(sd=0.5))


def load(theta, design):
    return design * np.exp(0.1 * theta.sum(axis=1))


def quantile(probability):
    return math.exp(0.1 * math.sqrt(3) * stats.norm.ppf(probability))


@pytest.mark.slow
@pytest.mark.parametrize("expensive", [False, True])
@pytest.mark.parametrize("probability", [0.5, 0.95, 0.995])
def test_the_bound_on_a_quantile_holds(probability, expensive):
    exact = quantile(probability)
    limit = oed.Constraint(load, at_most=exact, probability=probability, expensive=expensive)
    checks = [oed.check(PROBLEM, 1.0, [limit], seed=seed)[0] for seed in range(20)]
    assert sum(abs(check.value - exact) <= check.error for check in checks) >= 18
    assert max(check.error for check in checks) < 0.03 * exact


@pytest.mark.slow
def test_a_lower_limit_takes_the_other_tail():
    limit = oed.Constraint(load, at_least=1.0, probability=0.95)
    for scale, holds in ((1.02, True), (0.98, False)):
        checks = [oed.check(PROBLEM, scale / quantile(0.05), [limit], seed=s)[0] for s in range(20)]
        assert all(check.holds is holds for check in checks)
        assert sum(abs(check.value - scale) <= check.error for check in checks) >= 18


def test_a_coarse_level_that_hides_the_excess_is_refined():
    family = oed.Discretized(lambda t, d, h: load(t, d) * (1 - 2 * h**2), 0.25)
    limit = oed.Constraint(family, at_most=0.97 * quantile(0.95), probability=0.95)
    (check,) = oed.check(PROBLEM, 1.0, [limit])
    assert not check.holds and abs(check.value - quantile(0.95)) <= check.error


def test_an_infeasible_design_is_ranked_after_all_feasible_ones():
    ranking = oed.compare(PROBLEM, [1.0, 3.0, 2.0], constraints=[oed.Constraint(abs, at_most=2)])
    assert [(row.design, row.feasible) for row in ranking] == [(2, True), (1, True), (3, False)]
    assert ranking[2].difference < 0 and not ranking[2].tied
    assert str(ranking[2].checks[0]) == "abs is 3, and must be at most 2"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: oed.Constraint(3, at_most=1), "needs a function"),
        (lambda: oed.Constraint(abs, at_most=1, at_least=0), "two constraints"),
        (lambda: oed.Constraint(abs, at_most=math.nan), "finite"),
        (lambda: oed.Constraint(load, at_most=1, probability=95), "share of the prior"),
        (lambda: oed.Constraint(load, probability=0.9), "needs at_most"),
        (lambda: oed.Constraint(load, at_most=1), "needs a probability"),
        (lambda: oed.Constraint(abs), "True or False"),
        (lambda: oed.Constraint(lambda d: d > 0, at_most=1), "must return numbers"),
        (lambda: oed.Constraint(lambda d: None, at_most=1), "must return numbers"),
        (lambda: oed.Constraint(lambda d: math.nan, at_most=1), "must return numbers"),
    ],
)
def test_a_malformed_constraint_is_refused_with_its_remedy(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        oed.check(PROBLEM, 1.0, [make()])


def test_a_refusal_reaches_other_ranks_whole():
    error = oed.Infeasible(3.0, oed.check(PROBLEM, 3.0, [oed.Constraint(abs, at_most=2)]))
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.design, copy.checks) == (str(error), 3.0, error.checks)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if "wall" not in name])
def test_the_bound_counts_the_mesh_and_the_chain(name):
    outcomes = [one for seed in range(6) for one in CASES[name](seed)]
    assert sum(one.is_covered for one in outcomes) >= 5
    assert all(math.isfinite(one.error) for one in outcomes)


def test_the_posterior_of_a_chain_is_judged_with_its_data():
    draws = np.random.default_rng(0).normal(size=(4000, 1))
    problem = oed.Problem(lambda theta, _: theta, oed.Samples(draws), oed.GaussianNoise(sd=0.3))
    posterior = oed.infer(problem, None, [1.5], tol=0.2)
    limit = oed.Constraint(problem.model, at_most=0.5, probability=0.5)
    (check,) = oed.check(posterior.problem, None, [limit])
    assert abs(check.value - 1.5 / 1.09) <= check.error and not check.holds


def test_the_bound_counts_that_data_lead_into_the_tail_of_a_chain():
    """These draws are two standard errors too wide, which the data magnify."""
    draws = 1.06 * stats.norm.ppf((np.random.default_rng(0).permutation(500) + 0.5) / 500)
    problem = oed.Problem(lambda theta, _: theta, oed.Samples(draws), oed.GaussianNoise(sd=1.0))
    with pytest.warns(oed.EstimateWarning):
        posterior = oed.infer(problem, None, [4.0])
    limit = oed.Constraint(problem.model, at_most=2.0, probability=0.5)
    (check,) = oed.check(posterior.problem, None, [limit])
    assert abs(check.value - 2.0) <= check.error < 2


def test_a_hot_spot_between_the_nodes_breaks_its_limit():
    problem = problem_of([stats.norm(100, 10), stats.uniform(0.2, 0.6)])
    limit = oed.Constraint(hot_spot(0.05, order=2), at_most=114, probability=0.95)
    for seed in range(5):
        (check,) = oed.check(problem, None, [limit], seed=seed)
        assert not check.holds and abs(check.value - 116.4485) <= check.error < 2


def test_a_share_beyond_what_a_chain_can_show_is_not_known_to_hold():
    limit = oed.Constraint(lambda t, _: t, at_most=100.0, probability=0.999)
    (check,) = oed.check(problem_of(chain(0, 500)), None, [limit])
    assert not check.holds and math.isinf(check.error)


@pytest.mark.parametrize("most", [40, 200, 700])
def test_a_verdict_keeps_to_the_limit_on_evaluations(most):
    counts = []

    def counted(theta, design, h):
        counts.append(len(theta))
        return load(theta, design) * (1 - h**2)

    limit = oed.Constraint(oed.Discretized(counted), at_most=quantile(0.95), probability=0.95)
    (check,) = oed.check(PROBLEM, 1.0, [limit], max_evaluations=most)
    assert sum(counts) <= most and abs(check.value - quantile(0.95)) <= check.error
