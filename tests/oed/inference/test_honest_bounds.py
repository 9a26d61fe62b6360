"""Posteriors that tempt a false bound: hidden modes, heavy tails, short chains, hard edges."""

import numpy as np
import pytest
from scipy import special, stats

import oed
from tests.problems.coverage import posteriors

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::oed.EstimateWarning")]


def test_a_search_that_keeps_finding_modes_gives_no_bound():
    random = np.random.default_rng(3)
    times = random.uniform(-2000, 2000, 20)
    data = 2 * np.sin(2 * np.pi * times / 1.23) + random.normal(size=20)
    problem = oed.Problem(
        lambda t, d: 2 * np.sin(2 * np.pi * times / t[:, :1] + t[:, 1:]),
        [stats.loguniform(1, 1000), stats.uniform(-3, 6)],
        oed.GaussianNoise(2.0),
    )
    posterior = oed.infer(problem, None, data, max_work=1e8)
    assert "new modes" in posterior.cause
    assert np.isinf(
        [*posterior.mean_error, *posterior.sd_error, posterior.log_evidence_error]
    ).all()


@pytest.mark.parametrize(
    ("prior", "expensive"), [(stats.norm(10), True), (stats.truncnorm(-10, np.inf, 10), False)]
)
def test_a_narrow_mode_far_out_in_the_prior_is_found(prior, expensive):
    """Wide noise explains the data near the prior, and a valley parts that from the true mode."""
    data, spread = 17 + np.array([2, -4, 1, 3, -1, 0.5]) * 1e-3, stats.loguniform(1e-4, 100)
    noise = oed.Noise(lambda y, t: stats.norm(y, t[:, 1:]))
    problem = oed.Problem(
        lambda t, d: t[:, :1] + 0 * data, [prior, spread], noise, expensive=expensive
    )
    narrow, wide = (
        posteriors.quadrature(
            lambda t: stats.norm.logpdf(data, t[:, :1], t[:, 1:]).sum(axis=1),
            [prior, spread],
            box,
            60,
        )()
        for box in ([(16.97, 17.03), (2e-4, 0.06)], [(4, 20), (0.5, 100)])
    )
    posterior = oed.infer(problem, None, data)
    assert posterior.converged
    assert abs(posterior.log_evidence - narrow.log_evidence) <= 2 * posterior.log_evidence_error
    assert posterior.mean == pytest.approx(narrow.mean, abs=1e-5)
    # The wide mode has a mass of only 1e-7, but gives most of the variance.
    far = np.exp(wide.log_evidence - narrow.log_evidence) * (
        wide.sd**2 + (wide.mean - narrow.mean) ** 2
    )
    assert posterior.sd == pytest.approx(np.sqrt(narrow.sd**2 + far), rel=0.02)


@pytest.mark.parametrize(
    "case", [posteriors.unknown_variance(1.2, [1.0, -1.0]), posteriors.lognormal(2.0)]
)
def test_a_deviation_that_lies_in_the_tail_is_within_its_bound(case):
    posterior, truth = case.infer(0), case.truth()
    assert abs(posterior.sd[0] - truth.sd[0]) <= 2 * posterior.sd_error[0] < 0.01 * truth.sd[0]


@pytest.mark.parametrize(
    ("prior", "has_mean"),
    [
        (stats.cauchy(), False),
        (stats.t(2), True),
        (oed.Transformed(lambda u: (1 - u) ** -0.5, 1), True),
    ],
)
def test_a_moment_that_does_not_exist_gets_no_bound(prior, has_mean):
    problem = oed.Problem(lambda t, d: t[:, :1], [stats.norm(), prior], oed.GaussianNoise(1.0))
    posterior = oed.infer(problem, None, [0.3], names=["seen", "unseen"])
    assert np.isfinite(posterior.mean_error).tolist() == [True, has_mean]
    assert np.isfinite(posterior.sd_error).tolist() == [True, False]
    assert posterior.converged == has_mean
    assert any("sd of unseen" in note and "quantiles" in note for note in posterior.notes)


def test_a_short_chain_leaves_the_posterior_open():
    def infer(seed):
        chain = oed.Samples(posteriors.autoregression(seed, 3000, 1, 0.9))
        return oed.infer(oed.Problem(lambda t, d: t, chain, oed.GaussianNoise(1.0)), None, [1.0])

    runs = [infer(seed) for seed in range(6)]
    assert all("independent draws" in run.cause for run in runs)
    assert sum(abs(run.mean[0] - 0.5) <= run.mean_error[0] < 0.4 for run in runs) >= 5


def test_a_derived_quantity_counts_the_chain_of_every_run():
    own = oed.PerRun(oed.Samples(np.random.default_rng(0).normal(size=(500, 1))))
    problem = oed.Problem(
        lambda t, d: t.sum(axis=1),
        [stats.norm(), own],
        oed.GaussianNoise(0.3),
        derived={"same": lambda t: t[:, 0]},
    )
    second = oed.infer(oed.infer(problem, None, [1.0]).problem, None, [2.0])
    assert second.derived["same"].mean_error == pytest.approx(second.mean_error[0])


def test_a_surrogate_keeps_the_edge_of_bounded_noise():
    noise = oed.Noise(lambda y, t: stats.uniform(y - 0.1, 0.2))
    problem = oed.Problem(lambda t, d: np.exp(t), [stats.uniform()], noise, expensive=True)
    posterior, ends = oed.infer(problem, None, [2.0]), np.log([1.9, 2.1])
    assert posterior.converged and posterior.evaluations < 300
    assert abs(posterior.mean[0] - ends.mean()) <= 2 * posterior.mean_error[0]


@pytest.mark.parametrize(
    "noise",
    [
        oed.Censored(oed.GaussianNoise(0.5), high=1.0),
        oed.CustomNoise(lambda data, y, t: special.log_ndtr((y - data) / 0.5).sum(axis=1)),
    ],
)
def test_a_saturated_reading_takes_few_solves(noise):
    problem = oed.Problem(lambda t, d: t, [stats.norm()], noise, expensive=True)
    posterior, score = oed.infer(problem, None, [1.0]), -1 / 1.25**0.5
    mean = stats.norm.pdf(score) / special.ndtr(score) / 1.25**0.5
    assert posterior.converged and posterior.evaluations < 300
    assert abs(posterior.mean[0] - mean) <= 2 * posterior.mean_error[0]
    assert abs(posterior.log_evidence - special.log_ndtr(score)) <= 2 * posterior.log_evidence_error
