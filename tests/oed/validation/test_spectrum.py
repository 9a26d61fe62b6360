"""Principal axes by either route, and the first terms that a plane through the signals suggests."""

import numpy as np
import pytest
from scipy import stats

import oed
from oed.validation.spectrum import principal, principal_variances


@pytest.mark.parametrize("shape", [(200, 12), (12, 200), (5, 5)])
@pytest.mark.parametrize("largest", [3.0, 1e9])
@pytest.mark.parametrize("zeros", [0, 3])
def test_small_variances_survive_beside_large_ones(shape, largest, zeros):
    random, spreads = np.random.default_rng(0), np.array([largest, 1, 1e-2, 1e-3])
    left, right = (np.linalg.qr(random.normal(size=(size, 4)))[0] for size in shape)
    right = np.vstack([np.zeros((zeros, 4)), right])
    rows = left * spreads @ right.T
    variances, axes = principal(rows)
    for found in (variances, principal_variances(rows)):
        assert found[:4] == pytest.approx(spreads**2, rel=1e-3)
        assert len(found) == min(shape) and found[4:].sum() < 1e-12
    assert abs(axes[:4] @ right) == pytest.approx(np.eye(4), abs=1e-3)


def test_a_flat_signal_has_no_variance():
    variances, axes = principal(np.zeros((8, 3)))
    assert not variances.any() and axes @ axes.T == pytest.approx(np.eye(3))


@pytest.mark.parametrize(("curvature", "nodes"), [(0.0, 4), (0.3, 20)])
def test_a_cheap_polynomial_is_fitted_in_one_round_and_a_plane_gets_no_spare_term(curvature, nodes):
    batches = []

    def model(theta, _):
        batches.append(len(theta))
        return theta + curvature * np.roll(theta, 1, axis=1) ** 3

    result = oed.eig(oed.Problem(model, [stats.uniform(-1, 2)] * 3, oed.GaussianNoise(sd=0.5)))
    assert result.notes[0].startswith(f"an interpolant through {nodes} evaluations")
    # The first few, the other check points, and the nodes with the probes. The rest is the search.
    assert set(batches[3:]) == {4096}
