"""Correlated and singular noise."""

import numpy as np
import pytest
from scipy import linalg

import oed
from oed.problem.noise.interface import noise_model


def whiten(noise, outputs):
    return noise_model(noise).encoding(1, np.inf, None)(outputs, None)


def test_markov_noise_is_that_of_an_exponential_covariance_for_each_sensor():
    random = np.random.default_rng(0)
    times = [np.sort(random.random(count)) for count in (5, 7)]
    sd = random.uniform(0.5, 2, 12)
    blocks = [np.exp(-abs(t - t[:, None]) / 0.3) for t in times]
    dense = oed.GaussianNoise(cov=linalg.block_diag(*blocks) * np.outer(sd, sd))
    rho = np.concatenate([np.exp(-np.diff(t, prepend=-np.inf) / 0.3) for t in times])
    outputs = random.normal(size=(3, 12))
    chain = oed.GaussianNoise(sd=sd, correlation=rho)
    np.testing.assert_allclose(whiten(chain, outputs), whiten(dense, outputs), atol=1e-10)


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 0.03, 0.07, 1.0, 3e9, 1e200])
def test_a_singular_covariance_is_refused_at_any_scale(scale):
    columns = np.random.default_rng(1).normal(size=(6, 5))
    for cov in (np.ones((2, 2)), columns @ columns.T):
        with pytest.raises(oed.InputError, match="singular"):
            oed.GaussianNoise(cov=scale * cov)


def test_sensors_with_very_different_units_are_not_singular():
    noise = oed.GaussianNoise(cov=np.diag([1e-20, 1e6]))
    np.testing.assert_allclose(whiten(noise, np.array([[1e-10, 1e3]])), 1)
