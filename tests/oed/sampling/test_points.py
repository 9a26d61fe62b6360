"""Owen's scramble: the net property, true nesting, and the variance rate."""

import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import oed
from oed.sampling import directions
from oed.sampling.normal import normal_scores, rough_cdf, truncated_variance
from oed.sampling.points import child_keys, root_key, sobol, uniform


def keys(count, seed=0):
    return child_keys(root_key(seed), 0, count)


def test_direction_numbers_are_those_of_scipys_sequence():
    assert np.array_equal(directions.from_table(300)[:, :14], directions.from_sequence(300, 14))
    assert np.array_equal(directions.from_table(6)[:, :22], directions.from_sequence(6, 22))


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=25)
@given(seed=st.integers(0, 2**70), digits=st.integers(1, 14))
def test_every_elementary_box_holds_one_point(seed, digits):
    points = sobol(root_key(seed), 0, 2**digits, 2)[0]
    for split in range(digits + 1):
        cells = (points * [2**split, 2 ** (digits - split)]).astype(int)
        assert len(np.unique(cells @ [2**digits, 1])) == 2**digits


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    start=st.integers(0, 20_000), count=st.integers(1, 9000), draw=st.sampled_from([sobol, uniform])
)
def test_any_block_is_a_slice_of_the_whole(start, count, draw):
    whole = draw(keys(2), 0, 2**15, 3)
    assert np.array_equal(
        draw(keys(2)[1:], start, start + count, 2), whole[1:, start : start + count, :2]
    )
    assert whole.min() > 0 and whole.max() < 1


def test_the_scramble_is_nested_and_not_linear():
    """A linear scramble with a shift keeps a ^ b ^ c ^ d = 0; a nested one does not."""

    def parity(points):
        return np.bitwise_xor.reduce((points * 2**30).astype(np.int64), axis=-1)

    linear = [stats.qmc.Sobol(1, seed=seed).random(4)[:, 0] for seed in range(20)]
    assert not parity(np.array(linear)).any()
    later_digits = (parity(sobol(keys(4000), 0, 4, 1)[..., 0])[:, None] >> np.arange(28)) & 1
    assert abs(later_digits.mean(axis=0) - 0.5).max() < 0.04


def test_points_share_exactly_the_digits_that_they_shared_before():
    plain = (stats.qmc.Sobol(3, scramble=False).random(2**14) * 2**30).astype(np.int64)
    scrambled = (sobol(keys(1), 0, 2**14, 3)[0] * 2**30).astype(np.int64)
    order = np.random.default_rng(0).permutation(2**14)
    first_differences = [np.frexp(x ^ x[order])[1] for x in (plain, scrambled)]
    assert np.array_equal(*first_differences)


def test_each_point_is_uniform():
    for column in sobol(keys(5000), 4097, 4099, 2).reshape(5000, -1).T:
        assert stats.kstest(column, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("draw", "rate"), [(sobol, 3), (uniform, 1)])
def test_variance_rate_on_a_smooth_integrand(draw, rate):
    values = np.exp(draw(keys(200), 0, 2**13, 2).sum(axis=2))
    sizes = 2 ** np.arange(6, 14)
    variances = [values[:, :size].mean(axis=1).var() for size in sizes]
    assert -oed.fit_rate(sizes, variances).rate == pytest.approx(rate, abs=0.2)
    assert abs(values.mean() - (np.e - 1) ** 2) < 4 * np.sqrt(variances[-1] / 200)


def test_normal_scores_match_scipy():
    u = np.concatenate([np.geomspace(2**-53, 0.4, 500), 1 - np.geomspace(2**-53, 0.4, 500)])
    np.testing.assert_allclose(normal_scores(u), special.ndtri(u), rtol=2e-9)
    np.testing.assert_allclose(normal_scores(u, 2.5), stats.truncnorm(-2.5, 2.5).ppf(u), rtol=2e-9)
    assert truncated_variance(2.5) == pytest.approx(stats.truncnorm(-2.5, 2.5).var())


@pytest.mark.slow
def test_the_rough_distribution_function_is_good_to_a_millionth():
    x = np.linspace(-8, 8, 1999)
    assert [rough_cdf(one) for one in x] == pytest.approx(special.ndtr(x), rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", [0, 7, 2**32, 2**130 + 1])
@pytest.mark.parametrize("labels", [(), ("eig", "outer")])
def test_a_key_is_that_of_numpys_spawned_sequence(seed, labels):
    path = [zlib.crc32(label.encode()) for label in labels]
    expected = np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)
    assert root_key(seed, *labels) == expected
