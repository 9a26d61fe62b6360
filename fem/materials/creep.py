"""Creep along the stress deviator, at any rate in stress, strain, temperature and time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fem.formulas import Formula, Values
from fem.keys import CREEP_STRAIN, NOT_NEGATIVE, STRESS, TEMPERATURE, TIME, declare_property
from fem.materials.flow import Flow
from fem.materials.law import CREEP, local
from meshes.simplex import Floats
from oed.errors import InputError

RATE = declare_property(
    "creep_rate",
    "1/s",
    NOT_NEGATIVE,
    varies=(TEMPERATURE, STRESS, CREEP_STRAIN, TIME),
    is_required=True,
    meaning="Of the equivalent creep strain, under the von Mises `stress`.",
)

_STATE = {TEMPERATURE, local(STRESS), local(CREEP_STRAIN)}
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)

#: A step from t = 0 is halved this often towards it. The rest is summed as a geometric series.
_HALVINGS = 40


class Creep(Flow):
    """The rate of the equivalent creep strain.

    A step takes each factor in time alone at its mean, so that one like ``t ** -0.5`` is
    integrated exactly. In `formula`, names stand for those factors.
    """

    role, keys, marks = CREEP, (RATE,), (RATE.name,)
    has_rate = True

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        self._factors: dict[str, Formula] = {}
        self.formula = self._name_factors(self.formula)

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield nothing: only a solve has a stress to check the rate at."""
        yield from ()

    def means(self, values: Values, start: float, end: float) -> dict[str, Floats]:
        """Return each factor's mean between two times. `values` are columns."""
        if not (self._factors and end > start):
            return dict.fromkeys(self._factors, np.zeros((1, 1)))
        knots = np.array([start, end]) if start else end * 0.5 ** np.arange(_HALVINGS, -1, -1)
        if start and end > 2 * start:
            knots = np.geomspace(start, end, 2 + int(np.log2(end / start)))
        halves, means = np.diff(knots)[:, None] / 2, {}
        times = knots[:-1, None] + halves * (1 + _POINTS)
        for name, factor in self._factors.items():
            samples = factor({**values, TIME: times.reshape(1, -1)}).reshape(-1, *times.shape)
            parts = (samples * halves * _WEIGHTS).sum(axis=2)
            rest = 0.0 if start else _series(parts[:, 0], parts[:, 1])
            means[name] = ((parts.sum(axis=1) + rest) / (end - start))[:, None]
        return means

    def _name_factors(self, formula: Formula) -> Formula:
        if TIME not in formula.names:
            return formula
        if formula.names.isdisjoint(_STATE):
            self._factors[name := local(f"factor {len(self._factors)}")] = formula
            return Formula(name)
        if formula.head in ("+", "-"):
            return Formula(formula.head, tuple(map(self._name_factors, formula.operands)))
        of_state, others = formula.separate(_STATE)
        timed, untimed = of_state.separate([TIME])
        if timed.head in ("+", "-") and TIME not in others.names:
            timed = self._name_factors(timed)
        return timed * untimed * self._name_factors(others)


def _series(first: Floats, second: Floats) -> Floats:
    """Sum the rest of the geometric series that starts with `second` and then `first`."""
    ratio = np.divide(first, second, out=np.zeros_like(first), where=second != 0)
    if (ratio > 1 - 1e-6).any():
        raise InputError(
            "creep_rate grows like 1 / t or faster towards t = 0, so the creep strain is infinite. "
            "Keep the power of t above -1",
            key=RATE.name,
        )
    return np.asarray(first * ratio / (1 - ratio))
