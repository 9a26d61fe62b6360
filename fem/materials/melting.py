"""Melting and freezing: a latent heat, taken up evenly between two temperatures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fem.formulas import Formula, Values
from fem.keys import NOT_NEGATIVE, TEMPERATURE, Rule, declare
from fem.materials.law import HEAT, MELTING, Law, missing
from meshes.simplex import Floats

LATENT_HEAT = declare(
    "latent_heat",
    "J/kg",
    NOT_NEGATIVE,
    is_required=True,
    meaning="Taken up evenly between `solidus` and `liquidus`.",
)
SOLIDUS = declare(
    "solidus", "K", is_absolute=True, is_required=True, meaning="Where melting starts."
)
LIQUIDUS = declare(
    "liquidus",
    "K",
    is_absolute=True,
    is_required=True,
    meaning="Where it ends; it may equal `solidus`.",
)
_RANGE = declare(
    "melting_range",
    rule=Rule("at most the liquidus, so that liquidus - solidus is at least 0", NOT_NEGATIVE.holds),
    shown=SOLIDUS.name,
)


class Melting(Law):
    """The melt stays in place, and keeps the solid's laws.

    Attributes
    ----------
    heat
        The latent heat per unit volume.
    """

    role, keys = MELTING, (LATENT_HEAT, SOLIDUS, LIQUIDUS)
    marks = (LATENT_HEAT.name, SOLIDUS.name, LIQUIDUS.name)
    is_thermal, is_linear = True, False

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        if "density" not in given:
            raise missing("density")
        self.solidus, self.liquidus = given[SOLIDUS.name], given[LIQUIDUS.name]
        self.width = self.liquidus - self.solidus
        middle = {TEMPERATURE: (self.solidus + self.liquidus) / 2}
        self.heat = given["density"].substitute(middle) * given[LATENT_HEAT.name]

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Add the order of the two temperatures."""
        yield from (*super().quantities(), (_RANGE.name, self.width))

    def check_beside(self, laws: Mapping[str, Law]) -> None:
        """Ask for the thermal constants."""
        if HEAT not in laws:
            raise missing("heat_capacity")

    def share(self, values: Values, temperatures: Floats) -> Floats:
        """Return the molten share. At its melting point, a pure substance counts as solid."""
        excess = temperatures - self.solidus(values)
        with np.errstate(all="ignore"):
            return np.where(excess > 0, np.minimum(excess / self.width(values), 1.0), 0.0)
