"""Thresholds among many parameters, in directions that no typical Jacobian shows."""

import math

import numpy as np
import pytest
from scipy import stats

import oed
from tests.problems.reference import scalar_eig

SCORES = stats.norm.ppf((np.arange(2**20) + 0.5) / 2**20)
SHAPES = {
    "hinge": lambda z: 100 * np.maximum(z - 2.6, 0),
    "rarer hinge": lambda z: 100 * np.maximum(z - 3.1, 0),
    "jump": lambda z: 30.0 * (z > 2.6),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::oed.EstimateWarning")
@pytest.mark.parametrize("count", [40, 200])
@pytest.mark.parametrize("name", SHAPES)
def test_a_threshold_in_the_tails_is_within_the_bound(name, count):
    def model(theta, _):
        first, second = (half.sum(1) / math.sqrt(count / 2) for half in np.split(theta, 2, axis=1))
        return np.column_stack([first, SHAPES[name](second)])

    truth = math.log(2) / 2 + scalar_eig(SHAPES[name](SCORES), 1.0)
    problem = oed.Problem(model, [stats.norm()] * count, oed.GaussianNoise(sd=1.0), expensive=True)
    result = oed.eig(problem, max_work=2e9)
    assert abs(result.value - truth) <= result.error
    assert result.converged or name == "jump"
