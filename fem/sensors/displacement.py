"""Displacement transducers."""

from __future__ import annotations

from typing import ClassVar

from fem.materials.law import MOTION
from fem.sensors.kind import Kind, Operand


class Displacement(Kind):
    """One component of the displacement."""

    name, unit, role, rank, marker = "displacement", "m", MOTION, 1, "^"
    direction, shared_keys, is_filmed = "x", ("displacement_component",), True
    operand = Operand.DISPLACEMENT
    logged_units: ClassVar = {"mm": 1e-3, "um": 1e-6, "in": 0.0254}
