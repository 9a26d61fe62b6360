"""Nested integrals against closed forms."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest

import oed

SAMPLERS = [(outer, inner) for outer in ("qmc", "mc") for inner in ("qmc", "mc")]


def total(y, x):
    return y.sum(axis=-1) + x.sum(axis=-1)


# Each is (f, g, d_outer, d_inner), and its integral.
SQUARE = (np.square, total, 2, 3), 2.5**2 + 2 / 12
LOGARITHM = (np.log, lambda y, x: 2 * (1 + y[..., 0]) * x[..., 0], 1, 1), 2 * math.log(2) - 1
KINK = (np.abs, lambda y, x: (y - x)[..., 0], 1, 1), 1 / 4
# The inner integral sits on the kink for every y, so the bias falls like the inner error.
ON_THE_KINK = (np.abs, lambda y, x: (x - 0.5)[..., 0], 1, 1), 0.0


@pytest.mark.slow
@pytest.mark.parametrize(("outer", "inner"), SAMPLERS)
@pytest.mark.parametrize(("integral", "exact"), [SQUARE, LOGARITHM, KINK, ON_THE_KINK])
def test_every_sampler_reaches_the_tolerance(integral, exact, outer, inner):
    result = oed.nested_integral(*integral, outer=outer, inner=inner, tol=3e-2, confidence=0.999)
    assert result.converged
    assert abs(result.value - exact) <= result.error <= 3e-2
    assert result.scheme == f"{outer} outer points, {inner} inner points"


@pytest.mark.slow
@pytest.mark.parametrize(("integral", "exact"), [SQUARE, LOGARITHM, KINK])
def test_the_bound_covers_the_error_without_being_idle(integral, exact):
    results = [oed.nested_integral(*integral, tol=2e-3, seed=seed) for seed in range(20)]
    ratios = np.array([abs(result.value - exact) / result.error for result in results])
    assert (ratios > 1).sum() <= 2
    assert ratios.max() > 0.1


@pytest.mark.parametrize(("inner", "variance"), [("mc", 1 / 12 / 4), ("qmc", 1 / 12 / 4**3)])
@pytest.mark.parametrize("count", [1, 3])
def test_inner_replicates_are_independent_and_averaged_before_f(inner, variance, count):
    """The square of the mean of x - 1/2 has the variance of that mean as its expectation."""
    _, g, *dimensions = ON_THE_KINK[0]
    sizes = {"n_outer": 1024, "n_inner": 4, "replicates": 8, "inner_replicates": count}
    result = oed.nested_integral(np.square, g, *dimensions, inner=inner, **sizes)
    assert result.value == pytest.approx(variance / count, rel=0.06)
    assert result.value <= result.error
    assert result.evaluations == math.prod(sizes.values())
    assert (result.n_outer, result.n_inner, len(result.samples)) == (1024, 4, 8)


def test_dlmc_means_plain_points_in_both_loops():
    sizes = {"n_outer": 64, "n_inner": 8}
    plain = oed.nested_integral(*SQUARE[0], outer="mc", inner="mc", **sizes)
    assert oed.nested_integral(*SQUARE[0], method="dlmc", **sizes).samples == plain.samples
    assert oed.nested_integral(*SQUARE[0], **sizes).error < plain.error / 5


def test_a_tolerance_out_of_reach_is_reported_with_a_bound_that_holds():
    with pytest.warns(oed.EstimateWarning, match="work limit"):
        result = oed.nested_integral(*SQUARE[0], tol=1e-12, max_work=1e7)
    assert not result.converged
    assert abs(result.value - SQUARE[1]) <= result.error


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": 3}, "f must be callable"),
        ({"d_outer": 0}, "d_outer must be at least 1"),
        ({"d_inner": 1.5}, "d_inner must be a whole number"),
        ({"d_inner": 10**6}, "the inner integral"),
        ({"outer": "sobol"}, "outer must be 'qmc' or 'mc'"),
        ({"inner": ["mc"]}, "inner must be 'qmc' or 'mc'"),
        ({"inner_replicates": 0}, "inner_replicates must be at least 1"),
        ({"truncate": True}, "an option of eig"),
        ({"toll": 1}, "did you mean 'tol'"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(oed.InputError, match=message):
        oed.nested_integral(**{"f": np.square, "g": total, "d_outer": 1, "d_inner": 1} | change)


@pytest.mark.parametrize(
    ("f", "g", "message"),
    [
        (np.square, lambda y, x: np.sum(y * x), "g must return shape .* last axis"),
        (np.square, lambda y, x: y[:, 0] * x[:, 0], "alone than in a batch.* last axis"),
        (np.square, lambda y, x: (y * x).sum(axis=1), "alone than in a batch"),
        (np.square, lambda y, x: 1j * total(y, x), "g raised .*complex"),
        (np.square, lambda y, x: np.where(x < 0.9, x, np.nan), r"g returned nan at \[0\."),
        (np.max, total, "f must return shape .* each entry"),
        (math.log, total, "f raised TypeError"),
    ],
)
def test_a_faulty_integrand_is_refused(f, g, message):
    with pytest.raises(oed.ModelError, match=message):
        oed.nested_integral(f, g, 1, 1)


def test_whole_numbers_may_come_as_floats():
    result = oed.nested_integral(np.square, total, 2.0, 3.0, inner_replicates=2.0)
    assert abs(result.value - SQUARE[1]) <= 1e-2


SCRIPT = """
import json, numpy as np, oed
def compute(comm):
    integral = np.square, lambda y, x: (y * x).sum(axis=-1), 3, 3
    result = oed.nested_integral(*integral, tol=1e-4, inner_replicates=2, comm=comm)
    pilot = oed.nested_pilot(*integral, sizes=((8, 8192, 2), (4, 8, 64)), comm=comm)
    return json.dumps([result.to_dict(), pilot.to_dict()])
"""


@pytest.mark.slow
def test_two_ranks_give_the_numbers_of_one(mpirun):
    main = "from mpi4py.MPI import COMM_WORLD as w\ntext = compute(w)\nif w.rank: print(text)"
    command = [*mpirun(2), sys.executable, "-c", SCRIPT + main]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    namespace = {}
    exec(SCRIPT, namespace)
    assert json.loads(done.stdout) == json.loads(namespace["compute"](None))
