"""Expected posterior deviations, derived quantities, and what explains them."""

import numpy as np
import pytest
from scipy import linalg, stats

import oed
from oed.internal import explain, find_confounders
from tests.problems import precision
from tests.problems.precision import AFTER, LOGNORMAL, MATRIX, NOISE, SIGMA


@pytest.mark.slow
@pytest.mark.parametrize("name", precision.DEVIATIONS)
def test_the_bound_on_a_deviation_holds_and_meets_the_tolerance(name):
    problem, truth = precision.DEVIATIONS[name]()
    _, after, errors = np.transpose(oed.shrinkage(problem, tol=1e-2))
    assert np.all(abs(after - truth) <= errors) and np.all(errors <= 0.015 * truth)


@pytest.mark.slow
def test_a_fixed_coarse_level_shows_the_error_that_refinement_removes():
    problem, truth = precision.discretized()
    first = oed.shrinkage(problem, h=0.25)[0]
    assert abs(first.posterior_sd - truth[0]) > 5 * first.error


@pytest.mark.slow
@pytest.mark.parametrize(("sd", "loosest"), [(0.01, 0.015), (0.1, 0.015), (10.0, 0.5)])
def test_the_bound_counts_an_error_in_a_predictions_scale_which_the_eig_hardly_shows(sd, loosest):
    family = oed.Discretized(lambda theta, _, h: theta[:, :1] * (1 + 10 * h**2), order=2)
    problem, truth = precision.linear()
    (found,) = oed.shrinkage(problem, prediction=oed.Prediction(family, sd=sd), tol=1e-2)
    assert abs(found.posterior_sd - truth[0]) <= found.error < loosest * truth[0]


@pytest.mark.slow
def test_the_levels_of_a_model_without_a_surrogate_are_judged_by_the_deviations_too():
    def model(theta, _, h):
        return theta * np.exp(np.array([8, -8]) * h**2)

    family = oed.Discretized(model, gamma=2, halves_error=True)
    problem = oed.Problem(family, [stats.norm()] * 2, oed.GaussianNoise(sd=0.3))
    for found in oed.shrinkage(problem, tol=3e-2, surrogate=False):
        assert abs(found.posterior_sd - 0.3 / np.hypot(1, 0.3)) <= found.error < 0.015


@pytest.mark.slow
@pytest.mark.parametrize("name", precision.INFORMATIONS)
def test_the_information_about_a_derived_quantity(name):
    problem, interest, truth = precision.INFORMATIONS[name]()
    found = oed.eig(problem, interest=interest, tol=2e-2)
    assert found.converged and abs(found.value - truth) <= found.error


@pytest.mark.parametrize(
    ("derived", "interest", "message"),
    [
        (LOGNORMAL.derived, "folded", "folded must rise or fall steadily"),
        ({"x": lambda t: (t[:, 0] - 1) * (t[:, 1] - 1)}, "x", "x must rise or fall"),
        ({"x": lambda t: (t[:, 0] - 0.9) ** 2}, "x", "x must rise or fall"),
        ({"x": lambda t: 0 * t[:, 0]}, "x", "the same all over"),
        ({"x": lambda t: t[:, 0]}, "y", r"names 'y'.*\['x'\]"),
        ({"x": lambda t: t}, "x", "one number for each row"),
        ([abs], "x", "derived must be like"),
    ],
)
def test_a_derived_interest_that_cannot_serve_is_refused(derived, interest, message):
    with pytest.raises((oed.InputError, oed.ModelError), match=message):
        problem = oed.Problem(LOGNORMAL.model, LOGNORMAL.prior, NOISE, derived=derived)
        oed.eig(problem, interest=[interest])


def test_the_posterior_of_a_derived_quantity():
    data, row = np.array([1.0, -2.0, 0.5, 0.0]), SIGMA * np.array([1, -1, 0])
    truth = stats.lognorm(
        np.sqrt(row @ AFTER @ row), scale=np.exp(row @ AFTER @ MATRIX.T @ data / 0.25)
    )
    posterior = oed.infer(LOGNORMAL, None, data)
    ratio = posterior.derived["ratio"]
    assert abs(ratio.mean - truth.mean()) <= ratio.mean_error < 0.02 * ratio.sd
    assert abs(ratio.sd - truth.std()) <= ratio.sd_error < 0.02 * ratio.sd
    assert ratio.interval == pytest.approx(truth.interval(0.95), rel=5e-3)
    assert ratio.samples == pytest.approx(posterior.samples[:, 0] / posterior.samples[:, 1])


@pytest.mark.slow
def test_the_directions_are_the_generalized_eigenvectors():
    sd, correlation = np.array([1.0, 20.0, 0.1]), 0.6 * np.eye(3) + 0.4
    before, slopes = correlation * sd * sd[:, None], MATRIX[:2] / sd
    after = np.linalg.inv(np.linalg.inv(before) + slopes.T @ slopes / 0.25)
    problem = oed.Problem(lambda t, _: t @ slopes.T, stats.multivariate_normal(sd, before), NOISE)
    found, (shares, vectors) = explain(problem, None, [0, 1, 2]), linalg.eigh(after, before)
    assert not any(found.is_log)
    for one, share, vector in zip(found.directions, shares, vectors.T * sd, strict=True):
        assert abs(one.ratio - np.sqrt(share)) <= one.error < 0.02 * one.ratio
        assert abs(one.weights @ vector) / np.linalg.norm(vector) > 0.999


@pytest.mark.slow
def test_lognormal_parameters_combine_by_their_logarithms():
    found = explain(LOGNORMAL, None, [0, 1, 2])
    ratios = [one.ratio for one in found.directions]
    assert all(found.is_log) and ratios == pytest.approx(np.sqrt(np.linalg.eigvalsh(AFTER)), 0.01)


@pytest.mark.slow
def test_the_parameter_in_the_way_and_what_knowing_it_would_give():
    slopes = np.array([[5.0, 0.2, 4.0], [0.0, 5.0, 0.0]])
    problem = oed.Problem(lambda t, _: t @ slopes.T, [stats.norm()] * 3, NOISE)
    worst, known = find_confounders(problem, None, 0, [1, 2])
    truth = np.linalg.inv(np.eye(2) + slopes[:, :2].T @ slopes[:, :2] / 0.25)[0, 0] ** 0.5
    assert worst == [2] and abs(known.posterior_sd - truth) <= known.error
