"""The allocation against a search that knows nothing of how it works."""

import itertools
import math

import numpy as np
import pytest

import oed
from oed.nested.allocation import DiscretizationLaws, LevelBounds, SamplingLaws, allocate

LEVELS = [2.0**-k for k in range(2, 14)]


def random_case(seed):
    rng = np.random.default_rng(seed)
    laws = SamplingLaws(*rng.uniform(0, 2, 2), *10 ** rng.uniform(-2, 3, 3))
    mesh = DiscretizationLaws(10 ** rng.uniform(-1, 0.5), rng.uniform(1, 2), rng.uniform(1, 4))
    return laws, mesh, 10 ** rng.uniform(-2.5, -1), rng.choice([1.96, 4.47]), rng.choice([1, 16])


def errors(laws, mesh, n, m, h, constant, replicates):
    """Return the statistical error and the bias, as the paper's two constraints have them."""
    variance = laws.c1 / n ** (1 + laws.beta) + laws.c2 / (n * m ** (1 + laws.delta))
    bias = laws.c3 / m ** (1 + laws.delta) + (mesh.constant * h**mesh.eta if mesh else 0)
    return constant * math.sqrt(variance / replicates), bias


def brute_force(laws, mesh, resolutions, tol, constant, replicates):
    """Return the least work over every N, M and h."""
    h, least = np.array(resolutions), math.inf
    for n, m in itertools.product([2.0**k for k in range(40)], repeat=2):
        works = replicates * n * m * h ** -(mesh.gamma if mesh else 0)
        feasible = sum(errors(laws, mesh, n, m, h, constant, replicates)) <= tol
        least = min(least, np.where(feasible, works, math.inf).min())
    return least


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["exact", "levels", "any h"])
def test_the_plan_is_feasible_and_as_cheap_as_a_brute_force_search(seed, kind):
    laws, mesh, tol, constant, replicates = random_case(seed)
    levels = LevelBounds({h: mesh.constant * h**mesh.eta for h in LEVELS}, mesh.gamma)
    mesh, resolutions, grid_error = {
        "exact": (None, [1.0], 0),
        "levels": (mesh, LEVELS, 0),
        "any h": (mesh, np.geomspace(1e-5, 10, 1400), 0.05),
    }[kind]
    plan = allocate(laws, tol, constant, levels if kind == "levels" else mesh, replicates)

    statistical, bias = errors(laws, mesh, plan.n_outer, plan.n_inner, plan.h, constant, replicates)
    assert statistical == pytest.approx(plan.kappa * tol)
    assert bias <= (1 - plan.kappa) * tol * (1 + 1e-9)
    cost = plan.h**-mesh.gamma if mesh else 1
    assert plan.work == pytest.approx(replicates * plan.n_outer * plan.n_inner * cost)
    searched = brute_force(laws, mesh, resolutions, tol, constant, replicates)
    assert 1 - 1e-9 <= searched / plan.work <= 1 + grid_error + 1e-9


@pytest.mark.parametrize(
    ("excess", "mesh", "exponent"),
    [
        (2, None, 10 / 9),
        (1, None, 3 / 2),
        (0, None, 3),
        (2, DiscretizationLaws(1, eta=2, gamma=3), 10 / 9 + 3 / 2),
    ],
)
def test_work_grows_with_the_exponents_of_the_theory(excess, mesh, exponent):
    tolerances = np.logspace(-2, -9, 40)
    laws = SamplingLaws(excess, excess, 1, 1, 1)
    work = [allocate(laws, tol, 1.96, mesh).work for tol in tolerances]
    assert -oed.fit_rate(tolerances, work).rate == pytest.approx(exponent, abs=0.03)


def test_no_plan_leaves_the_range_in_which_the_laws_hold():
    plan = allocate(SamplingLaws(2, 2, 1, 1, 1, least_outer=512, least_inner=32), 0.5, 1.96)
    assert (plan.n_outer, plan.n_inner) == (512, 32)


def test_a_measurement_above_its_law_replaces_it():
    laws = SamplingLaws(2, 2, 1e-9, 1e-9, 1e-9, outer_variance=[1, 1], bias=[1, 1, 1, 1e-3])
    plan = allocate(laws, 0.01, 1.96)
    assert (plan.n_outer, plan.n_inner) == (4, 8)


def test_a_tolerance_below_the_error_of_the_finest_level_is_refused():
    mesh = LevelBounds({0.25: 1 / 16, 0.125: 1 / 64}, gamma=4)
    with pytest.raises(oed.InputError, match=r"reach tol = 0\.01; loosen"):
        allocate(SamplingLaws(2, 2, 1, 1, 1), 0.01, 1.96, mesh)
