"""Gaussian processes in a prior, their truncation, and the estimators that they need."""

import numpy as np
import pytest
from scipy import stats

import oed
from oed.internal import Truncated
from oed.problem.process import ProcessBlock
from tests.problems.coverage import processes
from tests.problems.coverage.processes import CASES, POINTS, READ, SUMS, gain, matern


def covariance(process):
    chart = ProcessBlock.of(process).chart([])
    factor = chart.transform(np.eye(len(chart.gaussian))) - chart.transform(
        np.zeros(len(chart.gaussian))
    )
    return factor.T @ factor


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_the_covariance_is_materns(smoothness):
    process = oed.Process(POINTS, mean=3.0, sd=2.0, length=0.3, smoothness=smoothness)
    assert covariance(process) == pytest.approx(4 * matern(POINTS, 0.3, smoothness), abs=1e-9)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_truncated_process_lacks_what_it_says_and_less_at_the_spectrums_rate(dim):
    axes, keys = [np.linspace(0, 1, 9)] * dim, {"mean": 0.0, "sd": 2.0, "length": 0.5}
    coarse, fine = (Truncated("q", axes, resolution, **keys) for resolution in (0.04, 0.02))
    lacking = covariance(oed.Process(fine.points, **keys)) - covariance(fine)
    assert np.diag(lacking) == pytest.approx(fine.left_out**2, rel=1e-5)
    assert np.linalg.eigvalsh(lacking)[0] > 0
    assert (coarse.left_out / fine.left_out) ** 2 == pytest.approx(2**3, rel=0.01)


@pytest.mark.parametrize("resolution", [1 / 64, 1 / 128])
def test_the_bound_holds_what_the_short_waves_would_add(resolution):
    points = np.linspace(0, 1, 201)
    process = Truncated("q", [points], resolution, mean=0.0, sd=1.0, length=0.3)
    problem = oed.Problem(lambda theta, _: theta[:, ::20], process, oed.GaussianNoise(sd=0.05))
    truth = gain(np.eye(201)[::20], matern(points, 0.3), 0.05)
    found = oed.eig(problem, tol=0.1)
    assert 0 < truth - found.value < found.budget["truncation"] < 8 * (truth - found.value)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*list(CASES)[6:]])
def test_the_bounds_hold(name):
    outcomes = CASES[name](0)
    assert all(one.converged for one in outcomes)
    assert np.mean([one.is_covered for one in outcomes]) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("interest", [None, list(range(25))])
def test_a_second_experiment_gains_what_the_chain_rule_says(interest):
    prior, first = matern(POINTS, 0.3), oed.infer(processes.integrals(), None, READ)
    known = prior - prior @ SUMS @ np.linalg.solve(
        SUMS.T @ prior @ SUMS + 1e-4 * np.eye(10), SUMS.T @ prior
    )
    truth = gain(SUMS.T, known, 0.01)
    if interest:
        rest = known[25:, 25:] - known[25:, :25] @ np.linalg.solve(known[:25, :25], known[:25, 25:])
        truth -= gain(SUMS.T[:, 25:], rest, 0.01)
    found = oed.eig(first.problem, interest=interest)
    assert found.converged and abs(found.value - truth) <= found.error


@pytest.mark.slow
def test_the_expected_band_is_that_of_the_posterior():
    truth = processes.gaussian(SUMS, 0.01, READ, matern(POINTS, 0.3))().sd
    _, after, errors = np.transpose(oed.shrinkage(processes.integrals()))
    assert np.mean(abs(after - truth) <= errors) > 0.95 and errors.max() < 0.1 * truth.max()


@pytest.mark.slow
def test_a_model_that_folds_the_process_over_gets_no_tight_bound():
    values = oed.Process(np.arange(48), mean=0.0, sd=1.0, length=0.01)
    problem = oed.Problem(lambda theta, _: theta**2, values, oed.GaussianNoise(sd=0.05))
    with pytest.warns(oed.EstimateWarning):
        found = oed.eig(problem, tol=1.0, max_work=3e8)
    assert "informed" not in found.scheme and found.error > 48 * np.log(2)
    with pytest.warns(oed.EstimateWarning, match="new modes"):
        assert np.isinf(oed.infer(problem, None, processes.VALUES).mean_error).all()


@pytest.mark.slow
def test_a_curved_process_informs_a_prediction():
    """Two readings each tell of one value, and together with it as one finer reading does."""

    def information(sd):
        return processes.entropy(processes.GAINS, sd) - stats.norm(0, sd).entropy()

    truth = 2 * (information(0.05) + information(0.1) - information((400 + 100) ** -0.5))
    prediction = oed.Prediction(lambda theta: theta[:, :2], sd=0.1)
    found = oed.eig(processes.curved(), tol=0.3, prediction=prediction)
    assert found.converged and abs(found.value - truth) <= found.error


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mean": 1.0, "sigma": 0.1}, "mean and sd, or else median and sigma"),
        ({"median": -1.0, "sigma": 0.1}, "median"),
        ({"mean": 1.0, "sd": 1.0, "smoothness": 99}, "at most 30"),
        ({"mean": 1.0, "sd": 1.0, "points": [[[0.0]]]}, "got shape"),
    ],
)
def test_bad_arguments_are_refused(keys, message):
    with pytest.raises(oed.InputError, match=message):
        oed.Process(**{"points": POINTS, "length": 1.0} | keys)


@pytest.mark.slow
def test_an_uncertain_noise_beside_a_process_is_integrated_too():
    """With one reading, the data are a mixture of normal distributions about one mean."""
    load = oed.Process(POINTS, mean=0.0, sd=1.0, length=0.3)
    noise = oed.Noise(lambda outputs, theta: stats.norm(outputs, theta[:, -1:]))
    problem = oed.Problem(
        lambda theta, _: theta[:, :-1].mean(axis=1), [load, stats.lognorm(0.3, scale=0.5)], noise
    )
    sds = np.hypot(0.5 * processes.GAINS, processes.SPREAD)
    truth = processes.entropy(0.0, sds) - stats.norm(0, 0.5).entropy()
    found = oed.eig(problem)
    assert (
        found.scheme.startswith("Gaussian given")
        and abs(found.value - truth) <= found.error <= 0.01
    )
