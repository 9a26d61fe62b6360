"""Heaters: per unit area, per unit volume, or by their total power."""

from __future__ import annotations

from collections.abc import Iterator

from fem.conditions.condition import Condition
from fem.keys import TIME, declare_load
from fem.loads.sites import Applied
from fem.materials.law import HEAT


class HeatFlux(Condition):
    """Heat that enters per unit area and time. Inside the body, it is a foil heater."""

    role = HEAT
    key = declare_load(
        "heat_flux",
        "W/m^2",
        synonyms=("flux",),
        meaning="Heat that enters. On inner faces it is a foil heater.",
    )

    def loads(self) -> Iterator[Applied]:
        """Yield the heat."""
        yield Applied.of("heat", self.key, self.value, self.site)


class HeatSource(HeatFlux):
    """Heat per unit volume and time."""

    key = declare_load("heat_source", "W/m^3", meaning="Heat per volume.")


class HeatRate(HeatFlux):
    """A total power, spread evenly."""

    key = declare_load("heat_rate", "W", varies=(TIME,), meaning="A total power, spread evenly.")
