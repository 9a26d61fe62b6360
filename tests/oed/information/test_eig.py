"""The EIG against known values, and whether its bound holds."""

import json
import math
import tracemalloc

import numpy as np
import pytest
from scipy import special, stats

import oed
from tests.problems import reference
from tests.problems.reference import HARDER, REFERENCE

CASES = REFERENCE | HARDER
STARVED = "eight modes, kinked, low work limit"


def run(case, **options):
    return oed.eig(case.problem, case.design, **case.options | options)


def assert_meets(result, value, tol, uncertainty=0.0):
    assert result.converged and result.error <= tol
    assert abs(result.value - value) <= tol + uncertainty
    assert result.error == pytest.approx(sum(result.budget.values()))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != STARVED])
def test_known_values_are_met_with_default_settings(name):
    case = CASES[name]()
    assert_meets(run(case, tol=5e-3), case.value, 5e-3, case.uncertainty)


@pytest.mark.slow
def test_the_quadrature_behind_the_harder_cases_matches_independent_values():
    assert CASES["two modes"]().value == pytest.approx(5.97744, abs=2e-5)
    gaussian = reference.scalar(lambda t: t, stats.norm(), 0.1)
    assert gaussian.value == pytest.approx(math.log(101) / 2, abs=2e-5)


@pytest.mark.slow
def test_bounds_cover_and_are_tight():
    names = [
        "linear",
        "Huan-Marzouk, d = 1",
        "Feng-Marzouk",
        "heavy tails",
        "discontinuous",
        "ring",
    ]
    covered = 0
    for case in (CASES[name]() for name in names):
        results = [run(case, tol=1e-2, seed=seed) for seed in range(30)]
        misses = np.array([abs(result.value - case.value) for result in results])
        bounds = np.array([result.error for result in results])
        covered += np.sum(misses <= bounds)
        assert np.median(bounds) < 6 * np.sqrt(np.mean(misses**2))  # 5, plus the noise of 30 runs.
    assert covered >= stats.binom.ppf(0.01, 30 * len(names), 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lognormal", "lognormal, weak signal", "near a pole"])
def test_bounds_cover_when_the_information_lies_in_a_long_tail(name):
    case = CASES[name]()
    results = [run(case, tol=5e-3, seed=seed) for seed in range(100)]
    covered = sum(abs(result.value - case.value) <= result.error for result in results)
    assert covered >= stats.binom.ppf(0.01, 100, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rdlqmc", "dlmc"])
def test_the_papers_estimators_meet_a_tolerance(method):
    case = reference.linear(np.eye(2) / 2, 0.5)
    assert_meets(run(case, tol=2e-2, method=method), case.value, 2e-2)


def test_auto_reports_the_scheme_that_it_chose():
    assert "lattice" in run(reference.linear(np.eye(2), 2.0)).scheme
    assert "shared" in run(reference.linear(np.eye(4), 2.0)).scheme
    assert "Laplace" in run(reference.linear(np.eye(2), 1e-3)).scheme


@pytest.mark.slow
def test_correlated_prior_correlated_noise_and_repeats():
    matrix = np.array([[1.0, 2, 0], [0, 1, -1], [3, 0, 1], [1, 1, 1]])
    prior = np.array([[2, 0.8, 0.1], [0.8, 1, -0.3], [0.1, -0.3, 0.5]])
    noise = 0.3 * (np.eye(4) + 0.5)
    problem = oed.Problem(
        lambda theta, _: theta @ matrix.T,
        stats.multivariate_normal([1, -2, 0], prior),
        oed.GaussianNoise(cov=noise),
        repeats=3,
    )
    posterior = np.linalg.inv(np.linalg.inv(prior) + 3 * matrix.T @ np.linalg.solve(noise, matrix))
    everything = math.log(np.linalg.det(prior) / np.linalg.det(posterior)) / 2
    assert_meets(oed.eig(problem, tol=5e-3), everything, 5e-3)
    second = math.log(prior[1, 1] / posterior[1, 1]) / 2
    assert_meets(oed.eig(problem, tol=5e-3, interest=[1]), second, 5e-3)

    for row, before, after in zip(
        oed.shrinkage(problem), np.diag(prior), np.diag(posterior), strict=True
    ):
        assert row.prior_sd == pytest.approx(math.sqrt(before), rel=1e-3)
        assert abs(row.posterior_sd - math.sqrt(after)) <= row.error < 0.05 * row.posterior_sd


@pytest.mark.slow
def test_the_parameter_of_interest_need_not_be_listed_first():
    matrix = np.ones((4, 4)) + np.diag([3.0, 0, 0, 0])
    first = run(reference.linear(matrix, 0.4, [0]))
    third = run(reference.linear(matrix[:, [1, 2, 0, 3]], 0.4, [2]))
    assert third.value == pytest.approx(first.value, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        stats.gamma(2),
        stats.beta(0.7, 2),
        stats.truncnorm(-1, 1),
        stats.loguniform(0.1, 3),
        stats.triang(0.3),
    ],
    ids=lambda prior: prior.dist.name,
)
def test_any_continuous_marginal(prior):
    case = reference.scalar(lambda t: t, prior, 0.05)
    assert_meets(run(case, tol=5e-3), case.value, 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "rdlqmc"])
