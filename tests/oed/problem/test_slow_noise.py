"""Slow noise against dense matrices."""

import re

import numpy as np
import pytest
from scipy import linalg, stats

import oed
from oed.parallel.fingerprint import fingerprint
from oed.problem.noise.grouped import join
from oed.problem.noise.interface import noise_model
from tests.problems.coverage import drift
from tests.problems.coverage.drift import TIMES, covariance

CLOCKS = [TIMES, np.arange(60) / 10]
COUNT, THETA = 72, np.array([[0.1, 0.3, 0.8], [0.2, 0.1, 3.0]])
UNCERTAIN = noise_model(
    oed.SlowNoise(lambda t: t[:, 0], lambda t: t[:, [1]] * [1, 2], lambda t: t[:, 2], CLOCKS)
)
KNOWN = noise_model(oed.SlowNoise(0.1, [0.3, 0.6], 0.8, CLOCKS))


def dense(theta):
    white, slow, memory = theta
    return linalg.block_diag(
        *(covariance(times, white, k * slow, memory) for k, times in enumerate(CLOCKS, start=1))
    )


def typical():
    """A uniform size, which enters the signal as it is, and two lognormal ones."""
    u = np.random.default_rng(0).random((200, 3))
    return np.zeros((200, COUNT)), np.column_stack([u[:, 0], np.exp(stats.norm.ppf(u[:, 1:]))])


@pytest.mark.parametrize(
    "noise",
    [UNCERTAIN, KNOWN, join([(np.arange(COUNT), KNOWN), (np.arange(0), oed.GaussianNoise(1))])],
    ids=["uncertain", "known", "as a block"],
)
def test_the_density_is_that_of_the_dense_covariance_across_gaps(noise):
    random = np.random.default_rng(0)
    data, outputs = random.normal(size=(2, 2, COUNT))
    data[0, [0, 3, 11, 12, 40, 41]] = data[1, :12] = np.nan
    found = noise.density(data, typical).log_density(outputs, THETA)
    for row, theta in enumerate(THETA if noise is UNCERTAIN else THETA[[0, 0]]):
        exact = sum(
            stats.multivariate_normal(outputs[row, kept], dense(theta)[kept][:, kept]).logpdf(
                y[kept]
            )
            for y, kept in zip(data, ~np.isnan(data), strict=True)
        )
        assert found[row] == pytest.approx(exact, rel=1e-8)


def test_sensors_that_begin_alike_may_part():
    clocks = [TIMES, TIMES, np.append(TIMES[:8], [2.0, 2.5, 3.0, 9.0, 9.5]), TIMES[:5]]
    data = np.random.default_rng(0).normal(size=(1, 42))
    noise = noise_model(oed.SlowNoise(0.1, 0.3, 0.8, clocks))
    found = noise.density(data, typical).log_density(0 * data, THETA[:1])
    matrix = linalg.block_diag(*(covariance(times, *THETA[0]) for times in clocks))
    assert found == pytest.approx(stats.multivariate_normal(cov=matrix).logpdf(data), rel=1e-8)


@pytest.mark.parametrize("form", [lambda noise: noise, noise_model], ids=["stated", "model"])
def test_ranks_can_tell_every_size_apart(form):
    sizes = (0.1, 0.3, 0.8), (0.3, 0.1, 0.8), (0.1, 0.3, 2.0), (0.1, 0.3, 0.8)
    digests = [fingerprint(form(oed.SlowNoise(*one, TIMES))) for one in sizes]
    assert len(set(digests)) == 3 and digests[0] == digests[-1]


def test_a_simulated_record_is_the_cholesky_factor_times_normal_numbers():
    record = UNCERTAIN.simulate(np.zeros(COUNT), THETA[1], np.random.default_rng(0))
    scores = np.random.default_rng(0).normal(size=COUNT)
    assert record == pytest.approx(np.linalg.cholesky(dense(THETA[1])) @ scores, abs=1e-8)
    assert UNCERTAIN.deviations(record, THETA[1]) ** 2 == pytest.approx(np.diag(dense(THETA[1])))


