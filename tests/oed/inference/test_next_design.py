"""The EIG under a posterior."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

import oed

NOISE = oed.GaussianNoise(0.05)


def powers(theta, design):
    return theta[:, :1] ** design[0] + design[1] * theta[:, 1:].sum(axis=1, keepdims=True)


def entropy(signals, weights):
    """That of the data, less the noise's, for weighted signals."""
    step, shifts = 0.01, np.arange(-35, 36)
    nearest = np.round((signals - signals.min()) / step).astype(int)[:, None] + shifts
    terms = weights[:, None] * stats.norm.pdf(
        nearest * step + signals.min(), signals[:, None], 0.05
    )
    density = np.bincount((nearest - shifts[0]).ravel(), terms.ravel()) / weights.sum()
    return special.entr(density).sum() * step - stats.norm(0, 0.05).entropy()


@pytest.fixture(scope="module")
def two_modes():
    grid = np.linspace(-1.3, 1.3, 4001)
    weights = special.softmax(stats.norm(0.3).logpdf(grid) + stats.norm.logpdf(1, grid**2, 0.05))
    problem = oed.Problem(powers, [stats.norm(0.3)], NOISE)
    return oed.infer(problem, (2, 0), [1.0]).problem, grid, weights


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"tol": 1e-3}, {"n_outer": 64, "n_inner": 256, "method": "rdlqmc"}]
)
def test_the_bound_holds_under_two_modes(two_modes, options):
    problem, grid, weights = two_modes
    result = oed.eig(problem, (3, 0), **options)
    assert result.converged
    assert abs(result.value - entropy(grid**3, weights)) <= result.error


@pytest.mark.slow
def test_the_next_design_tells_the_modes_apart(two_modes):
    problem, grid, weights = two_modes
    assert oed.compare(problem, [(2, 0), (1, 0)])[0].design == (1, 0)
    (spread,) = oed.shrinkage(problem, (2, 0))
    assert spread.prior_sd == pytest.approx(
        np.sqrt(np.cov(grid, aweights=weights, ddof=0)), rel=0.01
    )
    assert spread.posterior_sd == pytest.approx(spread.prior_sd, rel=0.03)


def test_a_prediction_is_a_goal_under_a_posterior(two_modes):
    problem, grid, weights = two_modes
    side = oed.Prediction(lambda theta: np.tanh(10 * theta), sd=0.1)
    result = oed.eig(problem, (1, 0), prediction=side, tol=2e-2)
    assert abs(result.value - stats.bernoulli(weights[grid > 0].sum()).entropy()) <= result.error


@pytest.mark.slow
@pytest.mark.parametrize("interest", [None, [1]])
def test_the_bound_holds_at_the_edge_of_a_prior(interest):
    problem = oed.Problem(powers, [stats.uniform()] * 2, NOISE)
    posterior = oed.infer(problem, (1, 1), [1.85])
    first, second = np.meshgrid(*[0.5 + (np.arange(200) + 0.5) / 400] * 2)
    weights, signals = stats.norm.pdf(1.85, first + second, 0.05), first - 2 * second
    exact = entropy(signals.ravel(), weights.ravel())
    if interest:
        exact -= np.average(list(map(entropy, signals, weights)), weights=weights.sum(axis=1))
    result = oed.eig(posterior.problem, (1, -2), interest=interest, tol=1e-2)
    assert result.converged
    assert abs(result.value - exact) <= result.error


def test_a_linear_posterior_gives_the_closed_form():
    problem = oed.Problem(lambda t, d: t @ d, [stats.norm()] * 2, oed.GaussianNoise(1e-3))
    first, second = np.array([1.0, 2.0]), np.array([1.0, 1.9])
    cov = np.linalg.inv(np.eye(2) + np.outer(first, first) / 1e-6)
    result = oed.eig(oed.infer(problem, first, [0.4]).problem, second, tol=1e-3)
    assert abs(result.value - np.log1p(second @ cov @ second / 1e-6) / 2) <= result.error <= 1e-3


