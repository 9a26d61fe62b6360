"""Stress sensors, such as a measurement by X-ray diffraction."""

from __future__ import annotations

from itertools import product
from typing import ClassVar

from fem.materials.law import MOTION, Setting
from fem.materials.material import Material
from fem.materials.tensors import ONE, VOIGT, ZERO, Matrix, components
from fem.sensors.kind import Kind, Operand


class Stress(Kind):
    """A component of the stress, or the normal stress along a direction."""

    name, unit, role, rank, marker = "stress", "Pa", MOTION, 2, "X"
    direction, operand = "xx", Operand.STRESS
    uses_material = is_derivative = True
    logged_units: ClassVar = {"MPa": 1e6, "kPa": 1e3, "ksi": 6.895e6, "psi": 6895.0}

    def reads(
        self, material: Material, setting: Setting, is_hookean: bool
    ) -> dict[Operand, Matrix]:
        """Apply Hooke's law. Where that does not hold, the solver has the stress itself."""
        places, has_hoop = _places(setting.dim), setting.hypothesis == "axisymmetric"
        if not is_hookean:
            known = components(setting.dim)
            return {self.operand: [[ONE if i == j else ZERO for j in known] for i in places]}
        stiffness, thermal, _ = material.laws.elasticity.response(setting)
        rows = (stiffness[place] for place in places)
        return {
            Operand.DISPLACEMENT_GRADIENT: [
                [*(row[place] for place in places[:-1]), row[2] if has_hoop else ZERO]
                for row in rows
            ],
            Operand.TEMPERATURE: [[0 - thermal[place]] for place in places],
        }


def _places(dim: int) -> list[int]:
    """Return the place in `VOIGT` of each entry of a gradient, and then of the hoop, or zz."""
    pairs = product(range(dim), repeat=2)
    return [*(VOIGT.index((min(pair), max(pair))) for pair in pairs), 2]
