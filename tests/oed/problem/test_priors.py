"""Priors with gaps, atoms and singular covariances, and the densities that stand in for them."""

import numpy as np
import pytest
from scipy import stats

import oed
from oed.problem.parameters import Parameters
from oed.problem.proposal import Components, Proposal
from oed.sampling.points import root_key, sobol
from tests.problems import reference

NEWER = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")


def draw(prior, count=2**14):
    return prior.sample(sobol(root_key(0, "test"), 0, count, prior.dimension)[0])


def eig_of_identity(prior, sd, seen=None):
    def model(theta, design):
        if seen is not None:
            seen.append(theta)
        return theta

    return oed.eig(oed.Problem(model, [prior], oed.GaussianNoise(sd=sd)), tol=4e-3)


def histogram():
    return stats.rv_histogram(([1, 0, 1], [0, 1, 10, 11]), density=False)


def mixture():
    return stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=10, b=11)])


@pytest.mark.slow
@pytest.mark.parametrize("make", [histogram, pytest.param(mixture, marks=NEWER)])
def test_a_prior_with_a_gap_is_never_evaluated_inside_it(make):
    seen = []
    result = eig_of_identity(make(), 0.02, seen)
    assert abs(result.value - 3.22236) <= result.error <= 4e-3
    prior = Parameters([make()]).prior()
    beside = np.linspace(-1e-9, 1e-9, 201)[:, None]
    theta = np.concatenate([*seen, prior.theta(beside), prior.theta(np.zeros((1, 1)))])
    assert not np.any((theta > 1 + 1e-9) & (theta < 10 - 1e-9))
    assert prior.breaks[0] == pytest.approx([0], abs=1e-9)


@pytest.mark.parametrize(
    "make",
    [lambda: stats.binom(10, 0.3), pytest.param(lambda: stats.Binomial(n=10, p=0.3), marks=NEWER)],
)
def test_well_separated_atoms_give_their_entropy(make):
    result = eig_of_identity(make(), 0.05)
    assert abs(result.value - 1.77908) <= result.error <= 4e-3


@pytest.mark.parametrize(
    "distribution",
    [
        stats.bernoulli(0.4, loc=0.5),
        stats.poisson(300),
        stats.dlaplace(0.8),
        stats.rv_discrete(values=([0.1, 0.25, 7.0], [0.2, 0.5, 0.3])),
        stats.rv_histogram(([5, 1, 0, 0, 9, 0, 2], np.arange(8.0)), density=False),
        stats.beta(2, 0.05),
        stats.dweibull(3),
    ],
)
def test_the_map_from_coordinates_has_the_stated_moments(distribution):
    prior = Parameters([distribution]).prior()
    theta = prior.theta(draw(prior))
    assert abs(theta.mean() - distribution.mean()) < 1e-3 * distribution.std()
    assert theta.std() == pytest.approx(distribution.std(), rel=2e-3)


@pytest.mark.slow
def test_a_prior_that_rounds_to_its_end_is_accepted():
    case = reference.scalar(lambda t: t, stats.beta(2, 0.05), 0.05)
    result = oed.eig(case.problem, tol=4e-3)
    assert abs(result.value - case.value) <= result.error <= 4e-3


@pytest.mark.parametrize("interest", [None, [3], [150, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]])
def test_a_smooth_field_has_few_coordinates_and_the_leading_ones_fix_the_interest(interest):
    grid = np.linspace(0, 1, 200)
    covariance = 4 * np.exp(-(((grid - grid[:, None]) / 0.3) ** 2))
    field = stats.multivariate_normal(grid, covariance, allow_singular=True)
    prior = Parameters([field, stats.uniform()]).prior(interest)
    assert prior.dimension < 25 and prior.n_parameters == 201
    slopes = prior.theta(np.eye(prior.dimension)) - prior.theta(np.zeros(prior.dimension))
    np.testing.assert_allclose(slopes[:, :200].T @ slopes[:, :200], covariance, atol=1e-5)
    if interest:
        assert not slopes[prior.n_interest :, interest].any()
        assert np.linalg.matrix_rank(slopes[: prior.n_interest, interest]) == prior.n_interest


@pytest.mark.parametrize("given", [0, 1])
def test_a_proposal_with_components_weighs_back_to_the_prior(given):
    prior = Parameters([stats.uniform(), stats.norm(), stats.uniform()]).prior(cut=3.0)
    mean, sd = np.array([[2.0, 3, -1], [-2, 0, 2]]), np.array([[1, 0.5, 1], [0.3, 1, 1.2]])
    proposal = Proposal(prior, Components(np.array([0.2, 0.1]), mean, sd)).after(given)
    x = proposal.sample(sobol(root_key(0, "test"), 0, 2**16, proposal.dimension)[0])
    weights = np.exp(proposal.log_weight(x))
    assert weights.mean() == pytest.approx(1, abs=2e-3)
    tail = (stats.norm.sf(2.8) - stats.norm.sf(3)) / (1 - 2 * stats.norm.sf(3))
    assert np.mean(weights * (x[:, -2] > 2.8)) == pytest.approx(tail, rel=0.02)
    assert np.mean(weights * (x[:, -1] > 0.9)) == pytest.approx(0.05, rel=0.02)


@NEWER
@pytest.mark.slow
def test_scipys_transformed_distributions_have_the_quantiles_of_their_named_equals():
    normal, scores = stats.Normal(), np.linspace(-5, 5, 21)[:, None]
    for given, named in [
        (stats.truncate(normal, -1, 2), stats.truncnorm(-1, 2)),
        (stats.exp(normal), stats.lognorm(1)),
        (stats.abs(normal), stats.halfnorm()),
        (stats.Mixture([stats.exp(normal)] * 2), stats.lognorm(1)),
    ]:
        prior = Parameters([given]).prior()
        theta = prior.theta(prior.from_scores(scores))
        np.testing.assert_allclose(named.cdf(theta), stats.norm.cdf(scores), atol=1e-7)


@pytest.mark.parametrize(
    "given", [stats.gamma(3), stats.truncnorm(-40, np.inf), stats.t(3), stats.weibull_min(2)]
)
def test_a_tabulated_prior_is_followed_far_into_its_tails(given):
    scores = np.array([[-12.3], [-6.01], [6.01], [17.2], [30.5]])
    theta = Parameters([given]).prior().theta(scores)
    found = np.where(scores < 0, stats.norm.ppf(given.cdf(theta)), stats.norm.isf(given.sf(theta)))
    np.testing.assert_allclose(found, scores, atol=2e-3)
