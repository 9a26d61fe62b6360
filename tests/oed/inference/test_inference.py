"""Posteriors and their evidence, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import oed

NORMAL, UNIFORM = stats.norm(), stats.uniform()
MATRIX = np.array([[1.0, 0.5, -1.0, 0.3, 2.0], [0.2, 1.0, 0.4, 1.0, -0.5]])
MEAN, COV = np.array([1.0, -1.0]), np.array([[1.0, 0.6], [0.6, 2.0]])
SD, RHO = np.array([0.1, 0.2, 0.1, 0.3, 0.2]), np.array([0.9, 0.8, -0.5, 0.0, 0.7])


def markov_covariance():
    links = [[np.prod(RHO[min(i, j) + 1 : max(i, j) + 1]) for j in range(5)] for i in range(5)]
    return np.outer(SD, SD) * links


def linear(noise, **options):
    return oed.Problem(
        lambda t, d: t @ MATRIX, stats.multivariate_normal(MEAN, COV), noise, **options
    )


def closed_form(data):
    kept = ~np.isnan(data.ravel())
    matrix = np.tile(MATRIX, len(data))[:, kept]
    noise = np.kron(np.eye(len(data)), markov_covariance())[np.ix_(kept, kept)]
    predicted = stats.multivariate_normal(MEAN @ matrix, matrix.T @ COV @ matrix + noise)
    gain = COV @ matrix @ np.linalg.inv(predicted.cov)
    y = data.ravel()[kept]
    return MEAN + gain @ (y - predicted.mean), COV - gain @ matrix.T @ COV, predicted.logpdf(y)


def check(posterior, mean, sd, log_evidence):
    assert posterior.converged, posterior.cause
    assert posterior.log_evidence_error <= 0.01
    assert np.all(posterior.mean_error <= 0.02 * posterior.sd)
    # Twice a 95% bound, since many are tested at once.
    assert np.all(abs(posterior.mean - mean) <= 2 * posterior.mean_error + 1e-4 * sd)
    assert abs(posterior.log_evidence - log_evidence) <= 2 * posterior.log_evidence_error + 1e-4
    assert posterior.sd == pytest.approx(sd, rel=0.02)


DATA = np.array([[1.1, np.nan, -1.3, -0.3, 2.6], [0.9, -0.2, np.nan, np.nan, 2.8]])


@pytest.mark.parametrize("expensive", [False, True])
@pytest.mark.parametrize(
    "noise", [oed.GaussianNoise(SD, correlation=RHO), oed.GaussianNoise(cov=markov_covariance())]
)
def test_a_linear_model_with_gaps_and_repeats_gives_the_closed_form(noise, expensive):
    posterior = oed.infer(linear(noise, expensive=expensive), None, DATA)
    mean, cov, log_evidence = closed_form(DATA)
    sd = np.sqrt(np.diag(cov))
    check(posterior, mean, sd, log_evidence)
    assert posterior.fits
    assert posterior.correlation == pytest.approx(cov / np.outer(sd, sd), abs=0.01)
    assert (posterior.interval.T - mean) / sd == pytest.approx(
        np.outer([-1.96, 1.96], [1, 1]), abs=0.03
    )
    assert stats.kstest((posterior.samples[:, 0] - mean[0]) / sd[0], "norm").pvalue > 0.01
    inverse, shift = np.linalg.inv(COV), mean - MEAN
    divergence = (
        np.trace(inverse @ cov) + shift @ inverse @ shift - 2 - np.log(np.linalg.det(inverse @ cov))
    )
    assert posterior.information == pytest.approx(divergence / 2, abs=0.01)
    assert posterior.evaluations < (1500 if expensive else 10**5)


@pytest.mark.slow
def test_two_experiments_in_turn_equal_both_at_once():
    problem = linear(oed.GaussianNoise(SD, correlation=RHO))
    first = oed.infer(problem, None, DATA[0])
    second = oed.infer(first.problem, None, DATA[1])
    mean, cov, both = closed_form(DATA)
    check(second, mean, np.sqrt(np.diag(cov)), both - closed_form(DATA[:1])[2])


def by_quadrature(model, prior, log_likelihood, box, count):
    axes = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in box]
    theta = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(box))
    terms = log_likelihood(model(theta, None), theta).sum(axis=1)
    terms += sum(one.logpdf(column) for one, column in zip(prior, theta.T, strict=True))
    weights, cell = special.softmax(terms), np.prod(np.diff(box) / count)
    mean = weights @ theta
    return mean, np.sqrt(weights @ (theta - mean) ** 2), special.logsumexp(terms) + np.log(cell)


SHAPES = {
    "two modes": (lambda t, d: t**2, [stats.norm(0.3)], 0.01, [1.0], [(-1.1, 1.1)]),
    "a fold": (lambda t, d: t**2, [stats.norm(0.3)], 0.01, [-0.005], [(-0.4, 0.4)]),
    "many modes": (lambda t, d: np.sin(30 * t), [UNIFORM], 0.02, [0.3], [(0, 1)]),
    "an edge": (lambda t, d: t, [UNIFORM] * 2, 0.02, [1.02, 0.5], [(0.85, 1), (0.35, 0.65)]),
    "a ridge": (
        lambda t, d: t.prod(axis=1, keepdims=True),
        [UNIFORM] * 2,
        0.005,
        [0.3],
        [(0, 1)] * 2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("expensive", [False, True])
@pytest.mark.parametrize("name", SHAPES)
def test_any_shape_is_followed(name, expensive):
    model, prior, sd, data, box = SHAPES[name]
    problem = oed.Problem(model, prior, oed.GaussianNoise(sd), expensive=expensive)
    count = 10**5 if len(box) == 1 else 500
    exact = by_quadrature(model, prior, lambda y, t: stats.norm.logpdf(data, y, sd), box, count)
    check(oed.infer(problem, None, data), *exact)


NOISES = {
    "poisson": (lambda y, t: stats.poisson(y), [3, 0, np.nan, 7]),
    "binomial": (lambda y, t: stats.binom(9, y / (1 + y)), [7, 2, 8, 7]),
    "student": (lambda y, t: stats.t(3, y, 0.2), [3.1, 0.2, 7.5, 6.2]),
    "lognormal": (lambda y, t: stats.lognorm(0.1, scale=y), [3.1, 0.33, 5.5, 6.2]),
    "uniform": (lambda y, t: stats.uniform(y - 0.3, 0.6), [3.1, 0.2, 6.1, 6.2]),
    "unknown sd": (lambda y, t: stats.norm(y, 0.1 * t), [3.1, 0.2, 5.5, 6.2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*NOISES, "relative"])
def test_any_likelihood_is_taken(name):
    function, data = NOISES.get(name, (lambda y, t: stats.norm(y, 0.1 * y), [3.1, 0.3, 5.5, 6.2]))
    noise = oed.Noise(function) if name in NOISES else oed.GaussianNoise(lambda y: 0.1 * y)
    prior, is_read = [stats.gamma(3)], ~np.isnan(data)

    def model(theta, design):
        return theta * [1, 0.1, 2, 2]

    def log_likelihood(y, theta):
        given = function(y, theta)
        return (given.logpmf if hasattr(given, "pmf") else given.logpdf)(data)[:, is_read]

    posterior = oed.infer(oed.Problem(model, prior, noise), None, data)
    check(posterior, *by_quadrature(model, prior, log_likelihood, [(0, 20)], 2 * 10**5))
    assert posterior.fits


@pytest.mark.slow
def test_a_discrete_parameter_gets_its_probability():
    def model(theta, design):
        return theta[:, [1]] * np.where(theta[:, [0]], [1, 1.2], [1, 1])

    data, problem = (
        [1.0, 1.08],
        oed.Problem(model, [stats.bernoulli(0.3), NORMAL], oed.GaussianNoise(0.05)),
    )
    odds = [
        share * stats.multivariate_normal(cov=np.outer(row, row) + 0.05**2 * np.eye(2)).pdf(data)
        for share, row in ((0.7, [1, 1]), (0.3, [1, 1.2]))
    ]
    posterior = oed.infer(problem, None, data)
    assert posterior.converged
    assert set(posterior.samples[:, 0]) == {0, 1}
    assert posterior.mean[0] == pytest.approx(odds[1] / sum(odds), abs=0.005)
    assert posterior.log_evidence == pytest.approx(np.log(sum(odds)), abs=0.01)


@pytest.mark.slow
def test_priors_from_a_map_or_from_draws_are_taken():
    draws = np.random.default_rng(0).normal(size=(20_000, 1))
    for prior, slack in ((oed.Transformed(special.ndtri, 1), 0.005), (oed.Samples(draws), 0.03)):
        problem = oed.Problem(lambda t, d: t, prior, oed.GaussianNoise(1.0))
        posterior = oed.infer(problem, None, [1.0], tol=0.05)
        assert [posterior.mean[0], posterior.sd[0]] == pytest.approx([0.5, 0.5**0.5], abs=slack)


@pytest.mark.slow
def test_a_posterior_far_out_in_the_prior_is_found_or_refused():
    def far(prior):
        with pytest.warns(oed.EstimateWarning):
            return oed.infer(
                oed.Problem(lambda t, d: t, [prior], oed.GaussianNoise(0.1)), None, [12.0]
            )

    posterior = far(NORMAL)
    check(posterior, 12 / 1.01, 0.1 / 1.01**0.5, stats.norm(0, 1.01**0.5).logpdf(12))
    assert "conflict with the prior of theta_0" in posterior.fit.faults[0]
    heavy = stats.t(200)
    exact = by_quadrature(
        lambda t, d: t, [heavy], lambda y, t: stats.norm.logpdf(12, y, 0.1), [(11, 13)], 2000
    )
    check(far(heavy), *exact)
    assert "widen the prior" in far(oed.Transformed(special.ndtri, 1)).cause


@pytest.mark.parametrize("halves_error", [False, True])
def test_the_resolution_is_chosen_where_the_posterior_lies(halves_error):
    def model(theta, design, h):  # Exact on most of the prior.
        return theta + 4 * h**2 * special.expit(8 * (theta - 2))

    family = oed.Discretized(model, finest=2**-12, halves_error=halves_error)
    posterior = oed.infer(oed.Problem(family, [NORMAL], oed.GaussianNoise(0.01)), None, [2.5])
    check(posterior, 2.5 / 1.0001, 0.01, stats.norm(0, 1.0001**0.5).logpdf(2.5))
    assert posterior.h <= 2**-7
    assert posterior.budget["discretization"]["mean"] > 0

    coarse = oed.Problem(oed.Discretized(model, finest=2**-6), [NORMAL], oed.GaussianNoise(0.01))
    with pytest.warns(oed.EstimateWarning, match="finest level"):
        posterior = oed.infer(coarse, None, [2.5])
    assert abs(posterior.mean[0] - 2.5 / 1.0001) <= posterior.mean_error[0]


@pytest.mark.slow
def test_a_long_record_takes_few_evaluations():
    times = np.linspace(0, 3, 30_000)
    problem = oed.Problem(
        lambda t, d: t[:, [0]] * np.exp(-t[:, [1]] * times),
        [stats.lognorm(0.5)] * 2,
        oed.GaussianNoise(0.1),
    )
    data = 1.3 * np.exp(-0.7 * times) + 0.1 * np.random.default_rng(0).normal(size=len(times))
    posterior = oed.infer(problem, None, data)
    assert posterior.converged and posterior.fits
    assert np.all(abs(posterior.mean - [1.3, 0.7]) < 4 * posterior.sd)
    assert posterior.evaluations < 1500


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ([1.0, 2.0], "5 outputs, but the data have 2"),
        (np.ones((5, 2)), "transpose"),
        ([1, 2, np.inf, 4, 5], r"data\[2\] is inf"),
        ([np.nan] * 5, "every reading"),
        ("run.csv", "real numbers"),
        (np.ones((1, 1, 5)), "shape"),
    ],
)
def test_bad_data_are_named(data, words):
    with pytest.raises(oed.InputError, match=words):
        oed.infer(linear(oed.GaussianNoise(0.1)), None, data)


@pytest.mark.slow
def test_impossible_data_and_failing_models_are_named():
    counts = oed.Problem(lambda t, d: t, [stats.gamma(3)], oed.Noise(lambda y, t: stats.poisson(y)))
    with pytest.raises(oed.InputError, match="impossible"):
        oed.infer(counts, None, [2.5])
    for edge, reading in (
        (1.5, 0.0),
        (5.0, 5.0),
    ):  # In the prior's bulk, and only in the posterior.
        broken = oed.Problem(
            lambda t, d: np.where(t > d, np.nan, t),
            [NORMAL],
            oed.GaussianNoise(0.1),
            expensive=True,
        )
        with pytest.raises(oed.ModelError, match="nan"):
            oed.infer(broken, edge, [reading])


def test_a_model_that_is_not_repeatable_is_refused():
    random = np.random.default_rng(0)
    problem = oed.Problem(lambda t, d: random.normal(t, 0.1), [NORMAL], oed.GaussianNoise(0.1))
    with pytest.raises(oed.ModelError, match="not repeatable"):
        oed.infer(problem, None, [0.5])


def test_excluding_failures_is_refused():
    problem = linear(oed.GaussianNoise(0.3))
    with pytest.raises(oed.InputError, match="measured data"):
        oed.infer(problem, None, DATA, failures="exclude")
    with pytest.raises(oed.InputError, match="measured data"):
        oed.eig(oed.infer(problem, None, DATA).problem, failures="exclude")


def test_samples_are_exported(tmp_path):
    posterior = oed.infer(linear(oed.GaussianNoise(0.3)), None, DATA)
    posterior.to_csv(tmp_path / "samples.csv", ["a", "b"])
    assert np.array_equal(
        np.loadtxt(tmp_path / "samples.csv", delimiter=",", skiprows=1), posterior.samples
    )
    assert np.array_equal(posterior.to_arviz(["a", "b"])["b"], posterior.samples[None, :, 1])
