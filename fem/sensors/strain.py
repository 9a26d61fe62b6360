"""Strain gauges and extensometers."""

from __future__ import annotations

from fem.materials.law import MOTION, Setting
from fem.materials.material import Material
from fem.sensors.kind import Kind, Operand


class Strain(Kind):
    """The total strain. ``"xy"`` is half the engineering shear."""

    name, unit, role, rank, marker = "strain", "1", MOTION, 2, "s"
    direction, places = "xx", ("position", "over", "between")
    shared_keys = ("strain_component", "strain_angle")
    is_derivative = is_filmed = True

    def reads(self, material: Material, setting: Setting) -> dict[Operand, None]:
        """Read the gradient: a direction's weights are symmetric."""
        return {Operand.DISPLACEMENT_GRADIENT: None}
