"""Von Mises plasticity at small strain, with isotropic and linear kinematic hardening."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fem.formulas import Formula
from fem.keys import NOT_NEGATIVE, PLASTIC_STRAIN, POSITIVE, TEMPERATURE, declare_property
from fem.materials.flow import Flow
from fem.materials.law import YIELD

YIELD_STRESS = declare_property(
    "yield_stress",
    "Pa",
    POSITIVE,
    varies=(TEMPERATURE, PLASTIC_STRAIN),
    is_required=True,
    meaning="By von Mises, with isotropic hardening.",
)
KINEMATIC = declare_property(
    "kinematic_modulus",
    "Pa",
    NOT_NEGATIVE,
    meaning="The uniaxial back stress over the plastic strain.",
)


class Plasticity(Flow):
    """The von Mises stress, less the back stress, stays within the yield stress.

    Attributes
    ----------
    kinematic
        In a uniaxial test, the back stress is this times the plastic strain (Prager's rule).
    """

    role, keys, marks = YIELD, (YIELD_STRESS, KINEMATIC), (YIELD_STRESS.name, KINEMATIC.name)

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        self.kinematic: Formula = given.get(KINEMATIC.name, Formula(0.0))
