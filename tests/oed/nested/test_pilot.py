"""The pilot against closed forms, its plans against their runs, and truncation."""

import math

import numpy as np
import pytest
from scipy import special, stats

import oed
from oed.information.truncation import choose_cut, paper_cut

SIZES = ((256, 256, 4), (64, 32, 256))
LINEAR = oed.Problem(lambda theta, _: theta, [stats.norm()], oed.GaussianNoise(sd=1.0))


def total(y, x):
    return (y + x)[..., 0]


def square_of_sum(sizes=SIZES, **options):
    return oed.nested_pilot(np.square, total, 1, 1, sizes=sizes, **options)


@pytest.mark.slow
@pytest.mark.parametrize("outer", ["qmc", "mc"])
@pytest.mark.parametrize("inner", ["qmc", "mc"])
def test_rates_and_constants_match_their_closed_forms(outer, inner):
    """With z = y + 1/2, the mean of x has the variance 1 / (12 M), or 1 / (12 M^3) if stratified.

    That is the bias, and E[f'(z)^2] = 13/3 times it is the inner variance. The outer variance
    is Var f(z) / N = 61 / (180 N), or E[f'(z)^2] / (12 N^3) if stratified.
    """
    pilot = square_of_sum(((256, 256, 256), SIZES[1]), outer=outer, inner=inner)
    excess = {"qmc": 2, "mc": 0}
    expected = {
        "beta": excess[outer],
        "delta": excess[inner],
        "c1": {"qmc": 13 / 36, "mc": 61 / 180}[outer],
        "c2": 13 / 36,
        "c3": 1 / 12,
    }
    for key, value in expected.items():
        fitted, error = getattr(pilot, key), pilot.uncertainty[key]
        distance = math.log(fitted / value) if key.startswith("c") else fitted - value
        assert abs(distance) <= 4 * error < (1 if key.startswith("c") else 0.25), key


@pytest.mark.slow
def test_the_uncertainty_of_a_rate_is_its_spread_over_seeds():
    pilots = [square_of_sum(((32, 64, 4), (16, 4, 64)), seed=seed) for seed in range(12)]
    for key in ("beta", "delta"):
        spread = np.std([getattr(pilot, key) for pilot in pilots], ddof=1)
        assert 0.5 < spread / np.mean([pilot.uncertainty[key] for pilot in pilots]) < 2


@pytest.mark.slow
def test_the_plan_for_one_randomization_meets_its_tolerance_and_chebyshev_costs_more():
    plan = square_of_sum(tol=1e-4, replicates=1).plan
    sizes = {"n_outer": plan.n_outer, "n_inner": plan.n_inner, "replicates": 100}
    runs = oed.nested_integral(np.square, total, 1, 1, **sizes)
    errors = np.array(runs.samples) - 13 / 12
    assert (abs(errors) > 1e-4).sum() <= 10  # At a rate of 5%, more happens once in 87 times.
    assert 1.96 * errors.std() == pytest.approx(plan.kappa * 1e-4, rel=0.35)
    assert square_of_sum(tol=1e-4, replicates=1, chebyshev=True).plan.work > plan.work


@pytest.mark.slow
def test_a_larger_pilot_does_not_force_a_larger_plan():
    pilot = square_of_sum(((32, 2**14, 4), (16, 8, 2**14)))
    assert pilot.plan.work == square_of_sum().plan.work


@pytest.mark.parametrize("g", [lambda y, x: y[..., 0], lambda y, x: x[..., 0]])
def test_a_loop_without_variance_gets_a_plan_all_the_same(g):
    plan = oed.nested_pilot(np.square, g, 1, 1, sizes=((8, 64, 4), (16, 4, 64)), tol=1e-3).plan
    assert plan.n_outer * plan.n_inner <= 2**16


@pytest.mark.slow
def test_the_monte_carlo_constants_of_an_eig_match_their_closed_forms():
    """For a weak signal s, the likelihood ratio has the relative variance s^2: twice the bias.

    The integrand is y^2 / (2 (1 + s^2)) and a constant, so its variance is 1/2.
    """
    problem = oed.Problem(lambda theta, _: 0.2 * theta, [stats.norm()], oed.GaussianNoise(sd=1.0))
    pilot = oed.pilot(problem, method="dlmc", sizes=((256, 64, 64), (4096, 4, 64)))
    assert (pilot.beta, pilot.delta) == (0, 0)
    assert (pilot.c1, pilot.c2, pilot.c3) == pytest.approx((0.5, 0.04, 0.02), rel=0.25)


