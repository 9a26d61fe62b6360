"""Precision as a constraint, and the cheapest design that meets it, against closed forms."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import oed

NORMAL = [stats.norm()] * 3


def slopes(design):
    power, blend = design[:2]
    return power * np.array([[1, blend, 0.2], [blend**2, 1, 0.2]])


def deviation(matrix, sd=0.1):
    return np.linalg.inv(np.eye(3) + matrix.T @ matrix / sd**2)[0, 0] ** 0.5


def cost(design):
    return design[0] * (1 + design[1])


PROBLEM = oed.Problem(lambda t, d: t @ slopes(d).T, NORMAL, oed.GaussianNoise(sd=0.1))
BOUNDS = [(0.1, 5), (0, 0.9)]

ROWS = np.random.default_rng(1).normal(size=(14, 3))
PRICES = np.random.default_rng(2).uniform(1, 3, 14)
SENSORS = oed.Problem(lambda t, d: t @ ROWS[list(d)].T, NORMAL, oed.GaussianNoise(sd=0.3))


def test_a_verdict_on_the_precision_holds_only_at_the_far_end_of_its_bound():
    truth = deviation(slopes([1, 0.3]))
    limits = [oed.Constraint.precision(0, truth * factor) for factor in (1.2, 0.9999)]
    loose, tight = oed.check(PROBLEM, [1, 0.3], limits, tol=2e-2)
    assert loose.holds and not tight.holds and loose.name == "precision of theta[0]"
    assert abs(tight.value - truth) <= tight.error


@pytest.mark.slow
def test_the_cheapest_design_meets_the_precision_and_little_more():
    limit = {"type": "ineq", "fun": lambda design: 0.22 - deviation(slopes(design))}
    least = optimize.minimize(cost, [1, 0.2], bounds=BOUNDS, constraints=limit).fun
    constraints = [oed.Constraint.precision(0, 0.22)]
    best = oed.optimize(PROBLEM, BOUNDS, constraints=constraints, cost=cost, cheapest=True)
    assert deviation(slopes(best.design)) <= 0.22 and best.checks[0].binds and best.converged
    assert least <= cost(best.design) <= 1.03 * least


@pytest.mark.slow
def test_of_equally_cheap_designs_the_most_informative_wins():
    def matrix(design):
        return np.tile(np.eye(3) * (1 - (design[1] - 0.7) ** 2), (int(design[0]), 1))

    problem = oed.Problem(lambda t, d: t @ matrix(d).T, NORMAL, oed.GaussianNoise(sd=0.1))
    best = oed.optimize(
        problem,
        [oed.Choice(range(1, 9)), (0, 1)],
        constraints=[oed.Constraint.precision(0, 0.0555)],  # Three repeats give 0.0576 at best.
        cost=lambda design: 10 * design[0],
        cheapest=True,
        tol=2e-2,
    )
    assert best.design == pytest.approx([4, 0.7], abs=0.03) and len(best.checks) == 1


@pytest.mark.slow
@pytest.mark.parametrize("cheapest", [False, True])
def test_a_precision_out_of_reach_gives_the_best_that_keeps_the_other_limits(cheapest):
    hot = oed.Constraint(lambda design: design[0], at_most=2.0, name="power")
    reach = min(deviation(slopes([2.0, blend])) for blend in np.linspace(0, 0.9, 901))
    constraints = [oed.Constraint.precision(0, 0.02), hot]
    with pytest.raises(oed.Infeasible, match="precision of theta") as caught:
        oed.optimize(PROBLEM, BOUNDS, constraints=constraints, cost=cost, cheapest=cheapest)
    missed, kept = caught.value.checks
    assert kept.holds and abs(missed.value - reach) <= missed.error + 1e-3 * reach


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.3, 0.13, 0.09])
def test_the_cheapest_subset_is_that_of_an_exhaustive_search(limit):
    def price(chosen):
        return PRICES[list(chosen)].sum()

    subsets = (one for size in range(1, 6) for one in itertools.combinations(range(14), size))
    wanted = min((one for one in subsets if deviation(ROWS[list(one)], 0.3) <= limit), key=price)
    constraints = [oed.Constraint.precision(0, limit)]
    picks = oed.select(SENSORS, range(14), 5, constraints=constraints, cost=price, cheapest=True)
    assert sorted(picks[-1].design) == list(wanted) and picks.checks[0].binds


@pytest.mark.slow
def test_a_sweep_ranks_a_design_that_misses_the_precision_last():
    designs = [(5.0, 0.0), (2.0, 0.7)]  # The first teaches more, but not about theta[0].
    ranking = oed.compare(PROBLEM, designs, constraints=[oed.Constraint.precision(0, 0.17)])
    assert [(row.index, row.feasible) for row in ranking] == [(1, True), (0, False)]
    assert ranking[1].value > ranking[0].value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oed.Constraint.precision(0, 0), "at_most must be positive"),
        (lambda: oed.check(PROBLEM, [1, 0], [oed.Constraint.precision(3, 1)]), "from 0 to 2"),
        (lambda: oed.optimize(PROBLEM, BOUNDS, cheapest=True), "cost must be callable"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(oed.InputError, match=message):
        call()
