"""Searches under constraints, choices, costs and limits, on linear Gaussian problems."""

import itertools
import math
import os
import signal

import numpy as np
import pytest
from scipy import stats

import oed

pytestmark = pytest.mark.slow


def scaled(gain):
    return oed.Problem(lambda theta, d: gain(d) * theta, [stats.norm()], oed.GaussianNoise(sd=1))


def rows(make, parameters):
    prior = [stats.norm()] * parameters
    return oed.Problem(lambda t, d: t @ np.transpose(make(d)), prior, oed.GaussianNoise(sd=1))


def information(matrix):
    matrix = np.asarray(matrix)
    return np.linalg.slogdet(np.eye(matrix.shape[1]) + matrix.T @ matrix)[1] / 2


QUADRATIC = rows(lambda times: 3 * np.vander(times, 3), 3)


def test_a_limit_on_a_share_of_the_prior_is_kept_and_used():
    def peak(theta, d):
        return d[0] * np.sqrt(d[1]) * np.exp(0.2 * theta)

    limits = [
        oed.Constraint(peak, at_most=8, probability=0.95),
        oed.Constraint(lambda d: d[1], at_most=4, name="time"),
        oed.Constraint(lambda d: d[0], at_least=0.5, name="idle"),
    ]
    best = oed.optimize(scaled(np.prod), [(0, 50), (1, 10)], constraints=limits)
    assert 0.98 * 8 <= peak(stats.norm.ppf(0.95), best.design) <= 8
    assert 3.999 <= best.design[1] <= 4
    assert [check.name for check in best.checks if check.binds] == ["peak", "time"]
    assert best.leeway[0].above == "peak" and best.leeway[0].below == "loss"


def test_nothing_feasible_names_the_fault_and_the_nearest_miss():
    limits = [oed.Constraint(sum, at_least=3, name="total"), oed.Constraint(max, at_most=9)]
    with pytest.raises(oed.Infeasible, match="total is 2, and must be at least 3") as caught:
        oed.optimize(scaled(sum), [(0, 1)] * 2, constraints=limits)
    assert caught.value.design == pytest.approx([1, 1], abs=1e-3)
    assert [check.holds for check in caught.value.checks] == [False, True]


def test_a_feasible_set_that_no_random_point_meets_is_found():
    gaps = oed.Constraint(lambda t: np.diff(np.sort(t)), at_least=0.21)
    best = oed.optimize(QUADRATIC, [(-1, 1)] * 10, constraints=[gaps])
    assert np.diff(best.design).min() >= 0.21 and best.checks[0].binds


def test_a_constraint_may_only_allow_or_refuse():
    best = oed.optimize(scaled(sum), [(0, 1)] * 2, constraints=[lambda d: d @ d <= 1])
    assert best.design @ best.design <= 1 and best.design.sum() > 0.99 * math.sqrt(2)


def test_fifteen_times_gather_at_the_known_optimum():
    best = oed.optimize(QUADRATIC, [(-1, 1)] * 15)
    assert list(best.design) == sorted(best.design), "exchangeable variables ascend"
    optimum = information(3 * np.vander(np.repeat([-1, 0, 1], 5), 3))
    assert information(3 * np.vander(best.design, 3)) >= optimum - 2e-3


def test_whole_numbers_and_labels_are_searched_with_the_rest():
    gains = {"foil": 1.0, "wire": 1.6, "film": 0.4}
    bounds = [oed.Choice(range(1, 40)), (0, 10), oed.Choice(list(gains))]
    budget = oed.Constraint(lambda d: d[0] * (d[1] + 2), at_most=60)
    problem = scaled(lambda d: math.sqrt(d[0]) * d[1] / (1 + d[1]) * gains[d[2]])
    best = oed.optimize(problem, bounds, constraints=[budget], starts=[[3, 1.0, "foil"]])
    count = max(range(5, 30), key=lambda n: math.sqrt(n) * (60 / n - 2) / (60 / n - 1))
    assert list(best.design) == [count, pytest.approx(60 / count - 2, rel=1e-3), "wire"]


def test_the_leeway_ends_where_the_stated_nats_are_lost():
    def gain(d):
        return 5 * math.exp(-((d[0] - 1) ** 2) - 400 * (d[1] - 1) ** 2)

    best = oed.optimize(scaled(gain), [(0, 2), (0, 2), (0, 2)])
    for axis in (0, 1):
        for end in (best.leeway[axis].low, best.leeway[axis].high):
            moved = np.where(np.arange(3) == axis, end, best.design)
            assert (
                0.04 <= information([[gain(best.design)]]) - information([[gain(moved)]]) <= 0.051
            )
    assert best.leeway[2] == oed.Leeway(0.0, 2.0, "bounds", "bounds")


def test_each_cost_buys_its_own_optimum():
    best = oed.optimize(scaled(np.prod), [(0, 3), (0, 3)], cost=sum)
    assert len(best.front) >= 5 and best.front[-1].value == best.value
    for offer in best.front:
        assert offer.value == pytest.approx(information([[offer.cost**2 / 4]]), abs=0.015)


def test_a_misleading_approximation_is_not_followed():
    """A fast wave has a large Fisher information, but its aliases leave little to learn."""

    def model(theta, d):
        return (1.5 - d[0]) * np.sin((1 + 40 * d[0]) * theta)

    problem = oed.Problem(model, [stats.uniform(-1, 2)], oed.GaussianNoise(sd=0.2))
    assert oed.optimize(problem, [(0, 1)]).design[0] < 0.15


