"""A solid: the values of some keys, and the laws that they choose."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, cast

from fem.formulas import Formula, Scalar, read
from fem.keys import TEMPERATURE, constant
from fem.materials import LAWS
from fem.materials.conduction import Conduction
from fem.materials.elasticity import Elasticity
from fem.materials.isotropic import RATIO, Isotropic, Lame, Moduli
from fem.materials.law import HEAT, MOTION, Law
from oed.errors import InputError

MATERIAL_KEYS = {key.name: key for law in LAWS for key in law.keys}


@dataclass(frozen=True)
class Material:
    """A solid, in any consistent units. `of` makes one from any keys of a study.

    The defaults are those of the paper's plate, in MPa, m, kg and K, with three constants left
    to parameters of the same names. The heat capacity is per unit mass. The conductivity may
    have one entry for each axis. Both may depend on the rise ``T``.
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
        for key, value in vars(self).copy().items():
            object.__setattr__(self, key, _each(value, lambda x: x))
        for key, formula in self.quantities():
            constant(key, formula)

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
        return laws

    @property
    def is_elastic(self) -> bool:
        """Whether it deforms."""
        return MOTION in self.laws

    @property
    def is_linear(self) -> bool:
        """Whether none of its constants depends on the temperature."""
        return HEAT not in self.laws or self.conduction.is_linear

    @property
    def has_history(self) -> bool:
        """Whether any of its laws has internal variables."""
        return any(law.has_history for law in self.laws.values())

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
        """The heat capacity per unit volume."""
        return cast(Formula, self.conduction.capacity)

    def at(self, temperature: float) -> Material:
        """Return the linear material that it is at one temperature."""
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

    @property
    def given(self) -> dict[str, Any]:
        """Its keys that have values."""
        own = ((one.name, getattr(self, one.name)) for one in fields(self) if not one.kw_only)
        return {key: value for key, value in (*own, *self._others) if value is not None}


def overlay(base: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of `base` with `own`, whose choice of a law replaces that of `base`."""
    marks = {key: value for key, value in own.items() if any(key in law.marks for law in LAWS)}
    replaced = {key for pair in _choose(marks).items() for key in _keys_of_others(*pair)}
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
