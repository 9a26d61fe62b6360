"""Thresholds on small parts of the prior, jitter, rounding, and failures far out in the tails."""

import math
import re
from decimal import Decimal

import numpy as np
import pytest
from scipy import stats

import oed
from oed.forward.model import ForwardModel
from oed.information.setup import set_up
from oed.parallel import Team
from oed.problem.proposal import Proposal
from oed.response.response import Response
from oed.surrogates.interpolant import Interpolant
from oed.validation.effect import bound_effect
from oed.validation.points import ValidationSet
from oed.validation.sampling import draw
from tests.problems import hard, reference


def problem(model, prior, sd, **more):
    return oed.Problem(lambda theta, _: model(theta), prior, oed.GaussianNoise(sd=sd), **more)


def experiment(stated, **options):
    return set_up(stated, None, oed.Settings(**options), Team())


def assert_met(result, value, uncertainty=1e-4):
    assert result.converged and abs(result.value - value) <= result.error + uncertainty


@pytest.mark.slow
@pytest.mark.parametrize("expensive", [False, True])
@pytest.mark.parametrize("make", [hard.corner_jump, hard.tail_kink])
def test_a_regime_on_a_thousandth_of_the_prior_gets_its_share_of_points(make, expensive):
    case = hard.expensive(make(1e-3)) if expensive else make(1e-3)
    for seed in range(3):
        response = Response(experiment(case.problem, seed=seed, tol=5e-3), None)
        x, weights = draw(response.proposal, 2**14, 0, "test")
        last = case.problem.model(response.prior.theta(x), None).reshape(len(x), -1)[:, -1]
        inside = last > (2 if make is hard.corner_jump else 0)
        assert inside.mean() > 0.03 and weights @ inside == pytest.approx(1e-3, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["yielding bar, 1.1%", "yielding bar, 0.18%"])
def test_an_expensive_bar_that_may_yield(name):
    case = hard.expensive(hard.THRESHOLDS[name]())
    result = oed.eig(case.problem)
    assert_met(result, case.value, case.uncertainty)
    assert result.evaluations < 5000 and 0 < result.unseen < 0.05


def test_a_tight_limit_on_evaluations_does_not_hide_the_threshold():
    case = hard.expensive(hard.THRESHOLDS["yielding bar, 0.18%"]())
    with pytest.warns(oed.EstimateWarning, match="max_evaluations"):
        result = oed.eig(case.problem, max_evaluations=200)
    assert abs(result.value - case.value) <= result.error


@pytest.mark.slow
def test_two_thresholds_in_one_expensive_model():
    parts = [lambda t: t + 5 * np.maximum(t - 0.9, 0), lambda t: t + (t > 0.99)]
    value = sum(reference.scalar(part, stats.uniform(), 0.05).value for part in parts)

    def model(theta):
        first, second = parts[0](theta[:, 0]), parts[1](theta[:, 1])
        return np.column_stack([0.6 * first + 0.8 * second, 0.8 * first - 0.6 * second])

    result = oed.eig(problem(model, [stats.uniform()] * 2, 0.05, expensive=True))
    assert_met(result, value)
    assert result.evaluations < 10_000


def test_a_cheap_model_is_searched_inside_the_prior_too():
    def spiked(theta):
        return theta + 5 * (abs(theta - 0.37) < 5e-4)

    case = reference.scalar(spiked, stats.uniform(), 0.02)
    for seed in range(3):
        assert_met(oed.eig(case.problem, tol=4e-3, seed=seed), case.value)


