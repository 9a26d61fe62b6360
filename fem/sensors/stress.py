"""Stress sensors, such as a measurement by X-ray diffraction."""

from __future__ import annotations

from itertools import product

from fem.materials.law import MOTION, Setting
from fem.materials.material import Material
from fem.materials.tensors import VOIGT, ZERO, Matrix
from fem.sensors.kind import Kind, Operand


class Stress(Kind):
    """A component of the stress, or the normal stress along a direction."""

    name, unit, role, rank, marker = "stress", "Pa", MOTION, 2, "P"
    direction, is_derivative = "xx", True

    def reads(self, material: Material, setting: Setting) -> dict[Operand, Matrix]:
        """Apply Hooke's law."""
        stiffness, thermal, _ = material.elasticity.response(setting)
        pairs = product(range(setting.dim), repeat=2)
        places = [*(VOIGT.index((min(pair), max(pair))) for pair in pairs), 2]  # The hoop is zz.
        has_hoop = setting.hypothesis == "axisymmetric"
        rows = (stiffness[place] for place in places)
        return {
            Operand.DISPLACEMENT_GRADIENT: [
                [*(row[place] for place in places[:-1]), row[2] if has_hoop else ZERO]
                for row in rows
            ],
            Operand.TEMPERATURE: [[0 - thermal[place]] for place in places],
        }
