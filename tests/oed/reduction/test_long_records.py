"""Records of many readings, which are followed in the few directions that carry the signal."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import oed
from oed.forward.projection import Projection
from oed.problem.noise.interface import noise_model
from tests.problems import reference


def trends(count):
    times = np.linspace(0, 1, count)
    return np.column_stack([np.ones(count), times, np.sin(9 * times)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "runs"), [({}, 20), ({"surrogate": False}, 1), ({"interest": [1]}, 1)]
)
def test_more_readings_than_sobol_has_dimensions(options, runs):
    case = reference.linear(trends(25_000), 80.0, options.get("interest"))
    results = [oed.eig(case.problem, tol=2e-2, seed=seed, **options) for seed in range(runs)]
    misses, bounds = np.transpose([(abs(one.value - case.value), one.error) for one in results])
    assert max(*misses, *bounds) <= 2e-2
    assert np.mean(misses <= bounds) >= 0.95


@pytest.mark.slow
def test_the_papers_estimator_and_its_pilot_take_a_long_record():
    case = reference.linear(trends(25_000), 150.0)
    result = oed.eig(case.problem, method="rdlqmc", tol=2e-2)
    assert abs(result.value - case.value) <= result.error <= 2e-2
    assert result.evaluations < 1000 and oed.pilot(case.problem, tol=2e-2).plan.n_outer > 1


def test_levels_of_a_long_record_with_markov_noise_give_the_closed_form():
    matrix, noise = trends(5000), oed.GaussianNoise(sd=3.0, correlation=0.99)
    bump = np.cos(np.linspace(0, 20, 5000))
    model = oed.Discretized(lambda t, _, h: t @ matrix.T * (1 + h**2 + h**2 * bump), order=2)
    problem = oed.Problem(model, [stats.norm()] * 3, noise)
    result = oed.eig(problem, tol=5e-3)
    exact = reference.linear(
        noise_model(noise).encoding(1, np.inf, None)(matrix.T, None).T, 1.0
    ).value
    assert abs(result.value - exact) <= result.error <= 5e-3
    assert oed.refine(problem).eta == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_memory_stays_far_below_that_of_the_evaluations():
    case = reference.linear(trends(400_000), 200.0)
    tracemalloc.start()
    result = oed.eig(case.problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(result.value - case.value) <= result.error
    # The basis reserves room for 192 directions, and touches three.
    assert peak - 192 * 400_000 * 8 < 0.5 * result.evaluations * 400_000 * 8


@pytest.mark.slow
def test_a_record_with_too_many_directions_is_kept_whole():
    """A narrow pulse that may be anywhere: nearly every position is a new direction."""
    pixels = np.linspace(0, 1, 300)
    noise = oed.GaussianNoise(sd=1.0)
    problem = oed.Problem(
        lambda t, _: np.exp(-(((pixels - t) / 0.003) ** 2)), [stats.uniform()], noise
    )
    result = oed.eig(problem, tol=2e-2)

    random = np.random.default_rng(0)
    signals = problem.model((np.arange(1024)[:, None] + 0.5) / 1024, None)
    own = np.arange(8192) % 1024
    logs = (signals[own] + random.normal(size=(8192, 300))) @ signals.T - (signals**2).sum(1) / 2
    posterior = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
    expected = np.mean(np.sum(posterior * np.log(1024 * posterior), axis=1))
    assert abs(result.value - expected) <= result.error + 3e-3 and result.converged


def test_the_projection_keeps_distances_over_ten_orders_of_magnitude():
    random = np.random.default_rng(0)
    directions = np.linalg.qr(random.normal(size=(2000, 11)))[0].T
    signals = random.normal(size=(40, 11)) * 10.0 ** np.arange(8, -3, -1) @ directions
    projection, parts = Projection(signals[0], 30, 1e-4), []
    for block in np.split(signals.copy(), 8):
        parts.append(projection.split(block))
        projection.absorb(block, parts[-1])
    lengths = np.linalg.norm(np.vstack(parts), axis=1)
    np.testing.assert_allclose(lengths, np.linalg.norm(signals - signals[0], axis=1), 1e-7, 1e-4)
    assert projection.rank == 11


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.3, 30.0])
def test_pooled_readings_stand_for_a_record_whose_noise_follows_the_signal(sd):
    """The reference is the same experiment on four distinct readings, each repeated 500 times."""
    times = np.array([0.2, 0.5, 1.0, 2.0])
    prior = [stats.lognorm(0.2)] * 2
    noise = oed.GaussianNoise(sd=lambda g: sd * np.sqrt(0.1 + g**2))

    def decay(theta, at):
        return theta[:, :1] * np.exp(-theta[:, 1:] * at)

    short = oed.eig(oed.Problem(decay, prior, noise, repeats=500), times, tol=5e-3)
    long = oed.eig(oed.Problem(decay, prior, noise), times.repeat(500))
    assert any("weighted readings" in note for note in long.notes)
    assert abs(long.value - short.value) <= long.error + short.error and long.converged


def test_a_record_too_long_for_noise_that_follows_it_is_refused_by_name():
    noise = oed.GaussianNoise(sd=lambda g: 1 + g**2)
    with pytest.raises(oed.InputError, match=r"100,000 outputs.*limit is 65,536"):
        oed.eig(oed.Problem(lambda t, _: t * np.ones(100_000), [stats.norm()], noise))


def _rotating(h, parameters):
    """Return a linear map whose error, of order 2, has new directions on every level."""
    exact, new = (np.random.default_rng(n).normal(size=(parameters, 600)) for n in (0, int(1 / h)))
    return (0.02 * exact + h**2 * (exact + 0.2 * new)) / np.arange(1, parameters + 1)[
        :, None
    ] ** 0.5


def _with_levels(parameters, *ends):
    model = oed.Discretized(lambda theta, _, h: theta @ _rotating(h, parameters), *ends)
    prior = [stats.norm()] * parameters
    return oed.Problem(model, prior, oed.GaussianNoise(sd=1.0), vectorized=True)


def _linear_eig(matrix):
    return np.log1p(np.linalg.svd(matrix, compute_uv=False) ** 2).sum() / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::oed.EstimateWarning")
def test_the_coarse_levels_leave_room_in_the_basis_for_the_fine_ones():
    study = oed.refine(_with_levels(70, 1.0), levels=4, tol=1e-2)
    assert study.error < 0.05
    for h, value, _ in study.levels[3:]:
        assert value == pytest.approx(_linear_eig(_rotating(h, 70)), abs=study.error)


@pytest.mark.slow
def test_a_direction_that_only_a_finer_level_has_is_no_sign_of_blind_levels():
    result = oed.eig(_with_levels(2, 1 / 4, 1 / 128), tol=1e-2)
    assert result.converged
    assert result.value == pytest.approx(_linear_eig(_rotating(1e-6, 2)), abs=result.error)
