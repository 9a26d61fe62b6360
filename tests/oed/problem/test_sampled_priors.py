"""Priors that are given as draws, or as a map from uniform numbers."""

import math

import numpy as np
import pytest
from scipy import signal, special, stats

import oed
from oed.problem.samples import Samples
from oed.problem.samples.mixture import GaussianMixture
from oed.problem.transformed import Transformed
from tests.problems import reference

FACTOR = np.array([[1.0, 0], [0.8, 0.6]])
NORMAL = np.random.default_rng(0).normal(size=(40_000, 2))


def eig(prior, sd, seen=None, **options):
    def model(theta, design):
        if seen is not None:
            seen.append(theta)
        return theta

    return oed.eig(oed.Problem(model, prior, oed.GaussianNoise(sd=sd)), tol=2e-2, **options)


def assert_met(result, value):
    assert abs(result.value - value) <= result.error <= 2e-2


@pytest.mark.slow
@pytest.mark.parametrize("interest", [None, [1]])
def test_draws_of_a_correlated_normal_give_its_closed_form(interest):
    # Reversing the parameters keeps their distribution, so the closed form's first is our second.
    value = reference.linear(FACTOR, 0.1, interest and [0]).value
    assert_met(eig(Samples(NORMAL @ FACTOR.T), 0.1, interest=interest), value)


@pytest.mark.slow
def test_the_information_does_not_end_at_the_log_of_the_number_of_draws():
    result = eig(Samples(NORMAL[:, 0]), 1e-7)
    assert_met(result, math.log(1e7))
    assert result.value > math.log(len(NORMAL)) + 5


@pytest.mark.slow
@pytest.mark.parametrize("distribution", [stats.uniform(2, 1), stats.halfnorm(), stats.beta(2, 5)])
def test_hard_edges_are_kept(distribution):
    seen = []
    result = eig(Samples(distribution.ppf(special.ndtr(NORMAL[:, 0]))), 0.01, seen)
    assert_met(result, reference.scalar(lambda t: t, distribution, 0.01).value)
    assert np.all(distribution.pdf(np.concatenate(seen)) > 0)


@pytest.mark.slow
def test_separate_modes_are_kept_apart():
    seen, second = [], NORMAL[:, 1] > special.ndtri(0.7)
    result = eig(Samples(special.ndtr(NORMAL[:, 0]) + 10 * second), 0.02, seen)
    one = reference.scalar(lambda t: t, stats.uniform(), 0.02).value
    assert_met(result, one + stats.entropy([0.3, 0.7]))
    assert not np.any(abs(np.concatenate(seen) - 5.5) < 4.5)


@pytest.mark.slow
def test_weights_count():
    weights = np.exp(-(NORMAL[:, 0] ** 2) / 2)  # These halve the variance.
    assert_met(eig(Samples(NORMAL[:, 0], weights), 0.1), math.log(51) / 2)


@pytest.mark.slow
def test_the_budget_counts_what_a_slow_chain_cannot_tell():
    chain = signal.lfilter([math.sqrt(1 - 0.98**2)], [1, -0.98], NORMAL[:, 0])
    samples = Samples(chain)
    assert samples.effective == pytest.approx(len(chain) * 0.02 / 1.98, rel=0.3)
    with pytest.warns(oed.EstimateWarning, match=r"worth \d{3} independent draws"):
        result = eig(samples, 0.1)
    assert abs(result.value - math.log(101) / 2) <= result.error < 0.15


def test_the_map_to_a_mixture_has_its_moments_and_its_inverse():
    covariances = np.array([FACTOR @ FACTOR.T, 0.01 * np.eye(2)])
    mixture = GaussianMixture(np.array([0.3, 0.7]), np.array([[0.0, 0], [9, -2]]), covariances)
    points = mixture.transport(NORMAL)
    np.testing.assert_allclose(mixture.transport(points, inverse=True), NORMAL, atol=1e-6)
    np.testing.assert_allclose(np.cov(points[points[:, 0] < 6].T), covariances[0], atol=0.04)
    assert np.mean(points[:, 0] < 6) == pytest.approx(0.3, abs=0.01)


