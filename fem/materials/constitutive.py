"""The laws that a material's keys choose, and their joint weak form."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, cast

from fem.formulas import Formula
from fem.keys import POSITIVE, TEMPERATURE, Rule, declare
from fem.materials import LAWS
from fem.materials.conduction import AT_CONSTANT_STRESS, Conduction
from fem.materials.creep import Creep
from fem.materials.elasticity import Elasticity
from fem.materials.law import (
    CREEP,
    HEAT,
    MELTING,
    MOTION,
    YIELD,
    Law,
    Setting,
    Term,
    missing,
    storage,
)
from fem.materials.melting import Melting
from fem.materials.plasticity import Plasticity
from oed.errors import InputError

_REST = declare(
    "capacity_at_constant_strain",
    rule=Rule("above what the work of expansion takes, leaving a capacity above 0", POSITIVE.holds),
    shown=AT_CONSTANT_STRESS.name,
)


class ConstitutiveModel(dict[str, Law]):
    """A material's laws by their roles, from the formulas that are `given` for its keys."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__({role: law(given) for role, law in _choose(given).items()})
        if not self:
            raise missing("heat_capacity" if "density" in given else "density")
        for role, law in self.items():
            for key in sorted(given.keys() & _keys_of_others(role, type(law))):
                taken = " and ".join(one.name for one in law.keys if one.is_required)
                raise InputError(
                    f"give {taken}, or the constants that go with {key}, not both. An "
                    "orthotropic material has a list as its youngs_modulus."
                )
        for law in self.values():
            law.check_beside(self)

    @property
    def conduction(self) -> Conduction:
        """The law of heat."""
        return cast(Conduction, self[HEAT])

    @property
    def elasticity(self) -> Elasticity:
        """The law of motion."""
        return cast(Elasticity, self[MOTION])

    @property
    def plasticity(self) -> Plasticity | None:
        """The law of yield, if there is one."""
        return cast("Plasticity | None", self.get(YIELD))

    @property
    def creep(self) -> Creep | None:
        """The law of creep, if there is one."""
        return cast("Creep | None", self.get(CREEP))

    @property
    def melting(self) -> Melting | None:
        """The law of latent heat, if there is one."""
        return cast("Melting | None", self.get(MELTING))

    @property
    def has_history(self) -> bool:
        """Whether the material yields or creeps."""
        return any(law.has_history for law in self.values())

    @property
    def is_hookean(self) -> bool:
        """Whether the stress, if there is any, is linear in the strain and the temperature."""
        return not self.has_history and (MOTION not in self or self.elasticity.is_linear)

    @property
    def melts(self) -> bool:
        """Whether there is a latent heat, or a heat capacity that could hide one as a peak."""
        is_plain = HEAT not in self or self.conduction.capacity.degree(TEMPERATURE) < math.inf
        return MELTING in self or not is_plain

    def capacity(self, constant_stress: bool) -> Formula:
        """Return the heat capacity per unit volume at constant stress, or at constant strain."""
        law = self.conduction
        sign = constant_stress - (law.capacity_key == AT_CONSTANT_STRESS.name)
        work = self.elasticity.expansion_heat if sign and MOTION in self else 0.0
        return cast(Formula, law.capacity + sign * work)

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield each constant under the name of its rule."""
        for law in self.values():
            yield from law.quantities()
        if HEAT in self and self.conduction.capacity_key == AT_CONSTANT_STRESS.name:
            yield _REST.name, self.capacity(constant_stress=False)

    def terms(self, setting: Setting, deforms: bool, is_hookean: bool) -> Iterator[Term]:
        """Yield the weak form, in a body that `deforms` or not, and `is_hookean` or not.

        If the body is not, the heat of deformation is counted from the stress, and not the strain.
        """
        if HEAT in self:
            yield Term("capacity", storage, [self.capacity(not is_hookean)])
        for law in self.values():
            if law.is_thermal:
                yield from law.terms(setting)
            elif deforms:
                stores = is_hookean and HEAT in self
                yield from (x for x in law.terms(setting) if stores or x.operator != "capacity")


def overlay(base: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of `base` with `own`, whose choice of a law replaces that of `base`."""
    marks = {key: value for key, value in own.items() if any(key in law.marks for law in LAWS)}
    replaced = {key for pair in _choose(marks).items() for key in _keys_of_others(*pair)}
    for law in (law for law in LAWS if not own.keys().isdisjoint(law.alternatives)):
        replaced |= {*law.alternatives}
    return {key: value for key, value in base.items() if key not in replaced} | dict(own)


def _choose(given: Mapping[str, Any]) -> dict[str, type[Law]]:
    return {law.role: law for law in reversed(LAWS) if law.applies(given)}


def _keys_of_others(role: str, law: type[Law]) -> set[str]:
    """Return the keys that only the other laws of this role take."""
    rivals = {key.name for other in LAWS if other.role == role for key in other.keys}
    return rivals - {key.name for key in law.keys}