def test_the_score_and_the_fisher_information_are_exact():
    encode, random = UNCERTAIN.encoding(2, np.inf, typical), np.random.default_rng(0)
    likelihood, slopes = encode.likelihood, random.normal(size=(3, COUNT))
    theta = THETA[0] + 1e-6 * np.vstack([np.zeros(3), np.eye(3)])
    signals = encode(theta @ slopes, theta)
    jacobian = (signals[None, 1:] - signals[0]) / 1e-6
    data = likelihood.simulate(signals[:1], random.random((1, 2 * COUNT)))
    logs = likelihood.log_density(data, signals[None])[0]
    score = jacobian[0] @ likelihood.score(data, signals[:1])[0]
    assert score == pytest.approx((logs[1:] - logs[0]) / 1e-6, rel=1e-3)

    inverse = np.linalg.inv(dense(theta[0]))
    changes = [inverse @ (dense(one) - dense(theta[0])) / 1e-6 for one in theta[1:]]
    traces = np.einsum("aij,bji->ab", changes, changes) / 2
    metric = likelihood.metric(signals[:1])
    fisher = likelihood.pull_back(signals[:1], metric, jacobian, jacobian)[0]
    assert fisher == pytest.approx(2 * (slopes @ inverse @ slopes.T + traces), rel=1e-3)
    axes = np.eye(signals.shape[1])[None]
    excess = np.diag(metric[0]) - likelihood.pull_back(signals[:1], metric, axes, axes)[0]
    assert np.linalg.eigvalsh(excess)[0] > -1e-8


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * ("known" not in name)) for name in drift.CASES],
)
def test_estimates_and_posteriors_are_within_their_bounds(name):
    for one in drift.CASES[name](0):
        assert one.converged
        assert abs(one.value - one.truth) <= 1.5 * one.error + one.uncertainty


@pytest.mark.slow
def test_the_proposed_noise_is_near_the_true_one_and_fits():
    times = np.cumsum(np.random.default_rng(1).exponential(0.5, 1500))
    real = oed.SlowNoise(0.1, 0.2, 5.0, times)
    data = noise_model(real).simulate(np.zeros(3000), np.zeros(1), np.random.default_rng(0))

    def infer(noise):
        return oed.infer(oed.Problem(lambda t, _: t + 0 * data, [stats.norm()], noise), None, data)

    with pytest.warns(oed.EstimateWarning):
        one, other = infer(oed.SlowNoise(0.1, 0.02, 1.0, times)).fit.faults
    keys = r"sd = (\S+) and slow = { sd = (\S+), correlation_time = (\S+) }"
    sizes = list(map(float, re.search(keys, one).groups()))
    assert re.search(keys, one)[0] in other
    assert sizes == pytest.approx([0.1, 0.2, 5.0], rel=0.25)
    assert infer(oed.SlowNoise(*sizes, times)).fits


def test_slow_noise_is_not_prescribed_for_an_error_that_it_does_not_explain():
    times = np.arange(2000.0)
    data = np.random.default_rng(0).normal(10 * np.sin(times / 40))
    problem = oed.Problem(lambda t, _: t + 0 * data, [stats.norm()], oed.SlowNoise(1, 1, 9, times))
    with pytest.warns(oed.EstimateWarning):
        (fault,) = oed.infer(problem, None, data).fit.faults
    assert "explains only a part" in fault and "give the noise" not in fault


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        ((0.1, -1, 1, TIMES), "slow_sd"),
        ((0.1, 1, 0, TIMES), "correlation_time"),
        ((0.1, [1, 2, 3], [1, 2], TIMES), "correlation_time"),
        ((0, 1, 1, TIMES), "sd"),
        ((0.1, 1, 1, TIMES[::-1]), "times"),
        ((0.1, 1, 1, None), "times"),
        ((0.1, 1, 1, TIMES[:7]), "times"),
        ((0.1, lambda t: t[:, 0] ** 2, 1, [TIMES] * 3), "times"),
    ],
)
def test_bad_input_is_refused_by_its_key(arguments, key):
    with pytest.raises(oed.InputError) as caught:
        oed.eig(oed.Problem(drift.line, [stats.norm()] * 2, oed.SlowNoise(*arguments)))
    assert caught.value.key == key


@pytest.mark.parametrize(
    ("size", "message"), [(lambda t: t[:, 0], "slow_sd is not positive"), (lambda t: t.T, "shape")]
)
def test_an_impossible_size_is_named(size, message):
    with pytest.raises(oed.ModelError, match=message):
        oed.eig(oed.Problem(drift.line, [stats.norm()] * 2, oed.SlowNoise(0.1, size, 1, TIMES)))


@pytest.mark.slow
def test_the_skewed_posterior_of_a_drift_leaves_an_expensive_model_its_interpolant():
    prior = [stats.norm()] * 3 + [stats.lognorm(0.7, scale=0.3)] * 2
    noise = oed.SlowNoise(0.1, lambda t: t[:, 3], lambda t: t[:, 4], TIMES)
    first = oed.Problem(lambda t, _: drift.line(t), prior, noise, expensive=True)
    known = oed.infer(first, None, np.random.default_rng(0).normal(0, 0.1, 24)).problem.prior
    # The first record says nothing of the third parameter, so that is still standard normal.
    second = oed.Problem(lambda t, _: t[:, 2:3], known, oed.GaussianNoise(1.0), expensive=True)
    found = oed.eig(second, tol=0.05)
    assert abs(found.value - np.log(2) / 2) <= found.error <= 0.05
    assert found.evaluations < 250