def test_the_whole_call_keeps_to_the_limit_on_evaluations():
    calls = []
    problem = scaled(lambda d: d[0])
    counted = oed.Problem(
        lambda t, d: calls.append(len(t)) or problem.model(t, d), problem.prior, problem.noise
    )
    with pytest.warns(oed.EstimateWarning, match="max_evaluations = 20000"):
        best = oed.optimize(counted, [(0, 1)] * 6, max_evaluations=20_000)
    assert sum(calls) <= 20_000 and not best.converged and best.design[0] > 0.9
    assert abs(best.value - information([[best.design[0]]])) <= best.error


def test_a_callback_hears_of_ever_better_designs_and_last_of_the_winner():
    heard, limit = [], oed.Constraint(lambda d: d[0] + d[1], at_most=3)
    problem = scaled(lambda d: d[0] * d[1])
    best = oed.optimize(
        problem, [(0, 3)] * 2, constraints=[limit], cost=np.sum, callback=heard.append, tol=0.05
    )
    assert len(heard) > 3 and heard[-1] is best.design and np.prod(heard[0]) < np.prod(heard[2])
    assert max(map(sum, heard)) <= 3 + 1e-6
    picks = oed.select(rows(np.array, 2), [(1, 0), (2, 0), (0, 1)], 2, callback=heard.append)
    assert set(heard[-1]) == set(picks[-1].design) == {(2, 0), (0, 1)}
    with pytest.raises(TypeError, match="callback must be a function"):
        oed.optimize(problem, [(0, 3)] * 2, callback=True)


def test_the_eig_corrects_a_guide_whose_top_is_misplaced():
    def model(theta, d, h):
        return theta * 20 * np.exp(-np.sum((d - 0.45 - 0.1 * h**2) ** 2) * 4)

    family = oed.Discretized(model, coarsest=0.5, finest=2**-8, halves_error=True)
    problem = oed.Problem(family, [stats.norm()], oed.GaussianNoise(sd=1))
    best = oed.optimize(problem, [(0, 1)] * 2, tol=2e-3)
    assert best.design == pytest.approx([0.45, 0.45], abs=0.01)  # The guide's top is at 0.475.


@pytest.mark.parametrize("seed", range(6))
def test_a_curved_limit_is_used_up_and_leaves_other_variables_their_leeway(seed):
    def peak(theta, d):
        return d[0] * np.exp(0.3 * theta * d[0] ** 2)

    limit = oed.Constraint(peak, at_most=2, probability=0.95, expensive=True)
    problem = scaled(lambda d: d[0] * (2 - (d[1] - 0.5) ** 2))
    best = oed.optimize(problem, [(0, 3), (0, 1)], constraints=[limit], seed=seed, tol=0.03)
    assert best.checks[0].binds and best.leeway[1].high - best.leeway[1].low > 0.5


@pytest.mark.parametrize("stage", ["screening designs", "climbing", "polishing"])
def test_ctrl_c_returns_the_best_design_so_far(stage):
    pressed = []

    def press(now, done, total):
        if now == stage and not pressed:
            pressed.append(os.kill(os.getpid(), signal.SIGINT))

    gaps = oed.Constraint(lambda t: np.diff(np.sort(t)), at_least=0.01)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(oed.EstimateWarning, match="interrupted"):
            best = oed.optimize(QUADRATIC, [(-1, 1)] * 9, constraints=[gaps], progress=press)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert pressed and best.checks[0].holds and not best.converged
    assert abs(best.value - information(3 * np.vander(best.design, 3))) <= 0.01


@pytest.mark.parametrize(("count", "k"), [(12, 3), (22, 5)])
def test_the_choice_of_sensors_matches_exhaustive_search(count, k):
    candidates = np.random.default_rng(count).normal(size=(count, 4))
    picks = oed.select(rows(np.array, 4), list(candidates), k)
    subsets = itertools.combinations(range(count), k)
    best = max(subsets, key=lambda subset: information(candidates[list(subset)]))
    assert sorted(pick.index for pick in picks) == list(best)


def test_sensors_that_share_their_errors_are_not_summed():
    def noise(places):
        return oed.GaussianNoise(cov=np.exp(-abs(np.subtract.outer(places, places)) / 0.3))

    def exact(places):
        factor = np.linalg.cholesky(noise(places).cov)
        return information(np.linalg.solve(factor, 3 * np.vander(places, 2)))

    places = np.linspace(-1, 1, 16).tolist()
    problem = oed.Problem(lambda t, d: 3 * t @ np.vander(d, 2).T, [stats.norm()] * 2, noise)
    chosen = oed.select(problem, places, 3)[-1].design
    assert exact(chosen) >= max(map(exact, itertools.combinations(places, 3))) - 2e-3


def test_a_selection_keeps_its_spacing_and_prices_each_sensor():
    places = np.linspace(-1, 1, 21).tolist()
    spacing = oed.Constraint(lambda d: np.diff(np.sort(d)), at_least=0.3, name="spacing")
    picks = oed.select(QUADRATIC, places, 5, constraints=[spacing], cost=len)

    def value(chosen):
        is_spaced = np.all(np.diff(np.sort(chosen)) > 0.299)
        return information(3 * np.vander(chosen, 3)) if is_spaced else 0

    assert picks.checks[0].binds and [offer.cost for offer in picks.front] == [1, 2, 3, 4, 5]
    for count in (2, 3, 5):
        most = max(map(value, itertools.combinations(places, count)))
        assert value(picks.front[count - 1].design) == pytest.approx(most, abs=2e-3)
    with pytest.raises(oed.Infeasible, match="spacing is"):
        oed.select(QUADRATIC, places, 9, constraints=[spacing])