def discretized():
    model = oed.Discretized(lambda theta, _, h: (1 + h**2) * theta, coarsest=0.5, finest=2**-8)
    return oed.Problem(model, [stats.norm()], oed.GaussianNoise(sd=1.0))


@pytest.mark.slow
def test_a_run_follows_its_plan_and_meets_the_tolerance():
    plan = oed.pilot(discretized(), tol=1e-2).plan
    result = oed.eig(discretized(), method="rdlqmc", tol=1e-2)
    assert f"the pilot planned N = {plan.n_outer} and M = {plan.n_inner}" in result.notes
    assert result.h == plan.h
    assert result.n_outer * result.n_inner <= 4 * plan.n_outer * plan.n_inner
    assert abs(result.value - math.log(2) / 2) <= result.error <= 1e-2


@pytest.mark.slow
def test_the_plan_for_one_randomization_leaves_room_for_the_discretization_error():
    plan = oed.pilot(discretized(), tol=1e-2, replicates=1, sizes=SIZES).plan
    error = math.log((1 + (1 + plan.h**2) ** 2) / 2) / 2
    assert plan.replicates == 1
    assert 1e-2 / 50 < error < (1 - plan.kappa) * 1e-2


@pytest.mark.slow
def test_the_pilot_of_another_problem_costs_work_but_no_bound():
    weak = oed.Discretized(lambda theta, _, h: 0.1 * theta * (1 + h**2), coarsest=0.5)
    pilot = oed.pilot(oed.Problem(weak, [stats.norm()], oed.GaussianNoise(sd=1.0)), sizes=SIZES)
    result = oed.eig(discretized(), method="rdlqmc", pilot=pilot)
    assert result.h < pilot.plan.h
    assert abs(result.value - math.log(2) / 2) <= result.error <= 1e-2
    with pytest.raises(oed.InputError, match="for the same method"):
        oed.eig(discretized(), pilot=pilot)


def test_an_inner_pilot_at_one_outer_point_says_that_it_is_not_to_be_trusted():
    assert "can miss" in oed.pilot(LINEAR, sizes=((8, 64, 1), (1, 8, 64))).notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": (8, 64, 4)}, r"sizes must be \(\(S, N, M\)"),
        ({"sizes": ((1, 64, 4), (4, 4, 64))}, "S must be at least 2"),
        ({"sizes": ((8, 100, 4), (4, 4, 64))}, "N must be a power of two, got 100"),
        ({"gamma": -1}, "gamma must be positive"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(oed.InputError, match=message):
        oed.pilot(LINEAR, **options)


def truncated_eig(gain, cut):
    """Return H(gain * theta + noise) - H(normal noise), both cut, by the midpoint rule."""
    x = cut * (np.arange(-400, 400) + 0.5) / 400
    mass = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    y = np.linspace(-1, 1, 801) * (gain + 1) * cut
    log_evidence = special.logsumexp(-((y[:, None] - gain * x) ** 2) / 2, b=mass, axis=1)
    at_data = np.interp(gain * x[:, None] + x, y, log_evidence)
    return -(mass @ x**2) / 2 - mass @ at_data @ mass


@pytest.mark.parametrize("tol", [0.1, 1e-2, 1e-3])
@pytest.mark.parametrize("gain", [0.5, 2.0])
def test_the_error_of_truncation_is_inside_its_share_of_the_budget(tol, gain):
    problem = oed.Problem(lambda theta, _: gain * theta, [stats.norm()], oed.GaussianNoise(sd=1.0))
    result, exact = oed.eig(problem, tol=tol, truncate=True), math.log1p(gain**2) / 2
    shift = abs(truncated_eig(gain, choose_cut(tol, 1, 1)) - exact)
    assert shift <= result.budget["truncation"] <= 0.55 * tol
    assert abs(result.value - exact) <= result.error <= tol


def test_the_cut_is_the_papers_unless_its_error_would_take_half_of_the_tolerance():
    assert choose_cut(1e-3, 2, 2) == pytest.approx(math.sqrt(3 * math.log(1000)))
    assert choose_cut(1e-3, 50, 50) > paper_cut(1e-3)
