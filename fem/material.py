"""The constants of a solid, each a number or a formula."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from fem.formulas import Formula, Scalar, read
from fem.rules import TEMPERATURE, constant
from oed.errors import InputError


class Moduli(NamedTuple):
    """What the equations need of an elastic material.

    Attributes
    ----------
    thermal_stress
        The stress that one degree causes where the body cannot expand.
    thickness_entropy
        In plane stress, the entropy that a degree puts into the change of thickness.
    """

    lame_lambda: Formula
    lame_mu: Formula
    thermal_stress: Formula
    thickness_entropy: Formula


@dataclass(frozen=True)
class Material:
    """An elastically isotropic solid, in any consistent units.

    The defaults are those of the paper's plate, in MPa, m, kg and K, with three constants left
    to parameters of the same names. The heat capacity is per unit mass. The conductivity may
    have one entry for each axis. Both may depend on the rise ``T``.
    """

    lame_lambda: Scalar | None = 7000 / 1.56
    lame_mu: Scalar | None = 35000 / 1.3
    density: Scalar = 2700.0
    reference_temperature: Scalar | None = 293.0
    expansion: Scalar | None = "expansion"
    heat_capacity: Scalar = "heat_capacity"
    conductivity: Scalar | tuple[Scalar, ...] = "conductivity"

    def __post_init__(self) -> None:
        if isinstance(self.conductivity, list):
            object.__setattr__(self, "conductivity", tuple(self.conductivity))
        try:
            for key, value in self.quantities():
                constant(key, value)
        except InputError as error:
            if error.key != "bulk_modulus":
                raise
            raise InputError(
                f"lame_lambda must be above -2/3 of lame_mu, got {self.lame_lambda}", "lame_lambda"
            ) from None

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
        ratio = constant("poisson_ratio", poisson_ratio)
        mu = constant("youngs_modulus", youngs_modulus) / (2 + 2 * ratio)
        lame = (one if one.names else one.head for one in (2 * mu * ratio / (1 - 2 * ratio), mu))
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

    @property
    def is_elastic(self) -> bool:
        """Whether it deforms."""
        return self.lame_mu is not None

    @property
    def is_linear(self) -> bool:
        """Whether none of its constants depends on the temperature."""
        return all(TEMPERATURE not in one.names for one in (self.capacity, *self.conductivities(1)))

    def at(self, temperature: float) -> Material:
        """Return the linear material that it is at one temperature."""
        if self.is_linear:
            return self
        given = {TEMPERATURE: temperature}
        k = tuple(one.substitute(given) for one in self.conductivities(1))
        capacity = read(self.heat_capacity).substitute(given)
        return replace(self, heat_capacity=capacity, conductivity=k if len(k) > 1 else k[0])

    @cached_property
    def capacity(self) -> Formula:
        """The heat capacity per unit volume."""
        return read(self.density) * read(self.heat_capacity)

    def conductivities(self, dim: int) -> tuple[Formula, ...]:
        """Return the conductivity along each axis."""
        given = self.conductivity
        return tuple(map(read, given if isinstance(given, tuple) else (given,) * dim))

    def moduli(self, plane_stress: bool) -> Moduli:
        """Return the constants of the equations. Each is a multiple of mu, to be seen as such."""
        mu, expansion = self._elastic("lame_mu"), self._elastic("expansion")
        ratio = self._elastic("lame_lambda") / mu
        stress = expansion * mu * (3 * ratio + 2)
        if not plane_stress:
            return Moduli(ratio * mu, mu, stress, Formula(0.0))
        # The thickness strain is eliminated from the stress and from the entropy.
        relief = 2 / (ratio + 2)
        return Moduli(relief * ratio * mu, mu, relief * stress, stress * stress / mu / (ratio + 2))

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield each constant under the name of its rule."""
        yield "density", read(self.density, "density")
        yield "heat_capacity", read(self.heat_capacity, "heat_capacity")
        given = self.conductivity
        for entry in given if isinstance(given, tuple) else (given,):
            yield "conductivity", read(entry, "conductivity")
        if self.is_elastic or self.reference_temperature is not None:
            yield "reference_temperature", self._elastic("reference_temperature")
        if self.is_elastic:
            for key in ("lame_mu", "expansion"):
                yield key, self._elastic(key)
            yield "bulk_modulus", self._elastic("lame_lambda") + 2 / 3 * self._elastic("lame_mu")

    def _elastic(self, key: str) -> Formula:
        return read(getattr(self, key), key)
