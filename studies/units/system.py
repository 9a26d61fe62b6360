"""The units that a study's numbers are in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from oed import InputError
from studies.units.dimension import KELVIN, Dimension
from studies.units.registry import Unit

#: The kelvin at which each scale has its zero.
SCALES = {"degC": 273.15, "K": 0.0}


@dataclass(frozen=True)
class Units:
    """The units of one study.

    Attributes
    ----------
    is_used
        Whether it uses units, and so works in SI. If not, its numbers are in any consistent ones.
    scale
        The scale of its temperatures. Without one they are rises.
    dimensions
        Of the names in its prior and its design, as far as they are known.
    temperatures
        Those names that stand for temperatures, and not for differences.
    """

    is_used: bool = False
    scale: str | None = None
    dimensions: Mapping[str, Dimension] = field(default_factory=dict)
    temperatures: frozenset[str] = frozenset()

    def label(self, dimension: Dimension | None, is_temperature: bool = False) -> str | None:
        """Return the unit that results of this dimension are in, if that is known."""
        if not self.is_used or dimension is None:
            return None
        return self.scale if self.scale and is_temperature else str(dimension)

    def of_name(self, name: str) -> str | None:
        """Return the unit of a parameter or a setting."""
        return self.label(self.dimensions.get(name), name in self.temperatures)

    def convert(
        self, values: Any, unit: Unit, expected: Dimension | None, is_temperature: bool
    ) -> Any:
        """Return numbers that are in `unit` in the study's own."""
        size = unit.size(expected)
        if not (is_temperature and unit.dimension == KELVIN):
            return values * size
        if self.scale is None and unit.zero:
            raise InputError(
                f"without temperature_scale, temperatures are rises, and {unit.text} is absolute. "
                'Add temperature_scale = "degC" to [model], or give a rise in K or delta_degF.'
            )
        if self.scale and unit.is_difference:
            raise InputError(
                f"with temperature_scale this is a temperature, and {unit.text} is a difference. "
                "Write degC, degF or K."
            )
        return values * size + round(unit.zero - SCALES[self.scale or "K"], 12)
