"""A solid: the values of some keys, and the laws that they choose."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any

from fem.formulas import Formula, Scalar, read
from fem.keys import TEMPERATURE, constant, require, untabled
from fem.materials import LAWS
from fem.materials.constitutive import ConstitutiveModel
from fem.materials.isotropic import RATIO, Isotropic, Lame, Moduli
from fem.materials.law import MOTION
from oed.errors import InputError

MATERIAL_KEYS = {key.name: key for law in LAWS for key in law.keys}


@dataclass(frozen=True)
class Material:
    """A solid, in any consistent units. `of` makes one from any keys of a study.

    The defaults are those of the paper's plate, in MPa, m, kg and K, with three constants left
    to parameters of the same names. The heat capacity is per unit mass. The conductivity may
    have one entry for each axis. Any property may be a formula in the rise ``T``, or a table such
    as ``{"temperatures": [0, 100], "values": [45, 43]}``.

    Attributes
    ----------
    given
        Its keys that have values, as `of` takes them.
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
    def laws(self) -> ConstitutiveModel:
        """Its laws, as the solvers take them."""
        given = self.given.items()
        return ConstitutiveModel({key: _each(x, partial(constant, key)) for key, x in given})

    @property
    def is_elastic(self) -> bool:
        """Whether it deforms."""
        return MOTION in self.laws

    @property
    def is_linear(self) -> bool:
        """Whether all of its laws are."""
        return all(law.is_linear for law in self.laws.values())

    @property
    def capacity(self) -> Formula:
        """The heat capacity per unit volume, at constant strain."""
        return self.laws.capacity(constant_stress=False)

    def at(self, temperature: float) -> Material:
        """Return it with the properties that it has at one temperature."""
        if self.is_linear:
            return self
        at = {TEMPERATURE: temperature}
        given = self.given.items()
        return self.of(**{key: _each(x, lambda one: read(one).substitute(at)) for key, x in given})

    def conductivities(self, dim: int) -> tuple[Formula, ...]:
        """Return the conductivity along each of its axes."""
        return self.laws.conduction.principal(dim)

    def moduli(self, plane_stress: bool) -> Moduli:
        """Return the constants of an isotropic material's equations."""
        if not isinstance(law := self.laws.get(MOTION), Lame):
            raise InputError("only an isotropic elastic material has these moduli", key="lame_mu")
        return law.moduli(plane_stress)

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield each constant under the name of its rule."""
        return self.laws.quantities()

    @property
    def given(self) -> dict[str, Any]:
        """Its keys that have values."""
        own = ((one.name, getattr(self, one.name)) for one in fields(self) if not one.kw_only)
        return {key: value for key, value in (*own, *self._others) if value is not None}


def _each(value: Any, convert: Any) -> Any:
    """Return a value with its entries converted, and its lists as tuples."""
    if isinstance(value, tuple | list):
        return tuple(_each(entry, convert) for entry in value)
    return convert(value)
