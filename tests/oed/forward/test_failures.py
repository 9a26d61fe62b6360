"""failures="exclude", against the same model under a prior that leaves the failures out."""

import zlib

import numpy as np
import pytest
from scipy import stats

import oed
from tests.problems import reference

NOISE = oed.GaussianNoise(sd=0.05)
WORKING = reference.scalar(lambda t: t, stats.uniform(0, 0.8), 0.05).value


def fragile(theta, design, h=0.0):
    if np.any(theta[..., 0] > 0.8):
        raise RuntimeError("diverged")
    return (design or 1) * theta * (1 + h**2)


def exclude(problem, **options):
    return oed.eig(problem, failures="exclude", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        oed.Problem(lambda t, d: np.where(t > 0.8, np.inf, t), [stats.uniform()], NOISE),
        oed.Problem(fragile, [stats.uniform()], NOISE, vectorized=False),
        oed.Problem(oed.Discretized(fragile, order=2, gamma=2), [stats.uniform()], NOISE),
    ],
)
def test_the_prior_is_conditioned_on_success(problem):
    with pytest.raises(oed.ModelError):
        oed.eig(problem)
    result = exclude(problem)
    assert abs(result.value - WORKING) <= result.error <= 1e-2
    assert result.excluded == pytest.approx(0.2, abs=2e-3)
    assert "where theta[0] > 0.8" in result.notes[0] and "works" in result.target
    assert oed.Estimate.from_dict(result.to_dict()) == result


@pytest.mark.slow
@pytest.mark.parametrize("interest", [0, 1])
def test_failures_may_depend_on_the_interest_or_on_the_nuisance(interest):
    def model(theta, design):
        return fragile(theta, design) @ [[1, 0.5], [0.3, 1]]

    noise, options = oed.GaussianNoise(sd=0.2), {"interest": [interest]}
    problem = oed.Problem(model, [stats.uniform(), stats.norm()], noise, vectorized=False)
    result = exclude(problem, tol=2e-2, **options)
    expected = oed.eig(oed.Problem(model, [stats.uniform(0, 0.8), stats.norm()], noise), **options)
    assert result.converged and abs(result.value - expected.value) <= result.error + expected.error


@pytest.mark.slow
def test_noise_may_follow_the_outputs():
    noise = oed.GaussianNoise(sd=lambda y: 0.05 + 0.1 * y)
    result = exclude(oed.Problem(fragile, [stats.uniform()], noise, vectorized=False))
    expected = oed.eig(oed.Problem(fragile, [stats.uniform(0, 0.8)], noise), tol=2e-3)
    assert result.converged and abs(result.value - expected.value) <= result.error + expected.error


def test_isolated_failures_cost_a_solve_each_and_exclude_nothing():
    solves = []

    def model(theta, design):
        solves.append(theta)
        return theta if zlib.crc32(theta.tobytes()) % 10 else np.nan

    result = exclude(oed.Problem(model, [stats.uniform(0, 0.8)], NOISE, vectorized=False))
    assert abs(result.value - WORKING) <= result.error <= 1e-2
    assert result.excluded == 0 and result.evaluations == len(solves) < 200
    assert any("isolated points" in note for note in result.notes)


@pytest.mark.slow
def test_a_search_gains_nothing_from_a_design_that_fails_more():
    def model(theta, design):  # Failing on half of the prior would itself be worth 0.69 nats.
        return np.where(theta > 1 - design[0] / 2, np.nan, theta)

    problem = oed.Problem(model, [stats.uniform()], oed.GaussianNoise(sd=0.3))
    best = oed.optimize(problem, [(0.1, 1.0)], failures="exclude", tol=2e-2)
    assert best.design[0] < 0.2


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda t, d: 1 / 0, "ZeroDivisionError"),
        (lambda t, d: np.array([t[:, 0], t[:, 0]]), "one row per theta"),
    ],
)
def test_a_model_that_never_works_is_still_refused(model, words):
    with pytest.raises(oed.ModelError, match=words):
        exclude(oed.Problem(model, [stats.uniform()], NOISE))


def test_a_solver_that_is_gone_is_no_failure():
    def model(theta, design):
        if theta[0] > 0.8:
            raise oed.SolverUnavailable("no licence")
        return theta

    with pytest.raises(oed.SolverUnavailable):
        exclude(oed.Problem(model, [stats.uniform()], NOISE, vectorized=False))


def test_what_cannot_condition_says_so():
    problem = oed.Problem(fragile, [stats.uniform()], NOISE)
    counts = oed.Problem(fragile, problem.prior, oed.Noise(lambda y, theta: stats.poisson(y)))
    for call in (
        lambda **options: oed.shrinkage(problem, **options),
        lambda **options: oed.pilot(problem, **options),
        lambda **options: oed.infer(problem, None, [0.5], **options),
        lambda **options: oed.eig(counts, **options),
    ):
        with pytest.raises(oed.InputError, match="does not work with"):
            call(failures="exclude")
