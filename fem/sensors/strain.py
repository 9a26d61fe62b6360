"""Strain gauges and extensometers."""

from __future__ import annotations

from typing import ClassVar

from fem.materials.law import MOTION
from fem.sensors.kind import Kind, Operand


class Strain(Kind):
    """The total strain. ``"xy"`` is half the engineering shear."""

    name, unit, role, rank, marker = "strain", "1", MOTION, 2, "s"
    direction, places = "xx", ("position", "over", "between")
    shared_keys = ("strain_component", "strain_angle")
    is_derivative = is_filmed = True
    operand = Operand.DISPLACEMENT_GRADIENT  # The weights of a direction are symmetric.
    logged_units: ClassVar = {"%": 1e-2, "mm/m": 1e-3, "microstrain": 1e-6}
