"""A solid: the values of some keys, and the laws that they choose."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any, cast

from fem.formulas import Formula, Scalar, read
from fem.keys import POSITIVE, TEMPERATURE, Rule, constant, declare, require, untabled
from fem.materials import LAWS
from fem.materials.conduction import AT_CONSTANT_STRESS, Conduction
from fem.materials.elasticity import Elasticity
from fem.materials.isotropic import RATIO, Isotropic, Lame, Moduli
from fem.materials.law import HEAT, MELTING, MOTION, Flow, Law, Setting, Term, storage
from oed.errors import InputError

MATERIAL_KEYS = {key.name: key for law in LAWS for key in law.keys}

_REST = declare(
    "capacity_at_constant_strain",
    rule=Rule("above what the work of expansion takes, leaving a capacity above 0", POSITIVE.holds),
    shown=AT_CONSTANT_STRESS.name,
)


@dataclass(frozen=True)
class Material:
    """A solid, in any consistent units. `of` makes one from any keys of a study.

    The defaults are those of the paper's plate, in MPa, m, kg and K, with three constants left
    to parameters of the same names. The heat capacity is per unit mass. The conductivity may
    have one entry for each axis. Any property may be a formula in the rise ``T``, or a table such
    as ``{"temperatures": [0, 100], "values": [45, 43]}``.
    """

    lame_lambda: Scalar | None = 7000 / 1.56
    lame_mu: Scalar | None = 35000 / 1.3
    density: Scalar | None = 2700.0
    reference_temperature: Scalar | None = 293.0
    expansion: Scalar | tuple[Scalar, ...] | None = "expansion"
    heat_capacity: Scalar | None = "heat_capacity"
    conductivity: Scalar | tuple[Scalar, ...] | None = "conductivity"
    _others: tuple[tuple[str, Any], ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        others = dict(self._others)
        for key, value in self.given.items():
            plain = _each(value, partial(untabled, key))
            if key in others:
                others[key] = plain
            else:
                object.__setattr__(self, key, plain)
        object.__setattr__(self, "_others", tuple(others.items()))
        for key, formula in self.quantities():
            if not formula.names:
                require(key, formula, {})

    @classmethod
    def of(cls, **keys: Any) -> Material:
        """Return the material with these keys of ``[model.material]``, and no defaults."""
        for name in sorted(keys.keys() - MATERIAL_KEYS.keys()):
            raise InputError(f"no material law has the key {name!r}", key=name)
        own = {one.name: keys.pop(one.name, None) for one in fields(cls) if not one.kw_only}
        return cls(**own, _others=tuple(sorted(keys.items())))

    @classmethod
    def from_youngs_modulus(
        cls,
        youngs_modulus: Scalar,
        poisson_ratio: Scalar,
        density: Scalar,
        reference_temperature: Scalar,
        **thermal: Any,
    ) -> Material:
        """Return the material with these engineering constants, and any of the last three."""
        given = {"youngs_modulus": constant("youngs_modulus", youngs_modulus)}
        law = Isotropic(given | {"poisson_ratio": constant(RATIO.name, poisson_ratio)})
        lame = (one if one.names else one.head for one in law.constants())
        return cls(next(lame), next(lame), density, reference_temperature, **thermal)

    @classmethod
    def rigid(
        cls,
        density: Scalar,
        heat_capacity: Scalar,
        conductivity: Scalar | tuple[Scalar, ...],
        reference_temperature: Scalar | None = None,
    ) -> Material:
        """Return a material for heat alone. Only radiation needs the reference temperature."""
        return cls(None, None, density, reference_temperature, None, heat_capacity, conductivity)

    @cached_property
    def laws(self) -> dict[str, Law]:
        """Its law for each role that it has."""
        given = {
            key: _each(value, lambda x, key=key: constant(key, x))
            for key, value in self.given.items()
        }
        laws = {role: law(given) for role, law in _choose(given).items()}
        if not laws:
            raise InputError(
                "this is required, but missing. Add it, or a prior of this name.",
                key="heat_capacity" if "density" in given else "density",
            )
        for role, law in laws.items():
            for key in sorted(given.keys() & _keys_of_others(role, type(law))):
                taken = " and ".join(one.name for one in law.keys if one.is_required)
                raise InputError(
                    f"give {taken}, or the constants that go with {key}, not both. An "
                    "orthotropic material has a list as its youngs_modulus."
                )
        for flow in (one for one in laws.values() if isinstance(one, Flow)):
            if not isinstance(laws.get(MOTION), Lame):
                raise InputError(
                    "this needs an isotropic elastic material: give one youngs_modulus, and a "
                    "poisson_ratio.",
                    key=flow.keys[0].name,
                )
        if MELTING in laws and HEAT not in laws:
            laws[MELTING].need("heat_capacity")
        return laws

    @property
    def is_elastic(self) -> bool:
        """Whether it deforms."""
        return MOTION in self.laws

    @property
    def is_linear(self) -> bool:
        """Whether all of its laws are."""
        return all(law.is_linear for law in self.laws.values())

    @property
    def has_history(self) -> bool:
        """Whether it yields or creeps."""
        return any(isinstance(law, Flow) for law in self.laws.values())

    @property
    def is_hookean(self) -> bool:
        """Whether its stress, if it has any, is linear in the strain and the temperature."""
        return not self.has_history and (not self.is_elastic or self.elasticity.is_linear)

    @property
    def melts(self) -> bool:
        """Whether it has a latent heat, or a heat capacity that could hide one as a peak."""
        is_plain = HEAT not in self.laws or self.conduction.capacity.degree(TEMPERATURE) < math.inf
        return MELTING in self.laws or not is_plain

    @property
    def conduction(self) -> Conduction:
        """Its law of heat."""
        return cast(Conduction, self.laws[HEAT])

    @property
    def elasticity(self) -> Elasticity:
        """Its law of motion."""
        return cast(Elasticity, self.laws[MOTION])

    @property
    def capacity(self) -> Formula:
        """The heat capacity per unit volume, at constant strain."""
        return self.capacity_at(constant_stress=False)

    def capacity_at(self, constant_stress: bool) -> Formula:
        """Return the heat capacity per unit volume at constant stress, or at constant strain."""
        law = self.conduction
        sign = constant_stress - (law.capacity_key == AT_CONSTANT_STRESS.name)
        work = self.elasticity.expansion_heat if sign and self.is_elastic else 0.0
        return cast(Formula, law.capacity + sign * work)

    def terms(self, setting: Setting, deforms: bool, is_hookean: bool) -> Iterator[Term]:
        """Yield its weak form, in a body that `deforms` or not, and `is_hookean` or not.

        If the body is not, the heat of deformation is counted from the stress, and not the strain.
        """
        if HEAT in self.laws:
            yield Term("capacity", storage, [self.capacity_at(not is_hookean)])
            yield from self.conduction.terms(setting)
        for term in self.elasticity.terms(setting) if deforms else ():
            if term.operator != "capacity" or (is_hookean and HEAT in self.laws):
                yield term

    def at(self, temperature: float) -> Material:
        """Return it with the properties that it has at one temperature."""
        if self.is_linear:
            return self
        at = {TEMPERATURE: temperature}
        given = self.given.items()
        return self.of(**{key: _each(x, lambda one: read(one).substitute(at)) for key, x in given})

    def conductivities(self, dim: int) -> tuple[Formula, ...]:
        """Return the conductivity along each of its axes."""
        return self.conduction.principal(dim)

    def moduli(self, plane_stress: bool) -> Moduli:
        """Return the constants of an isotropic material's equations."""
        if not isinstance(law := self.laws.get(MOTION), Lame):
            raise InputError("only an isotropic elastic material has these moduli", key="lame_mu")
        return law.moduli(plane_stress)

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield each constant under the name of its rule."""
        for law in self.laws.values():
            yield from law.quantities()
        if AT_CONSTANT_STRESS.name in self.given:
            yield _REST.name, self.capacity

    @property
    def given(self) -> dict[str, Any]:
        """Its keys that have values."""
        own = ((one.name, getattr(self, one.name)) for one in fields(self) if not one.kw_only)
        return {key: value for key, value in (*own, *self._others) if value is not None}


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


def _each(value: Any, convert: Any) -> Any:
    """Return a value with its entries converted, and its lists as tuples."""
    if isinstance(value, tuple | list):
        return tuple(_each(entry, convert) for entry in value)
    return convert(value)
