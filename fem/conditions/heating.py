"""Heaters: per unit area, per unit volume, or by their total power."""

from __future__ import annotations

from collections.abc import Iterator

from fem.conditions.condition import Condition
from fem.keys import TIME, declare_load
from fem.loads.sites import Applied
from fem.materials.law import HEAT


class HeatFlux(Condition):
    """Heat that enters per unit area and time. Inside the body, it is a foil heater."""

    key, role = declare_load("heat_flux", "W/m^2", synonyms=("flux",)), HEAT

    def loads(self) -> Iterator[Applied]:
        """Yield the heat."""
        yield Applied.of("heat", self.key, self.value, self.site)


class HeatSource(HeatFlux):
    """Heat per unit volume and time."""

    key = declare_load("heat_source", "W/m^3")


class HeatRate(HeatFlux):
    """A total power, spread evenly."""

    key = declare_load("heat_rate", "W", varies=(TIME,))
