"""The check of fit: it fails for a posterior that is too confident, and seldom otherwise."""

import numpy as np
import pytest
from scipy import stats

import oed
from oed.problem.noise.interface import noise_model

pytestmark = pytest.mark.filterwarnings("ignore::oed.EstimateWarning")

TIMES = np.linspace(0, 1, 400)
LINKS = np.tile(np.append(0, np.full(399, 0.9)), 2)
WHITE, DRIFTING = oed.GaussianNoise(0.1), oed.GaussianNoise(0.1, correlation=LINKS)


def two_sensors(theta, design):
    return theta * np.concatenate([TIMES, np.sin(6 * TIMES)])


def fit(stated, real, error=0.0, seed=0):
    theta = np.array([0.7])
    random = np.random.default_rng(seed)
    data = noise_model(real).simulate(two_sensors(theta, None), theta, random) + error
    return oed.infer(
        oed.Problem(two_sensors, [stats.norm()], stated, expensive=True), None, data
    ).fit


@pytest.mark.parametrize(
    "noise",
    [WHITE, DRIFTING, oed.Noise(lambda y, t: stats.poisson(np.exp(y)))],
    ids=["white", "drifting", "counts"],
)
def test_the_stated_noise_fits(noise):
    checks = [fit(noise, noise, seed=seed) for seed in range(5)]
    assert not any(check.faults for check in checks)
    assert np.mean([check.mean_square for check in checks]) == pytest.approx(1, abs=0.07)
    assert not any(check.notes for check in checks)


def test_understated_noise_fails():
    (fault,) = fit(WHITE, oed.GaussianNoise(0.15)).faults
    assert "raise the noise's sd" in fault


def test_drift_fails_though_its_size_is_right():
    check = fit(WHITE, DRIFTING)
    assert check.mean_square < 1.3
    assert "correlation_time" in check.faults[0]


def test_an_offset_is_laid_at_its_sensor():
    noise = oed.GaussianNoise(0.1, correlation=LINKS / 9)
    (fault,) = fit(noise, noise, np.repeat([0, 0.04], 400)).faults
    assert "outputs 400 to 799" in fault
    assert "offset" in fault


def test_overstated_noise_only_gets_a_note():
    check = fit(DRIFTING, oed.GaussianNoise(0.02))
    assert not check.faults
    assert "safe side" in check.notes[0]


def test_data_beyond_the_end_of_a_prior_fail():
    problem = oed.Problem(lambda t, d: t + 0 * TIMES, [stats.uniform()], WHITE)
    errors = 0.1 * np.random.default_rng(0).normal(size=len(TIMES))
    assert oed.infer(problem, None, 0.99 + errors).fits
    assert "prior of theta_0" in oed.infer(problem, None, 1.03 + errors).fit.faults[-1]
