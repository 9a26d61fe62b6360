"""Displacement transducers."""

from __future__ import annotations

from fem.materials.law import MOTION, Setting
from fem.materials.material import Material
from fem.sensors.kind import Kind, Operand


class Displacement(Kind):
    """One component of the displacement."""

    name, unit, role, rank, marker = "displacement", "m", MOTION, 1, "^"
    direction, shared_keys, is_filmed = "x", ("displacement_component",), True

    def reads(self, material: Material, setting: Setting) -> dict[Operand, None]:
        """Read it as it is."""
        return {Operand.DISPLACEMENT: None}
