"""The Stefan-Boltzmann law, for a grey face in large surroundings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from fem.conditions.condition import AMBIENT_RISE, REFERENCE_LEVEL, Condition
from fem.conditions.convection import AMBIENT
from fem.formulas import Formula, Scalar, read
from fem.keys import (
    NOT_NEGATIVE,
    POSITIVE,
    TEMPERATURE,
    Form,
    constant,
    declare,
    declare_property,
    untabled,
)
from fem.loads.schedules import Load
from fem.loads.sites import Applied, Site
from fem.materials.law import HEAT
from oed.errors import InputError

_EMISSIVITY = declare_property(
    "emissivity", "1", NOT_NEGATIVE, is_required=True, meaning="Of the face."
)
_CONSTANT = declare(
    "stefan_boltzmann",
    "W/(m^2 K^4)",
    POSITIVE,
    default=5.670374419e-8,
    meaning="Give it if the plain numbers are not in SI.",
)


@dataclass(frozen=True)
class Radiation:
    """Grey radiation to surroundings that are `ambient` above the reference temperature.

    The constant is in SI units, unless another is given. The emissivity may depend on ``T``.
    """

    emissivity: Scalar
    ambient: Load = 0.0
    stefan_boltzmann: Scalar = _CONSTANT.default

    def __post_init__(self) -> None:
        try:
            object.__setattr__(self, "emissivity", untabled("emissivity", self.emissivity))
            constant("emissivity", self.emissivity)
            constant("stefan_boltzmann", self.stefan_boltzmann)
        except InputError as error:
            raise InputError(str(error), key="radiation") from None


def _fourth_power(absolute: Formula) -> Formula:
    """With its sign the power rises everywhere, so Newton's method has only one root to find."""
    cube = Formula.apply("*", Formula.apply("pow", absolute, Formula(2.0)), absolute)
    return Formula.apply("*", Formula.apply("abs", cube), absolute)


class Radiator(Condition):
    """The condition of a `Radiation`."""

    key = declare(
        "radiation",
        form=Form.TABLE,
        entries=(_EMISSIVITY, AMBIENT, _CONSTANT),
        build=Radiation,
        meaning="Grey exchange with the surroundings. It needs `reference_temperature`.",
    )
    role, is_outer = HEAT, True

    def __init__(self, value: Radiation, site: Site) -> None:
        super().__init__(value, site)
        own, seen = (Formula(x) + Formula(REFERENCE_LEVEL) for x in (TEMPERATURE, AMBIENT_RISE))
        emission = read(value.emissivity) * read(value.stefan_boltzmann)
        self.loss = emission * (_fourth_power(own) - _fourth_power(seen))

    def loads(self) -> Iterator[Applied]:
        """Yield the temperature that the face sees."""
        if self.loss:
            yield Applied.of("ambient", AMBIENT, self.value.ambient, self.site)

    def coefficients(self) -> Iterator[tuple[str, Formula]]:
        """Yield the two factors of the emission."""
        for key in _EMISSIVITY, _CONSTANT:
            yield key.name, read(getattr(self.value, key.name))
