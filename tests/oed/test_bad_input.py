"""Faulty models, noise, sample counts, tolerances and seeds."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import oed


def problem(model=lambda theta, design: theta, prior=None, sd=0.1, **more):
    return oed.Problem(model, prior or [stats.uniform()] * 2, oed.GaussianNoise(sd=sd), **more)


def raising(theta, design):
    if np.any(theta[..., 0] > 0.9):
        raise RuntimeError("diverged")
    return theta


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(
    ("model", "what"),
    [
        (lambda t, d: np.where(t[..., :1] > 0.9, np.nan, t), "nan"),
        (lambda t, d: np.where(t[..., :1] > 0.9, np.inf, t), "inf"),
        (raising, "diverged"),
    ],
)
def test_a_failing_model_names_the_theta_and_the_design(model, what, vectorized):
    with pytest.raises(oed.ModelError, match=f"{what}.*design = {{'load': 3}}") as caught:
        oed.eig(problem(model, vectorized=vectorized), {"load": 3})
    assert float(re.search(r"theta = \[([^,]+),", str(caught.value))[1]) > 0.9


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda t, d: t.T, r"\(8, d_y\).*returned \(2, 8\).*vectorized=False"),
        (
            lambda t, d: np.array([t[0] + t[1]]),
            r"\(8, d_y\).*returned \(1, 2\).*vectorized=False",
        ),
        (lambda t, d: [math.sin(t[0])], r"\(8, d_y\).*TypeError.*vectorized=False"),
        (lambda t, d: None, "real numbers"),
        (lambda t, d: t * 1j, "real numbers"),
        (lambda t, d: t * t[0], "two different answers.*vectorized=False"),
        (lambda t, d: np.ones((len(t), len(t))), "number of outputs"),
    ],
)
def test_a_wrong_shape_names_what_was_expected(model, message):
    with pytest.raises(oed.ModelError, match=message):
        oed.eig(problem(model))


def test_a_model_may_overwrite_its_argument():
    def careless(theta, design):
        theta *= 2
        return theta

    assert oed.eig(problem(careless)) == oed.eig(problem(lambda theta, design: 2 * theta))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: oed.GaussianNoise(sd=0), "positive"),
        (lambda: oed.GaussianNoise(sd=[0.1, math.nan]), "positive and finite"),
        (lambda: oed.GaussianNoise(sd="0.1"), "number"),
        (lambda: oed.GaussianNoise(), "exactly one"),
        (lambda: oed.GaussianNoise(cov=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: oed.GaussianNoise(cov=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: oed.GaussianNoise(cov=np.eye(2), correlation=0.5), "correlation.*with cov"),
        (lambda: oed.GaussianNoise(sd=abs, correlation=0.5), "correlation.*callable sd"),
        (lambda: oed.GaussianNoise(sd=1, correlation=1), "between -1 and 1, got 1"),
        (lambda: oed.GaussianNoise(sd=1, correlation=[0, math.nan]), "got nan"),
        (lambda: oed.GaussianNoise(sd=1, correlation=np.eye(2)), "goes in cov"),
        (lambda: oed.Discretized(abs, faster=abs), "faster must be"),
        (lambda: oed.eig(problem(sd=[1, 2, 3])), r"shape \(3,\).*2 outputs"),
        (lambda: oed.eig(problem(sd=lambda g: g - 0.5)), "must be positive"),
        (lambda: problem(prior=[3.0]), "scipy.stats distribution"),
        (lambda: problem(prior=[stats.zipf(1.5)]), "likely values"),
        (lambda: problem(prior=[stats.poisson(-1)]), "impossible parameters"),
        (lambda: problem(prior=[stats.norm(0, -1)]), "scale is positive"),
        (lambda: problem(prior=[stats.norm()] * 30_000), "limit of 21201"),
        (lambda: problem(repeats=0), "repeats"),
        (lambda: oed.compare(problem(), []), "empty"),
        (lambda: oed.optimize(problem(), [(1, 0)]), "low end first"),
        (lambda: oed.refine(problem()), "discretized"),
    ],
)
def test_impossible_problems_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "positive"),
        ({"tol": math.nan}, "finite"),
        ({"seed": -1}, "at least 0"),
        ({"seed": 1.5}, "whole number"),
        ({"n_outer": 2**40}, "limit of 1,073,741,824"),
        ({"n_inner": 2**30}, "do not fit in memory"),
        ({"n_outer": 2**30, "n_inner": 2**30, "method": "rdlqmc"}, "past the limit"),
        ({"method": "laplace"}, "rdlqmc"),
        ({"confidence": 95}, "0.95"),
        ({"interest": [2]}, "from 0 to 1"),
        ({"interest": []}, "one or more"),
        ({"h": 0.1}, "no resolution"),
        ({"n_inners": 4}, "did you mean 'n_inner'"),
    ],
)
def test_impossible_options_are_refused(options, message):
    with pytest.raises(oed.InputError, match=message):
        oed.eig(problem(), **options)


@pytest.mark.slow
def test_sample_counts_are_rounded_up_aloud():
    with pytest.warns(oed.EstimateWarning, match="1000 was rounded up to 1024"):
        result = oed.eig(problem(), n_outer=1000, n_inner=8)
    assert (result.n_outer, result.n_inner) == (1024, 8) and "rounded" in result.notes[0]


@pytest.mark.slow
def test_a_hopeless_tolerance_stops_at_the_work_limit_with_the_best_result():
    with pytest.warns(oed.EstimateWarning, match="max_work.*loosen tol"):
        result = oed.eig(problem(prior=[stats.norm()]), tol=1e-12, max_work=5e8)
    assert not result.converged and result.work <= 5e8
    assert abs(result.value - math.log(101) / 2) <= result.error < 1e-3


@pytest.mark.parametrize("options", [{"replicates": 1}, {"n_inner": 1}])
def test_no_error_bar_is_invented(options):
    with pytest.warns(oed.EstimateWarning, match="one .* gives no"):
        result = oed.eig(problem(), **options)
    assert math.isfinite(result.value) and result.error == math.inf and not result.converged


@pytest.mark.slow
def test_the_seed_decides_the_result_and_the_global_generator_is_untouched():
    before = repr(np.random.get_state())  # noqa: NPY002
    first, again, other = (oed.eig(problem(), seed=seed) for seed in (5, 5, 2**80))
    oed.optimize(problem(lambda theta, design: theta * design[0]), [(0, 1)])
    assert first == again and first.value != other.value
    assert repr(np.random.get_state()) == before  # noqa: NPY002
