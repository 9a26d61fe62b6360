"""Physical dimensions, and the SI unit that an engineer would write for each."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

#: Degrees count as a base of their own, since keys take them and functions take radians.
BASES = ("kg", "m", "s", "K", "A", "mol", "cd", "degree")


@dataclass(frozen=True)
class Dimension:
    """The power of each of the `BASES`."""

    powers: tuple[float, ...]

    @classmethod
    def of(cls, **powers: float) -> Dimension:
        """Return the dimension with these powers."""
        return cls(tuple(powers.get(base, 0) for base in BASES))

    def __mul__(self, other: Dimension) -> Dimension:
        pairs = zip(self.powers, other.powers, strict=True)
        return Dimension(tuple(round(a + b, 6) for a, b in pairs))

    def __pow__(self, power: float) -> Dimension:
        return Dimension(tuple(round(own * power, 6) for own in self.powers))

    def __truediv__(self, other: Dimension) -> Dimension:
        return self * other**-1

    def __str__(self) -> str:
        if self in USUAL:
            return USUAL[self]
        units = _DERIVED.items() if "kg" in self.by_base else ()
        own = ({name: 1} | (self / derived).by_base for name, derived in units)
        return _spell(min([self.by_base, *own], key=lambda one: sum(map(abs, one.values()))))

    @property
    def by_base(self) -> dict[str, float]:
        """The powers that are not zero."""
        return {base: power for base, power in zip(BASES, self.powers, strict=True) if power}


def _spell(powers: Mapping[str, float]) -> str:
    above, below = (
        [name + f"^{abs(p):g}" * (abs(p) != 1) for name, p in powers.items() if p * sign > 0]
        for sign in (1, -1)
    )
    denominator = f"({' '.join(below)})" if below[1:] else "".join(below)
    return "/".join(filter(None, (" ".join(above) or "1", denominator)))


PURE, DEGREE = Dimension.of(), Dimension.of(degree=1)
MASS, LENGTH, TIME, KELVIN = (Dimension.of(**{base: 1}) for base in BASES[:4])

_NEWTON = MASS * LENGTH / TIME**2
_DERIVED = {
    "W": _NEWTON * LENGTH / TIME,
    "Pa": _NEWTON / LENGTH**2,
    "J": _NEWTON * LENGTH,
    "N": _NEWTON,
    "V": _NEWTON * LENGTH / TIME / Dimension.of(A=1),
}
_SYMBOLS = {base: Dimension.of(**{base: 1}) for base in BASES} | _DERIVED | {"1": PURE}


def declared(unit: str) -> Dimension:
    """Return the dimension of a unit as the parts write it, such as ``W/(m^2 K)``."""
    result = PURE
    for side, sign in zip(unit.split("/"), (1, -1), strict=False):
        for name, _, power in (word.partition("^") for word in side.strip("()").split()):
            result *= _SYMBOLS[name] ** (sign * float(power or 1))
    return result


_USUAL = (
    ("1", "m", "m^2", "m^3", "s", "K", "kg", "degree", "W", "Pa", "J", "N", "V", "A"),
    ("1/s", "1/K", "1/m", "m/s", "K/s", "K/m", "Pa/s", "N/s", "m^2/s", "J/m^2", "W/K", "K/W"),
    ("W/m^2", "W/m^3", "kg/m^3", "J/kg", "J/(kg K)", "W/(m K)", "W/(m^2 K)", "m^2 K/W", "J/mol"),
)

#: The quantities that a laboratory commonly deals in.
USUAL = {declared(unit): unit for unit in itertools.chain(*_USUAL)}