@pytest.mark.parametrize("sd", [0.3, 0.003])
@pytest.mark.parametrize(
    ("model", "prior"),
    [
        (lambda t: np.sin(7 * t[:, 0]), [stats.uniform()]),
        (lambda t: t[:, 0] * t[:, 1] / t[:, 2], [stats.lognorm(0.2)] * 3),
    ],
)
def test_the_measured_bound_covers_the_true_effect_of_every_interpolant(model, prior, sd):
    true = ForwardModel(experiment(problem(model, prior, sd)), None)
    validation = ValidationSet(true, Proposal(true.prior), 128)
    x = true.prior.sample(stats.qmc.Sobol(len(prior), seed=0).random(2**16))
    signals = true(x)[:, 0]
    interpolant = Interpolant(true.prior, validation.scale)
    terms, bounds = interpolant.first_terms(), []
    while not bounds or bounds[-1] > 1e-4:
        interpolant.add(terms, true.solve(interpolant.nodes(terms)).signals)
        bounds.append(bound_effect(interpolant, validation.sample, validation, 0, math.inf).bound)
        if bounds[-1] < 0.05:
            fitted = reference.scalar_eig(interpolant(x)[:, 0], 1.0)
            assert abs(fitted - reference.scalar_eig(signals, 1.0)) <= bounds[-1]
        terms = interpolant.propose(max(len(prior), interpolant.n_nodes // 3))
    assert len(bounds) > 2


def jittery(size, fresh=False, **more):
    case, random = reference.linear(np.array([[1, 0.3], [0.2, 1]]), 0.05), np.random.default_rng(0)

    def model(theta):
        hashed = math.sqrt(2) * np.sin(1e13 * theta @ [[1, 0.3], [0.7, 2]])
        jitter = random.normal(size=theta.shape) if fresh else hashed
        return case.problem.model(theta, None) + 0.05 * size * jitter

    return problem(model, case.problem.prior, 0.05, **more), case.value


@pytest.mark.slow
@pytest.mark.parametrize("expensive", [False, True])
def test_small_jitter_is_fitted_through(expensive):
    stated, value = jittery(0.08, expensive=expensive)
    result = oed.eig(stated)
    assert_met(result, value)
    assert result.evaluations < 5000 or not expensive


@pytest.mark.slow
def test_jitter_that_spoils_the_tolerance_is_named_with_its_size():
    stated, value = jittery(0.2, expensive=True)
    with pytest.warns(oed.EstimateWarning, match=r"errs by 0\.[23]\d* noise deviations.*jitter"):
        result = oed.eig(stated)
    assert abs(result.value - value) <= result.error < 0.1


@pytest.mark.parametrize("method", ["auto", "rdlqmc", "dlmc"])
@pytest.mark.parametrize("fresh", [False, True])
def test_jitter_as_large_as_the_noise_is_refused(fresh, method):
    with pytest.raises(oed.ModelError, match=r"not repeatable.*noise deviations apart.*theta"):
        oed.eig(jittery(1.0, fresh)[0], method=method)


def test_a_steep_model_is_not_mistaken_for_a_jittery_one():
    result = oed.eig(reference.linear(np.eye(1), 1e-10).problem, surrogate=False)
    assert_met(result, math.log(1e10))


@pytest.mark.parametrize("convert", [np.asarray, lambda values: values.tolist()])
def test_rounding_to_single_precision_is_in_the_budget(convert):
    stated = problem(lambda t: convert(np.float32(101325 + t)), [stats.norm(0, 0.02)], 0.002)
    with pytest.warns(oed.EstimateWarning, match=r"rounded in steps of 3\.\d noise deviations"):
        result = oed.eig(stated)
    assert abs(result.value - math.log(101) / 2) <= result.error


def test_harmless_rounding_and_round_constants_cost_nothing():
    single = problem(lambda t: np.float32(t), [stats.norm()], 0.1)
    constant = problem(lambda t: np.hstack([t, 0 * t + 101325]), [stats.norm(0, 0.02)], 0.002)
    for stated in (single, constant):
        assert_met(oed.eig(stated), math.log(101) / 2)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_masked_value_is_a_failed_evaluation(vectorized):
    def model(theta):
        return np.ma.masked_equal(np.where(theta > 0.9, -9999, theta), -9999)

    with pytest.raises(oed.ModelError, match=r"masked.*theta = \[0\.9"):
        oed.eig(problem(model, [stats.uniform()], 0.1, vectorized=vectorized))


class Tensor:
    def __array__(self, *args, **options):
        raise RuntimeError("call detach() first")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda t: Tensor(), r"a Tensor that does not convert.*detach\(\) first"),
        (lambda t: np.where(t > 0.5, "high", t.astype(object)), "an entry 'high'"),
        (lambda t: np.where(t > 0.5, None, t), r"missing value.*theta = \[0\.[5-9]"),
        (lambda t: [t[:, 0], t[:1, 0]], "unequal shapes"),
    ],
)
def test_what_is_not_a_number_is_named(model, message):
    with pytest.raises(oed.ModelError, match=message):
        oed.eig(problem(model, [stats.uniform()], 0.1))