def spoiled(row, value):
    return np.where(np.arange(500)[:, None] == row, value, NORMAL[:500])


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [
        (spoiled(7, np.nan), None, "nan in row 7"),
        (NORMAL[:30], None, "too few samples"),
        (NORMAL[:30].repeat(100, axis=0), None, "worth 30 distinct"),
        (NORMAL[:500], 8.5 - np.arange(500), "row 9 has -0.5"),
        (NORMAL[:500], np.zeros(500), "all zero"),
        (NORMAL[:500], np.ones(3), r"shape \(500,\)"),
        (NORMAL[:600].reshape(2, 300, 2), None, "several chains"),
        (NORMAL[:500] @ [[1, 0, 1], [0, 1, 1]], None, r"columns \[0, 1, 2\].*determine"),
        (NORMAL[:500].round() * [1, 0] + NORMAL[:500] * [0, 1], None, "column 0.*continuous"),
        ([["a"]], None, "real numbers"),
    ],
)
def test_impossible_samples_are_refused(points, weights, message):
    with pytest.raises(oed.InputError, match=message):
        Samples(points, weights)


@pytest.mark.parametrize("interest", [None, [0]])
def test_a_transformed_normal_gives_its_closed_form(interest):
    prior = Transformed(lambda u: special.ndtri(u[:, ::-1]) @ FACTOR.T, dimension=2)
    assert prior.n_gaussian == 2
    assert_met(eig(prior, 0.1, interest=interest), reference.linear(FACTOR, 0.1, interest).value)


def test_a_parameter_may_take_several_numbers_if_no_other_shares_them():
    triangle = Transformed(lambda u: np.column_stack([u[:, 0], u[:, 1] + u[:, 2]]), dimension=3)
    value = reference.scalar(lambda t: t, stats.triang(0.5, 0, 2), 0.1).value
    assert triangle.n_gaussian == 0
    assert_met(eig(triangle, 0.1, interest=[1]), value)


@pytest.mark.parametrize(
    "function", [lambda u: u @ FACTOR, lambda u: np.column_stack([abs(u[:, 0] - 0.5), u.sum(1)])]
)
def test_interest_that_tells_less_than_its_numbers_is_refused(function):
    with pytest.raises(oed.InputError, match="draw the parameters of interest first"):
        eig(Transformed(function, 2), 0.1, interest=[0])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u: u.T, r"\(3, d_theta\).*returned shape \(2, 3\)"),
        (lambda u: u[:, 5], "IndexError"),
        (lambda u: np.where(u > 0.95, np.inf, u), "inf.*for u = "),
    ],
)
def test_impossible_maps_are_refused(function, message):
    with pytest.raises(oed.InputError, match=message):
        Transformed(function, 2)


def ensemble(steps, walkers, rho):
    """Return independent AR(1) walkers, shape (steps, walkers, 1), and what they are worth."""
    noise = np.random.default_rng(walkers).normal(size=(steps, walkers, 1))
    noise[0] /= math.sqrt(1 - rho**2)
    lags = np.arange(1, steps)
    time = 1 + 2 * np.sum((1 - lags / steps) * rho**lags)
    return signal.lfilter([1], [1, -rho], noise, axis=0), steps * walkers / time


@pytest.mark.parametrize(
    ("steps", "walkers", "rho"),
    [(2000, 2, 0.9), (1000, 7, 0.95), (300, 32, 0.98), (8, 1000, 0.9), (30, 200, 0.9999)],
)
def test_walkers_are_found_in_an_ensemble_flattened_step_by_step(steps, walkers, rho):
    chain, worth = ensemble(steps, walkers, rho)
    assert worth / 2 < Samples(chain.reshape(-1, 1)).effective < 1.5 * worth


def test_an_ensemble_with_rows_left_out_is_not_taken_for_independent():
    chain, worth = ensemble(1000, 16, 0.95)
    points, is_kept = chain.reshape(-1, 1), np.random.default_rng(0).random(16_000) < 0.8
    assert Samples(points, is_kept).effective < 1.5 * worth
    assert Samples(points[is_kept]).effective < 2 * worth


def test_chain_and_draw_columns_put_shuffled_rows_in_order():
    chain, worth = ensemble(1000, 4, 0.9)
    columns = [*np.indices(chain.shape[:2]).reshape(2, -1), chain.ravel()]
    table = np.random.default_rng(0).permutation(np.rec.fromarrays(columns, names="draw,chain,a"))
    samples = Samples(table)
    assert samples.count == 1 and worth / 2 < samples.effective < 1.5 * worth
