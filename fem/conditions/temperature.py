"""A prescribed temperature."""

from __future__ import annotations

from collections.abc import Iterator

from fem.conditions.condition import Condition
from fem.keys import TEMPERATURE, declare_load
from fem.loads.sites import Applied
from fem.materials.law import HEAT


class PrescribedTemperature(Condition):
    """The rise above the reference temperature."""

    key = declare_load("temperature", "K", is_absolute=True, meaning="The faces are held at this.")
    role, holds = HEAT, (TEMPERATURE,)

    def loads(self) -> Iterator[Applied]:
        """Yield the rise."""
        yield Applied.of("temperature", self.key, self.value, self.site)