def test_numbers_in_an_array_of_objects_are_taken():
    result = oed.eig(problem(np.frompyfunc(Decimal, 1, 1), [stats.norm()], 0.1))
    assert_met(result, math.log(101) / 2)


@pytest.mark.parametrize("expensive", [False, True])
def test_no_point_of_our_own_choosing_has_two_equal_rates(expensive):
    def model(theta):
        first, second = theta.T[:, :, None]
        decays = np.exp(-first * [1, 3]) - np.exp(-second * [1, 3])
        return first / (second - first) * decays

    prior = [stats.uniform(0.5, 1.5)] * 2
    assert_met(oed.eig(problem(model, prior, 0.02, expensive=expensive)), 2.560, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", [{}, {"vectorized": False}, {"surrogate": False}, {"method": "rdlqmc"}]
)
def test_a_failure_far_out_in_a_tail_ends_no_run(more):
    def model(theta):
        if np.any(theta < -4.2):
            raise ArithmeticError("negative conductivity")
        return np.exp(theta / 2)

    stated = problem(model, [stats.norm()], 0.3, vectorized=more.get("vectorized", True))
    options = {key: value for key, value in more.items() if key != "vectorized"}
    value = reference.scalar(lambda t: np.exp(t / 2), stats.norm(), 0.3).value
    assert_met(oed.eig(stated, **options), value)


@pytest.mark.parametrize("expensive", [False, True])
def test_a_failure_in_a_corner_that_has_a_real_share_is_named(expensive):
    def model(theta):
        return np.where(theta.sum(axis=1) > 2.8, np.nan, theta[:, 0])

    with pytest.raises(oed.ModelError, match="nan") as caught:
        oed.eig(problem(model, [stats.uniform()] * 3, 0.1, expensive=expensive))
    assert sum(map(float, re.search(r"theta = \[(.*?)\]", str(caught.value))[1].split(","))) > 2.8


def test_a_finer_level_needs_fewer_nodes_than_the_first():
    def model(theta, design, h):
        return np.exp(theta @ np.cos(np.arange(12).reshape(4, 3)) / 4) * (1 + h**2 / 100)

    stated = oed.Problem(oed.Discretized(model), [stats.norm()] * 4, oed.GaussianNoise(sd=0.01))
    shared = experiment(stated)
    coarse = Response(shared, 0.25)
    fine = Response(shared, 0.125, coarse)
    assert fine.fitted.interpolant.n_nodes < coarse.fitted.interpolant.n_nodes / 3
    assert coarse.surrogate_error <= fine.surrogate_error < 2.5e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [("corner jump, 0.1%, expensive", 600), ("interior spike, 0.28%, expensive, max_unseen", 150)],
)
def test_a_check_that_the_limit_cuts_short_enters_the_bound(name, most):
    case = next(make for key, make in hard.EXPENSIVE.items() if key.startswith(name))()
    with pytest.warns(oed.EstimateWarning, match="raise max_evaluations"):
        result = oed.eig(case.problem, case.design, max_evaluations=most, **case.options)
    assert abs(result.value - case.value) <= result.error
