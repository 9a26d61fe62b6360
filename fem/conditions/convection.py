"""Newton's law of cooling."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from fem.conditions.condition import AMBIENT_RISE, Condition
from fem.formulas import Formula, Scalar, read
from fem.keys import (
    NOT_NEGATIVE,
    TEMPERATURE,
    Form,
    constant,
    declare,
    declare_load,
    declare_property,
    untabled,
)
from fem.loads.schedules import Load, schedule
from fem.loads.sites import Applied, Site
from fem.materials.law import HEAT
from oed.errors import InputError

AMBIENT = declare_load(
    "ambient",
    "K",
    is_absolute=True,
    default=0.0,
    synonyms=("ambient_temperature",),
    meaning="The temperature of the surroundings.",
)
_COEFFICIENT = declare_property(
    "coefficient",
    "W/(m^2 K)",
    NOT_NEGATIVE,
    is_required=True,
    synonyms=("h",),
    meaning="The heat flux for each kelvin of difference.",
)


@dataclass(frozen=True)
class Convection:
    """Heat enters at ``coefficient * (ambient - temperature)`` per unit area.

    Like every temperature of the model, ``ambient`` is a rise above the reference temperature.
    The coefficient may depend on the face's own rise ``T``.
    """

    coefficient: Scalar
    ambient: Load = 0.0

    def __post_init__(self) -> None:
        try:
            object.__setattr__(self, "coefficient", untabled("coefficient", self.coefficient))
            constant("coefficient", self.coefficient)
            schedule(self.ambient, "ambient")
        except InputError as error:
            raise InputError(str(error), key="convection") from None


class ConvectiveLoss(Condition):
    """The condition of a `Convection`."""

    key = declare(
        "convection",
        form=Form.TABLE,
        entries=(_COEFFICIENT, AMBIENT),
        build=Convection,
        meaning="Exchange with a fluid.",
    )
    role, is_outer = HEAT, True

    def __init__(self, value: Convection, site: Site) -> None:
        super().__init__(value, site)
        if TEMPERATURE in (coefficient := read(value.coefficient)).names:
            self.loss = coefficient * (Formula(TEMPERATURE) - Formula(AMBIENT_RISE))
        else:
            self.film = coefficient

    def loads(self) -> Iterator[Applied]:
        """Yield the heat from the surroundings, or else their temperature."""
        if self.loss:
            yield Applied.of("ambient", AMBIENT, self.value.ambient, self.site)
        else:
            yield Applied.of("heat", AMBIENT, self.value.ambient, self.site, factor=self.film)

    def coefficients(self) -> Iterator[tuple[str, Formula]]:
        """Yield the film coefficient."""
        yield _COEFFICIENT.name, read(self.value.coefficient)
