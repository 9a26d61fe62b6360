"""The bound on a difference drops the errors that two designs share, and only those."""

import itertools
import json
import math

import numpy as np
import pytest
from scipy import stats

import oed
from tests.problems.coverage import designs

NOISE = oed.GaussianNoise(sd=0.5)


def exact(gain):
    return math.log1p((gain / 0.5) ** 2) / 2


def meshed(error, **declared):
    """The design is the gain, and `error(gain, h)` is that of the mesh."""
    model = oed.Discretized(
        lambda theta, d, h: theta * (d + error(d, h)), finest=2**-14, **declared
    )
    return oed.Problem(model, [stats.norm()], NOISE)


def is_covered(best, row):
    return abs(row.difference - exact(best.design) + exact(row.design)) <= row.difference_error


@pytest.mark.parametrize(
    "name", ["rod, small noise", "rod, mesh of order 2", "rod, correlated chain and mesh"]
)
def test_a_common_error_cancels(name):
    family = designs.FAMILIES[name]()
    for seed in range(2):
        pair = [[0.0, 1.0], [0.02, 0.97]]
        best, row = oed.compare(family.problem(seed), pair, seed=seed, **family.options)
        truth = family.eig(best.design) - family.eig(row.design)
        biases = sum(one.error - one.estimate.budget["statistical"] for one in (best, row))
        assert abs(row.difference - truth) <= row.difference_error < biases / 4
        assert not row.tied


def test_mesh_errors_of_opposite_signs_add_up():
    best, row = oed.compare(meshed(lambda d, h: (d - 1.5) * h**2, order=2), [1.0, 2.0])
    errors = [one.value - exact(one.design) for one in (best, row)]
    assert errors[0] > 0 > errors[1] and is_covered(best, row)


def test_a_slow_mesh_error_is_seen_once_the_fast_one_has_cancelled():
    for size, power in itertools.product([-0.05, -0.01, 0.01, 0.05], [1, 1.5]):
        problem = meshed(lambda d, h, c=size, p=power: h**2 + c * (d > 1) * h**p)
        assert is_covered(*oed.compare(problem, [1.0, 1.05]))


def test_an_extrapolated_value_is_compared_with_one_that_is_not():
    family = designs.FAMILIES["lognormal, mesh of order 1"]()
    best, row = oed.compare(family.problem(0), [[0.6, 0.7], [0.0, 1.0]])
    notes = ["extrapolation" in " ".join(one.estimate.notes) for one in (best, row)]
    truth = family.eig(best.design) - family.eig(row.design)
    assert notes == [True, False] and abs(row.difference - truth) <= row.difference_error


def test_the_error_of_a_chain_stays_where_one_design_folds_the_prior():
    """The slopes agree, but the loss of a sign is worth what the draws say of its frequency."""
    draws = oed.Samples(np.random.default_rng(0).normal(size=(2000, 1)))
    problem = oed.Problem(
        lambda theta, d: abs(theta - 1) if d else theta, draws, oed.GaussianNoise(sd=0.02)
    )
    _, row = oed.compare(problem, [0, 1], tol=0.3)
    theta = np.random.default_rng(1).normal(size=10_000)
    lost = np.logaddexp(0, stats.norm.logpdf(2 - theta) - stats.norm.logpdf(theta))
    assert row.difference_error > 1.96 * lost.std() / math.sqrt(2000)
    assert abs(row.difference - lost.mean()) <= row.difference_error


def test_stored_estimates_give_the_same_bound_and_older_ones_a_wider_one():
    class Shelf(dict):
        def load(self, index, stage):
            return oed.Estimate.from_dict(self[index, stage]) if (index, stage) in self else None

        def save(self, index, stage, estimate):
            self[index, stage] = json.loads(json.dumps(estimate.to_dict(), allow_nan=False))

    problem, shelf = meshed(lambda d, h: h**2, order=2), Shelf()
    first, again = (oed.compare(problem, [1.0, 1.1], checkpoint=shelf)[1] for _ in range(2))
    for record in shelf.values():
        del record["traces"]
    older = oed.compare(problem, [1.0, 1.1], checkpoint=shelf)[1]
    assert first.difference_error == again.difference_error < older.difference_error / 2
