"""A handbook's table as a formula: straight lines between its points, and level beyond them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from fem.formulas.formula import Formula


def interpolation(name: str, points: Sequence[Formula], values: Sequence[Formula]) -> Formula:
    """Return the table's value at `name`. It has none where the `points` do not rise."""
    ramps = [values[0]]
    for low, high, first, last in zip(points, points[1:], values, values[1:], strict=False):
        width = high - low
        if width.names:
            width = Formula.apply("pow", Formula.apply("sqrt", width), Formula(2.0))
        clipped = Formula.apply("min", Formula.apply("max", Formula(name), low), high)
        ramps.append((last - first) / width * (clipped - low))
    return replace(_add(ramps), text="the table")


def _add(terms: Sequence[Formula]) -> Formula:
    """Add in pairs, so that a long table makes a shallow tree."""
    half = len(terms) // 2
    return _add(terms[:half]) + _add(terms[half:]) if half else terms[0]