@pytest.mark.slow
def test_the_information_of_two_experiments_adds_up():
    def model(theta, design):
        return np.hstack([theta**power for power in design])

    problem, random = (
        oed.Problem(model, [stats.norm(0.3)], oed.GaussianNoise(0.3)),
        np.random.default_rng(0),
    )
    cloud = np.sort((0.3 + random.normal(size=10**6)) ** 2 + 0.3 * random.normal(size=10**6))
    nodes, shares = np.polynomial.legendre.leggauss(10)
    readings = np.interp((nodes + 1) / 2, np.linspace(0, 1, len(cloud)), cloud)
    later = [oed.eig(oed.infer(problem, [2], [y]).problem, [1], tol=5e-3).value for y in readings]
    first, both = (oed.eig(problem, design, tol=2e-3).value for design in ([2], [2, 1]))
    assert first + shares @ later / 2 == pytest.approx(both, abs=0.012)


def _measured_on_a_mesh(levels):
    """A posterior whose fit is good to about 0.04 deviations, and the EIG of a gain under it."""

    def model(theta, gain, h):
        levels.append((gain, h))
        return gain * (theta[:, :1] + theta[:, 1:]) + 0.2 * h**2 * (gain == 10)

    family = oed.Discretized(model, coarsest=0.5, finest=2**-12, halves_error=True)
    problem = oed.Problem(family, [stats.norm()] * 2, oed.GaussianNoise(1.0))
    variance = 1 / (1 / 2 + 100)
    return oed.infer(problem, 10, [3.0], tol=0.05).problem, lambda x: np.log1p(x**2 * variance) / 2


def test_a_sweep_takes_the_fit_that_inference_made_even_to_break_a_tie():
    problem, exact = _measured_on_a_mesh(levels := [])
    levels.clear()
    for row in oed.compare(problem, [2.0, 2.001], tol=0.05):
        assert row.estimate.converged and abs(row.value - exact(row.design)) <= row.error
    assert {gain for gain, _ in levels} == {2.0, 2.001}


def test_a_design_that_feels_the_error_of_the_fit_gets_a_closer_one():
    problem, exact = _measured_on_a_mesh(levels := [])
    fitted = min(h for _, h in levels)
    weak = oed.eig(problem, 1.0, tol=0.03)
    assert min(h for gain, h in levels if gain == 10) == fitted
    strong = oed.eig(problem, 100.0, tol=0.03)
    assert min(h for gain, h in levels if gain == 10) < fitted
    for result, gain in (weak, 1.0), (strong, 100.0):
        assert result.converged and abs(result.value - exact(gain)) <= result.error


SCRIPT = """
import json
from studies import launch
comm = launch.world()
import oed
from scipy import stats

model = oed.Discretized(lambda t, d, h: t**d * (1 + h**2 / 9), halves_error=True)
problem = oed.Problem(model, [stats.norm(0.3)], oed.GaussianNoise(0.05))
posterior = oed.infer(problem, 2, [1.0], comm=comm)
result = oed.eig(posterior.problem, 2, comm=comm, tol=3e-2, h=0.25)
if comm is None or comm.rank == 0:
    numbers = [*posterior.mean, posterior.log_evidence, posterior.evaluations, result.value]
    print(json.dumps(numbers))
"""


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_ranks(mpirun):
    def numbers(prefix):
        done = subprocess.run(
            [*prefix, sys.executable, "-c", SCRIPT], capture_output=True, timeout=300
        )
        assert done.returncode == 0, done.stderr.decode()
        return json.loads(done.stdout)

    assert numbers(mpirun(2)) == pytest.approx(numbers([]), abs=1e-10, rel=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::oed.EstimateWarning")
@pytest.mark.parametrize(
    "others", [[], [oed.Process([0.0, 0.5, 1.0], mean=0.0, sd=0.1, length=0.3)]]
)
def test_the_bound_counts_that_data_have_led_into_the_tail_of_a_chain(others):
    """The draws look normal, and the true prior's heavier tail is all that the data see."""

    def next_gain(first):
        problem = oed.Problem(
            lambda theta, gain: gain * theta[:, 0] + theta[:, 1:].sum(axis=1),
            [first, *others],
            oed.GaussianNoise(1.0),
        )
        return oed.eig(oed.infer(problem, 1.0, [6.0], tol=0.05).problem, 3.0, tol=0.03)

    true, drawn = map(
        next_gain, (stats.t(8), oed.Samples(stats.t(8).rvs(size=(4000, 1), random_state=0)))
    )
    assert 3 * 0.03 < abs(drawn.value - true.value) <= drawn.error
    assert "few draws" in drawn.cause