def test_repeats_inform_through_a_deviation_that_depends_on_the_signal(method):
    """Two repeats of y ~ N(theta, theta^2 / 4), against quadrature over both data."""
    theta = 1 + (np.arange(100) + 0.5) / 100
    y, step = np.linspace(-5, 9, 700, retstep=True)
    single = stats.norm.pdf(y[:, None], theta, theta / 2)
    entropy = special.entr(single @ single.T / len(theta)).sum() * step**2
    expected = entropy - 2 * stats.norm(scale=theta / 2).entropy().mean()
    noise = oed.GaussianNoise(sd=lambda outputs: outputs / 2)
    problem = oed.Problem(lambda t, _: t, [stats.uniform(1, 1)], noise, repeats=2)
    assert_meets(oed.eig(problem, tol=5e-3, method=method), expected, 5e-3)


@pytest.mark.slow
def test_a_hopeless_run_says_so_and_its_bound_holds():
    case = CASES[STARVED]()
    with pytest.warns(oed.EstimateWarning, match="max_work"):
        result = run(case, tol=5e-3)
    assert not result.converged and result.work <= 1.5 * case.options["max_work"]
    assert abs(result.value - case.value) <= result.error


@pytest.mark.parametrize("method", ["rdlqmc", "dlmc"])
def test_underflowing_likelihoods_never_give_a_confident_wrong_number(method):
    case = CASES["noise 1e-6"]()
    with pytest.warns(oed.EstimateWarning, match="miss the posterior"):
        result = run(case, method=method, n_outer=32, n_inner=64)
    assert not result.converged and abs(result.value - case.value) <= result.error


@pytest.mark.slow
def test_memory_does_not_grow_with_the_product_of_the_sizes():
    case = reference.linear(np.eye(2), 1.0)
    run(case)
    tracemalloc.start()
    run(case, n_outer=2**13, n_inner=2**13, replicates=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**13 * 2**13 * 8 / 20


def test_an_estimate_survives_strict_json():
    with pytest.warns(oed.EstimateWarning):
        result = run(CASES["linear"](), replicates=1)
    assert (
        oed.Estimate.from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False))) == result
    )


@pytest.mark.slow
def test_replicates_that_agree_by_chance_do_not_claim_to_be_exact():
    """Nearly every Sobol' set has exactly a quarter of its points below this threshold."""
    problem = oed.Problem(lambda t, _: t > 0.2501, [stats.uniform()], oed.GaussianNoise(sd=1e-3))
    for seed in range(5):
        result = oed.eig(problem, seed=seed)
        assert abs(result.value - special.entr([0.2501, 0.7499]).sum()) <= result.error
