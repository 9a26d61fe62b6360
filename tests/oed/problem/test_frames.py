"""A camera's covariance, against the dense matrix that it stands for."""

import numpy as np
import pytest
from scipy import linalg, stats

import oed
from oed.problem.noise.frames import Frames, Picture
from oed.problem.noise.gaussian import ConstantGaussian
from oed.problem.noise.grouped import join

RHO, SD, TIMES = 0.8, 0.3, np.array([0.0, 1.0, 3.0])


def camera(seed, memory=0.0, motions=None):
    """Return the noise of two components on a grid with gaps, and its matrix."""
    is_seen = np.random.default_rng(seed).random((5, 6)) > 0.25 * (seed > 0)
    places = np.argwhere(is_seen)
    within = np.kron(np.eye(2), RHO ** abs(places[:, None] - places).sum(axis=2))
    links = memory ** np.diff(TIMES, prepend=-np.inf)
    picture = Picture(np.array([is_seen] * 2), RHO, motions and motions(len(within)))
    matrix = SD**2 * np.kron(within, memory ** abs(TIMES[:, None] - TIMES))
    return ConstantGaussian(Frames(SD, picture, links)), matrix


@pytest.mark.parametrize("seed", range(4))
def test_whitening_and_colouring_are_those_of_the_matrix(seed):
    noise, matrix = camera(seed, memory=0.6)
    whitening = noise.covariance.whiten(unit := np.eye(len(matrix)))
    assert whitening @ whitening.T == pytest.approx(np.linalg.inv(matrix), abs=1e-8)
    colouring = np.array(list(map(noise.covariance.colour, unit)))
    assert colouring.T @ colouring == pytest.approx(matrix, abs=1e-12)


@pytest.mark.parametrize("memory", [0.0, 0.6])
def test_lost_points_are_integrated_out_beside_other_sensors(memory):
    (noise, matrix), random = camera(1, memory), np.random.default_rng(0)
    groups = [(np.arange(2), oed.GaussianNoise([1.0, 2.0])), (2 + np.arange(len(matrix)), noise)]
    matrix, data = linalg.block_diag(1, 4, matrix), random.normal(size=len(matrix) + 2)
    frames = data[2:].reshape(-1, 3)
    frames[random.random((len(frames), 1 if memory else 3)).repeat(3 if memory else 1, 1) < 0.2] = (
        np.nan
    )
    frames[:, 1] = data[0] = np.nan
    kept = ~np.isnan(data)
    exact = stats.multivariate_normal(cov=matrix[np.ix_(kept, kept)]).logpdf(data[kept])
    density = join(groups).density(data[None], None)
    assert density.log_density(np.zeros((1, len(data))), None) == pytest.approx([exact])


def test_points_that_come_and_go_are_refused_with_a_correlation_in_time():
    noise, matrix = camera(1, memory=0.6)
    with pytest.raises(oed.InputError, match="same pixels in every frame"):
        noise.density(np.append(np.nan, np.zeros(len(matrix) - 1))[None], None)


def test_unknown_motions_are_the_limit_of_a_wide_prior():
    def motions(count):
        return np.random.default_rng(1).normal(size=(3, count))

    noise, matrix = camera(2, 0.6, motions)
    patterns = motions(len(matrix) // 3)
    wide = matrix + 1e5 * np.kron(patterns.T @ patterns, np.eye(3))
    whitening = noise.covariance.whiten(np.eye(len(matrix)))
    assert whitening @ whitening.T == pytest.approx(np.linalg.inv(wide), abs=1e-4)
