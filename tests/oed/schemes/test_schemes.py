"""Rare regimes, ridges and many parameters: each scheme on what it is for."""

import numpy as np
import pytest
from scipy import stats

import oed
from oed.information.setup import set_up
from oed.nested.loop import Tile
from oed.parallel import Team
from oed.reduction.subspace import find_subspace
from oed.response.response import Response
from oed.schemes.ridge import Ridge
from oed.schemes.task import Task
from tests.problems import hard, reference, series

CASES = hard.THRESHOLDS | hard.HARD | series.EXPERIMENTS


def assert_holds(case, tol=1e-2, **options):
    result = oed.eig(case.problem, case.design, tol=tol, confidence=0.999, **case.options | options)
    assert result.converged, result.cause
    assert abs(result.value - case.value) <= result.error + case.uncertainty
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("yielding bar, 1.1%", "shared"),
        ("corner jump, 0.1%", "shared"),
        ("bolus", "ridge"),
        ("flash", "ridge"),
        ("reactor", "Laplace"),
        ("composite", "Laplace"),
        ("field of 1,000", "closed form"),
        ("field of 100, read everywhere", "closed form"),
        ("3 sums of 300 normals", "Laplace"),
    ],
)
def test_hard_problems_converge_within_their_bounds(name, scheme):
    assert scheme in assert_holds(CASES[name](), tol=2e-2).scheme


@pytest.mark.slow
def test_a_kink_on_the_edge_of_mattering_is_covered():
    # Rounding decides whether an interpolant serves here, so the scheme depends on the BLAS.
    assert_holds(CASES["tail kink, 0.01%"](), tol=2e-2)


@pytest.mark.slow
def test_a_result_says_what_could_have_gone_unseen():
    case = CASES["yielding bar, 1.1%"]()
    cheap, dear = (oed.eig(one.problem) for one in (case, hard.expensive(case)))
    assert 0 < cheap.unseen < 1e-3 and cheap.unseen < dear.unseen < 0.1
    assert "could have gone unseen" in cheap.notes[-1]
    older = {key: value for key, value in cheap.to_dict().items() if key != "unseen"}
    assert oed.Estimate.from_dict(older).unseen is None


def test_the_message_at_a_limit_says_what_was_spent_and_what_was_needed():
    with pytest.warns(oed.EstimateWarning):
        result = oed.eig(CASES["Mossbauer"]().problem, max_evaluations=60_000)
    assert f"after {result.evaluations:,} evaluations, the next step needs" in result.cause


def banana(sd):
    def model(theta, _):
        return np.column_stack([theta[:, 0] + theta[:, 1] ** 2 / 2, theta[:, 2] * 30 * sd])

    problem = oed.Problem(
        model, [stats.norm(), stats.norm(), stats.uniform()], oed.GaussianNoise(sd)
    )
    return Response(set_up(problem, None, oed.Settings(replicates=2), Team()), None)


@pytest.mark.slow
def test_a_ridge_weighs_its_own_draws_as_it_weighs_any_point():
    loop, tile = Ridge(Task(banana(1e-3), "test")), Tile(range(1), 0, 64)
    loop.prepare(32)
    outer = loop.draw_outer(tile)
    x, log_weight = loop.draw_inner(tile, outer, 0, 32)
    inside = abs(loop.free.scores(x)).max(axis=2) < 5
    assert inside.mean() > 0.9 and np.any(outer.proposals.cuts < 3)
    np.testing.assert_allclose(loop.log_weight(outer, x)[inside], log_weight[inside], atol=1e-2)


@pytest.mark.slow
def test_a_subspace_keeps_nuisance_parameters_apart():
    matrix = np.cos(np.outer([0.1, 0.5, 1.3], np.arange(60)))
    result = assert_holds(reference.linear(matrix, 0.5, [0, 7]), n_outer=128, n_inner=64, tol=None)
    assert "5 combinations" in result.notes[0]


def test_a_threshold_in_another_direction_is_not_dropped():
    def found(jump):
        prior, noise = [stats.norm()] * 20, oed.GaussianNoise(sd=1)
        problem = oed.Problem(lambda t, _: t[:, :1] + jump * (t[:, 1:2] > 3), prior, noise)
        return find_subspace([set_up(problem, None, oed.Settings(), Team())], thorough=True)

    assert found(0).dimension == 1 and found(30) is None


@pytest.mark.slow
def test_sensors_are_chosen_for_a_field_and_its_values_narrow():
    points = np.linspace(0, 1, 41)
    covariance = np.exp(-abs(points[:, None] - points) / 0.3)
    prior = stats.multivariate_normal(np.zeros(41), covariance)
    problem = oed.Problem(lambda t, read: t[:, list(read)], prior, oed.GaussianNoise(sd=0.05))
    assert {pick.candidate for pick in oed.select(problem, [0, 10, 40], 2)} == {0, 40}
    rows = oed.shrinkage(problem, [0])
    expected = np.sqrt(1 - covariance[0] ** 2 / (1 + 0.05**2))
    assert all(
        abs(row.posterior_sd - sd) <= 1.5 * row.error
        for row, sd in zip(rows, expected, strict=True)
    )
