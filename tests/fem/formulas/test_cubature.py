"""Interval arithmetic encloses, and the cubature that rests on it finds what samples would miss."""

import math

import numpy as np
import pytest

from fem.formulas import parse
from fem.formulas.formula import FUNCTIONS
from fem.formulas.ranges import RangeSurvey
from fem.loads.history import History
from fem.loads.schedules import Schedule
from fem.loads.totals import integrate, integrate_in_time
from meshes import Mesh
from meshes.simplex import subdivision
from oed.errors import InputError

TEXTS = [
    *(f"{name}(x)" for name, (count, _) in FUNCTIONS.items() if count == 1),
    *(f"{name}(x, 1 - x * x)" for name, (count, _) in FUNCTIONS.items() if count == 2),
    *(f"x^{power}" for power in (2, 3, -1, -2, 0.5)),
    *(f"x * x {head} 0.5 + x" for head in ("<", "<=", ">", ">=", "==", "!=")),
    "mod(x, 0.7) < 0.2 and abs(x) > 1 or not x < 2",
    "1 / (x - 0.3) + 2^x * (x - 1) * (x - 1)",
]


@pytest.mark.parametrize("text", TEXTS)
def test_a_range_holds_every_value(text):
    random, formula = np.random.default_rng(0), parse(text)
    starts = random.uniform(-4, 4, (300, 1))
    ends = np.hstack([starts, starts + 10 ** random.uniform(-3, 0.7, starts.shape)])
    found = RangeSurvey({"x": ends}, "x")(formula)
    values = formula({"x": np.linspace(*ends.T, 50, axis=1)})
    slack = 1e-12 * np.abs(values)
    assert not np.any((values < found.low - slack) | (values > found.high + slack))
    assert not np.isfinite(values).all() or np.median(found.high - found.low) < 10


def simplex(dim):
    """Return the simplex that just holds the unit cube, in a few cells."""
    corners = subdivision(dim, 2)[..., 1:].reshape(-1, dim) * dim / 2
    return Mesh(corners, np.arange(len(corners)).reshape(-1, dim + 1), dim, 1)


@pytest.mark.parametrize(
    ("dim", "text", "value"),
    [
        (1, "sqrt((x - 0.999)^2) < 1e-6", 2e-6),
        (1, "mod(x, 0.01) < 1e-5", 1e-3),
        (1, "1 / (1 + (x / 1e-6)^2)", 1e-6 * math.atan(1e6)),
        (2, "hypot(x - 0.3, y - 0.4) < 1e-5", math.pi * 1e-10),
        (2, "abs(hypot(x - 0.4, y - 0.4) - 0.2) < 1e-6", 0.8e-6 * math.pi),
        (2, "abs(x - 0.3) + abs(y - 0.6) < 1e-4", 2e-8),
        (2, "exp(-((x - 0.3)^2 + (y - 0.4)^2) / 1e-10)", math.pi * 1e-10),
        (2, "x * (hypot(x - 0.3, y - 0.4) < 0.1)", 0.003 * math.pi),
        (3, "0.2 < x < 0.20001 and 0.3 < y < 0.5 and 0.4 < z < 0.401", 2e-9),
        pytest.param(3, "exp(-z / 1e-5)", 4.5e-5 - 3e-10, marks=pytest.mark.slow),
        pytest.param(
            3,
            "hypot(hypot(x - 0.3, y - 0.4), z - 0.5) < 1e-3",
            4e-9 * math.pi / 3,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_narrow_shape_is_integrated(dim, text, value):
    found = integrate(parse(text), simplex(dim))
    assert found.value == pytest.approx(value, rel=1e-5, abs=0)
    assert found.error < 1e-4 * value


@pytest.mark.parametrize(
    ("text", "dose", "jumps"),
    [
        ("mod(t, 1) < 0.01", 0.64, 127),
        ("(t > 32) * (t < 32.00001)", 1e-5, 2),
        ("max(0, 1 - abs(t - 20.1) / 1e-4)", 1e-4, 0),
        ("exp(-((t - 20.1) / 1e-4)^2)", 1e-4 * math.sqrt(math.pi), 0),
        ("sin(16 * pi * t)^2", 32, 0),
    ],
)
def test_the_knots_in_time_follow_a_formula(text, dose, jumps):
    history = History("it", Schedule(), parse(text), np.zeros((1, 2)))
    breaks = history.breaks(64.0, {})
    knots = np.unique([0, 64, *breaks.jumps, *breaks.bends])
    nodes, weights = np.polynomial.legendre.leggauss(2)
    times = knots[:-1, None] + np.diff(knots)[:, None] * (1 + nodes) / 2
    received = np.diff(knots) @ history(times.ravel(), {}).reshape(-1, 2) @ weights / 2
    assert (received, len(breaks.jumps)) == (pytest.approx(dose, rel=1e-5), jumps)
    assert integrate_in_time(parse(text), Schedule(), {}, 64.0).value == pytest.approx(
        dose, rel=1e-6
    )


@pytest.mark.slow
def test_a_switch_that_is_too_frequent_names_the_periodic_form():
    with pytest.raises(InputError, match="until, period"):
        History("it", Schedule(), parse("mod(t, 1e-7) < 1e-8"), np.zeros((1, 2))).breaks(1.0, {})
