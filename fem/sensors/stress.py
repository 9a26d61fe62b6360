"""Stress sensors, such as a measurement by X-ray diffraction."""

from __future__ import annotations

from itertools import product

from fem.materials.law import MOTION, Setting
from fem.materials.material import Material
from fem.materials.tensors import ONE, VOIGT, ZERO, Matrix, components
from fem.sensors.kind import Kind, Operand


class Stress(Kind):
    """A component of the stress, or the normal stress along a direction."""

    name, unit, role, rank, marker = "stress", "Pa", MOTION, 2, "P"
    direction, is_derivative = "xx", True

    def reads(self, material: Material, setting: Setting) -> dict[Operand, Matrix]:
        """Apply Hooke's law."""
        stiffness, thermal, _ = material.elasticity.response(setting)
        places, has_hoop = _places(setting.dim), setting.hypothesis == "axisymmetric"
        rows = (stiffness[place] for place in places)
        return {
            Operand.DISPLACEMENT_GRADIENT: [
                [*(row[place] for place in places[:-1]), row[2] if has_hoop else ZERO]
                for row in rows
            ],
            Operand.TEMPERATURE: [[0 - thermal[place]] for place in places],
        }

    def reads_inelastic(self, setting: Setting) -> dict[Operand, Matrix]:
        """Take the solver's own stress."""
        known, places = components(setting.dim), _places(setting.dim)
        return {Operand.STRESS: [[ONE if i == j else ZERO for j in known] for i in places]}


def _places(dim: int) -> list[int]:
    """Return those in `VOIGT` of a gradient's entries, and then of the hoop, which is zz."""
    pairs = product(range(dim), repeat=2)
    return [*(VOIGT.index((min(pair), max(pair))) for pair in pairs), 2]
