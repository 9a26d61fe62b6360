"""What a condition declares: its key, what it holds, and the loads that it applies."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import field, fields
from functools import cached_property
from typing import Any, ClassVar

from fem.formulas import Formula
from fem.keys import Key
from fem.loads.sites import Applied, Site
from fem.materials.law import HEAT, local
from oed.errors import InputError

AMBIENT_RISE, REFERENCE_LEVEL = local("ambient"), local("reference")


class Condition:
    """The `value` of one key, at a `site`.

    Attributes
    ----------
    role
        The role of the material law that it needs: `HEAT` or `MOTION`.
    is_outer
        Whether it can act on the outside only.
    holds
        The unknowns that it prescribes, out of T, x, y and z. Without a load they are zero.
    film
        The heat that leaves per degree of the rise, if that is constant.
    loss
        Otherwise the flux that leaves: a formula in T, `AMBIENT_RISE` and `REFERENCE_LEVEL`.
    """

    key: ClassVar[Key]
    role: ClassVar[str]
    is_outer: ClassVar[bool] = False

    holds: tuple[str, ...] = ()
    film = loss = Formula(0.0)

    def __init__(self, value: Any, site: Site) -> None:
        self.value, self.site = value, site

    def loads(self) -> Iterator[Applied]:
        """Yield what it applies."""
        yield from ()

    def coefficients(self) -> Iterator[tuple[str, Formula]]:
        """Yield what multiplies an unknown, under the name of its key."""
        yield from ()

    def check(self, dim: int) -> None:
        """Raise `InputError` if it does not suit a body of this dimension."""
        if "z" in self.holds and dim == 2:
            raise InputError(
                f"group {self.site.name!r} cannot be fixed in z: the specimen is 2-D",
                key=self.key.name,
            )


class Conditions(list[Condition]):
    """All the conditions on one group or region."""

    @cached_property
    def applied(self) -> list[Applied]:
        """Their loads that are not zero."""
        return [load for one in self for load in one.loads() if load.schedule]

    @property
    def heaters(self) -> list[Applied]:
        """Those loads that supply heat, whatever the temperature."""
        inner = Conditions(one for one in self if not one.is_outer)
        return [load for load in inner.applied if load.kind == "heat"]

    @property
    def exchanges(self) -> list[Condition]:
        """Those that exchange heat with the surroundings."""
        return [one for one in self if one.role == HEAT and one.is_outer]

    @property
    def takes_heat(self) -> bool:
        """Whether there is a heater or an exchange."""
        return bool(self.heaters or self.exchanges)


def condition(kind: type[Condition], default: Any = None) -> Any:
    """Return the field of a dataclass whose value is that of such a condition."""
    return field(default=default, metadata={Condition: kind})


def condition_kinds(place: Any) -> dict[str, type[Condition]]:
    """Return the conditions that such a dataclass can have, by their keys."""
    return {one.name: one.metadata[Condition] for one in fields(place) if one.metadata}
