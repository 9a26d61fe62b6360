"""The lattice in the data: its quadrature, its bounds, and when it stands aside."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import oed
from oed.information.setup import set_up
from oed.kernels import quadrature
from oed.nested.growth import grow
from oed.parallel import Team
from oed.response.response import Response
from oed.run import standard_error
from oed.schemes.lattice import Lattice
from oed.schemes.task import Task
from oed.settings import Settings
from tests.problems import reference

LATTICE = "lattice in the data"

SUITED = {
    "one axis": reference.REFERENCE["Huan-Marzouk, d = 1"],
    "three axes": lambda: reference.linear(np.diag([2, 1, 0.3]), 1),
    "minor axes": lambda: reference.linear(np.diag([2, 0.06, 0.05, 0.02]), 1),
    "weak signal": lambda: reference.linear(np.eye(6), 15),
    "long tail": reference.HARDER["lognormal"],
    "near a pole": reference.HARDER["near a pole"],
}


def informations(signals, weights, major, step, count):
    shifts = np.random.default_rng(0).random((count, major)).T
    low = signals[:, :major].min(axis=0)
    shape = quadrature.lattice_shape(np.ptp(signals[:, :major], axis=0), step)
    copies = np.repeat(signals.T[:, None], count, axis=1), np.tile(weights, (count, 1))
    return quadrature.informations(*copies, step, shifts, low, shape)


@pytest.mark.slow
@pytest.mark.parametrize("major", [1, 2, 3])
@pytest.mark.parametrize("step", [0.4, 2.5])
def test_the_rules_keep_to_their_bound_for_two_signals(major, step):
    offset, odds = np.array([0.9, 0.3, -0.2]), np.array([0.3, 0.7])
    centres = np.linalg.norm(offset) * np.array([1, -1])
    entropy, _ = integrate.quad(lambda y: special.entr(odds @ stats.norm.pdf(y - centres)), -12, 12)
    values, bias = informations(np.array([offset, -offset] * 2), np.tile(odds, 2), major, step, 400)
    miss = values[:, -1].mean() - (entropy - stats.norm.entropy())
    assert abs(miss) <= 4 * standard_error(values[:, -1]) + bias.mean()
    assert bias.mean() < [2e-3, 2e-4, 5e-6][major - 1]


MINOR_AXES = {
    "independent": lambda t, random: random.normal(size=(len(t), 2)) * [0.2, 0.1],
    "decided by the major one": lambda t, random: 0.1 * np.c_[t**2 - 1, np.sin(3 * t)],
    "of varying spread": lambda t, random: 0.15 * t[:, None] * random.normal(size=(len(t), 2)),
    "seldom far out": lambda t, random: 1.5 * (random.random((len(t), 2)) < 0.01),
    "two values": lambda t, random: random.choice([-0.3, 0.3], (len(t), 1)),
}


@pytest.mark.parametrize("name", MINOR_AXES)
def test_minor_axes_err_within_their_bound_and_at_fourth_order(name):
    random = np.random.default_rng(1)
    t, weights = random.normal(size=256), random.uniform(0.5, 1.5, 256)
    minor, errors = MINOR_AXES[name](t, random), []
    for scale in (1, 1 / 2):
        signals = np.column_stack([2 * t, scale * minor])
        exact, small = informations(signals, weights, signals.shape[1], 0.6, 1)
        values, bound = informations(signals, weights, 1, 0.6, 1)
        assert abs(values - exact)[0, -1] <= bound + small
        errors.append(bound.item())
    assert errors[1] < errors[0] / 12


def test_signals_far_apart_carry_the_logarithm_of_their_number():
    values = informations(20.0 * np.arange(8)[:, None], np.ones(8), 1, 0.6, 1)[0][0]
    assert values == pytest.approx(np.log([2, 2, 2, 2, 4, 4, 8]), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", SUITED)
def test_bounds_cover(name):
    case = SUITED[name]()
    results = [oed.eig(case.problem, case.design, tol=1e-3, seed=seed) for seed in range(40)]
    assert all(result.converged and result.scheme == LATTICE for result in results)
    covered = sum(abs(r.value - case.value) <= r.error + case.uncertainty for r in results)
    assert covered >= stats.binom.ppf(0.01, 40, 0.95)


@pytest.mark.slow
def test_a_coarse_lattice_is_refined():
    def squash(t):
        return 1.5 * t - 0.5 * t**3

    case = reference.scalar(lambda t: squash(squash(squash(t))), stats.uniform(-1, 2), 0.3)
    loose, tight = (oed.eig(case.problem, tol=tol) for tol in (1e-3, 2e-5))
    assert tight.converged and tight.scheme == LATTICE and tight.n_outer > loose.n_outer
    assert abs(tight.value - case.value) <= tight.error + case.uncertainty


@pytest.mark.slow
def test_minor_axes_that_take_the_whole_target_become_major_ones():
    case = reference.linear(np.diag([0.6, 0.5, 0.12]), 1)
    experiment = set_up(case.problem, None, Settings(tol=1e-3), Team())
    lattice = Lattice.planned(Task(Response(experiment, None), "eig"))
    coarse = lattice.resize(1, lattice.first_inner)
    _, finer, _ = grow([Lattice.planned(Task(lattice.response, "eig"))], 0.9 * coarse.truncation)
    assert finer.error < coarse.truncation and finer.truncation < 1e-5
    assert all(abs(one.samples.mean() - case.value) <= one.error for one in (coarse, finer))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (np.eye(2) * 100, {}),
        (np.eye(4) / 2, {}),
        (np.eye(1), {"n_outer": 2048}),
        (np.eye(1), {"surrogate": False}),
    ],
)
def test_other_schemes_take_what_does_not_suit(matrix, options):
    case = reference.linear(matrix, 1)
    result = oed.eig(case.problem, tol=1e-3, **options)
    assert result.scheme != LATTICE
    assert result.value == pytest.approx(case.value, abs=1e-3)


def test_the_work_limit_ends_it_with_a_bound_that_holds():
    case = reference.linear(np.cos(np.outer([1, 2], np.arange(10))), 1)
    with pytest.warns(oed.EstimateWarning, match="max_work"):
        result = oed.eig(case.problem, tol=1e-4, max_work=3e7)
    assert result.scheme == LATTICE and result.work <= 3e7
    assert abs(result.value - case.value) <= result.error < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_small_jump_is_not_smoothed_away_at_a_tight_tolerance(seed):
    case = reference.scalar(lambda t: t + 5 * (t > 0.9995), stats.uniform(), 0.3)
    result = oed.eig(case.problem, tol=4e-4, seed=seed)
    assert result.scheme != LATTICE
    assert result.value == pytest.approx(case.value, abs=1e-3)
