"""Formulas mean what Python would mean by them, and nothing else gets through."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem.formulas import Formula, parse
from oed.errors import InputError

seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)
VALUES = {"a": 1.25, "b_2": 0.75, "x": 2.0}

expressions = st.recursive(
    st.sampled_from([*VALUES, "2.", "0.5", "3e0", ".25"]),
    lambda inner: st.one_of(
        st.builds(
            "{} {} {}".format, inner, st.sampled_from(["+", "-", "*", "/", "**", "%"]), inner
        ),
        st.builds("{}({})".format, st.sampled_from(["", "-", "sin", "tanh", "abs"]), inner),
        st.builds("-{}".format, inner),
        st.builds("max({}, {}, a)".format, inner, inner),
    ),
    max_leaves=8,
)


@pytest.mark.slow
@seeded
@given(expressions)
def test_precedence_is_that_of_python(text):
    try:
        expected = float(eval(text, {"sin": math.sin, "tanh": math.tanh, **VALUES}))
        formula = parse(text)
    except (ArithmeticError, TypeError, InputError):  # It has no real value.
        return
    if np.isfinite(formula(VALUES)):
        assert formula(VALUES) == pytest.approx(expected, rel=1e-9)
        assert math.prod(part(VALUES) for part in formula.separate("x")) == pytest.approx(expected)
        assert "x" not in formula.separate("x")[1].names
        assert formula.substitute(VALUES).head == pytest.approx(expected)


@pytest.mark.slow
@seeded
@given(st.text("ab1e.+-*/^%(),<=> _'[]:;²\n\0") | st.text())
def test_any_text_is_a_formula_or_a_refusal(text):
    try:
        formula = parse(text)
    except InputError as error:
        assert "formula" in str(error)
    else:
        assert np.shape(formula(dict.fromkeys(formula.names, 1.0))) == ()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("1 < x <= 2 and not a > 2", 1),
        ("x < 1 or a == 1", 0),
        ("step(0) + step(x)", 1),
        ("ln(exp(x)) * cos(pi)", -2),
        ("erfc(0) \u00d7 \u2212x", -2),
    ],
)
def test_values(text, value):
    assert parse(text)(VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("9**9**9", "not a finite number"),
        ("a + 1e999", "not a finite number"),
        ("a * sqrt(-1)", "not a finite number"),
        ("__import__('os').system('true')", "unknown function '__import__'"),
        ("a.real", "no code"),
        ("[a for a in b]", "no code"),
        ("10\u2074", "unexpected"),
        ("x\u00b2", "unexpected"),
        ("2 a", "Put an operator"),
        ("1,5 * a", "decimals with a point"),
        ("sinn(a)", "Did you mean 'sin'"),
        ("hypot(a)", "it takes 2"),
        ("(a", "ends too early"),
        ("", "ends too early"),
        ("(" * 900 + "a" + ")" * 900, "limit of 100"),
        ("-" * 1900 + "a", "limit of 100"),
        ("a+" * 900 + "a", "limit of 100"),
        ("a" * 2001, "2,000 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, words):
    with pytest.raises(InputError, match=words):
        parse(text)


def test_equal_products_become_equal_formulas():
    a, b = parse("a"), parse("1 + b")
    assert (2 * a * b / a).separate("b") == (b, Formula(2.0))
    assert a * b == b * a
    assert not a * 0
