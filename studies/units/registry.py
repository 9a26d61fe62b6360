"""From the text of a unit to its size, through Pint, which is loaded by the first one."""

from __future__ import annotations

import difflib
import functools
import math
import re
import unicodedata
from typing import Any, NamedTuple

from oed import InputError
from studies.decoding import plain_signs
from studies.units.dimension import BASES, DEGREE, KELVIN, MASS, PURE, Dimension

MAX_LENGTH = 80

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_DEGREES = (
    r"(?i:(?:°|º|deg(?:rees?)?\.?|grad) ?(?:[cfkr]|celsius|centigrade|fahrenheit|kelvin|rankine))"
)
WORD = rf"(?:{_DEGREES}\b|(?![⁰¹²³⁴-⁹])[^\W\d]+|[°º%‰℃℉])"
POWER = r"(?:(?:\^|\*\*)(?:-?[0-9](?:\.[0-9]+)?|\(-?[0-9](?:\.[0-9]+)?\))|-?[1-9])(?![0-9.])"

_QUANTITY = re.compile(rf"([+-]?{NUMBER})(?:/({NUMBER}))? *(?=[^\W\d]|[°º%‰℃℉(/]|1 ?/)(.+)")
_FACTOR = re.compile(rf"({WORD})({POWER})?|(1)(?= ?/|$)|([/()])|[ *·.⋅]|-(?=[^\W\d])")

#: What engineers and instruments write, where Pint knows it otherwise or not at all.
_SPELLINGS = {
    **dict.fromkeys(("C", "oC", "Celsius", "celsius", "centigrade"), "degC"),
    **dict.fromkeys(("F", "oF", "Fahrenheit"), "degF"),
    **dict.fromkeys(("Sec", "SEC", "Secs", "sek", "Sek", "Seconds"), "s"),
    **dict.fromkeys(("Min", "MIN", "Mins", "Minutes", "Minuten"), "min"),
    **dict.fromkeys(("Std", "Stunden", "Hr", "Hrs", "Hours"), "h"),
    **dict.fromkeys(("°", "º"), "degree"),
    **dict.fromkeys(("mil", "mils"), "thou"),
    **dict.fromkeys(("ε", "Strain"), "strain"),
    **dict.fromkeys(("με", "ue", "uE", "μe", "ustrain", "μstrain", "uStrain"), "microstrain"),
    "%": "percent",
    "‰": "permille",
    "Kelvin": "K",
    "Kg": "kg",
    "lbm": "lb",
    "KN": "kN",
    "Mpa": "MPa",
    "BTU": "Btu",
}
_ADDED = "strain = 1", "Msi = 1e6 * psi", "permille = 1e-3"

#: Products that handbooks write without a space, after a slash.
_RUN_TOGETHER = re.compile(r"(?<![^\W\d])(m[23]?|kg|g)(K|°C)\b")

#: A power of ten as handbooks write it.
_TIMES_TEN = re.compile(
    r"^([+-]?[\d.]+) ?[*x\xd7·] ?10(?:\^|\*\*|(?=[⁰¹²³⁴-⁹⁻]))([-⁻]?[\d⁰¹²³⁴-⁹]+)"
)

_COMMON = (
    "m mm um cm in ft s ms min h day K degC degF delta_degC delta_degF kg g lb N kN lbf kip Pa kPa "
    "MPa GPa psi ksi bar W kW mW J kJ Btu Hz deg rad percent microstrain"
)
_PINT_BASES = ("mass", "length", "time", "temperature", "current", "substance", "luminosity")


class Unit(NamedTuple):
    """A unit, in which x is `factor` x in SI; as a temperature, `factor` x + `zero` kelvin."""

    text: str
    dimension: Dimension
    factor: float = 1.0
    zero: float = 0.0
    is_angle: bool = False
    is_difference: bool = False

    def size(self, expected: Dimension | None) -> float:
        """Return one of it in the `expected` unit, if any is. Angles are then in degrees."""
        if expected == DEGREE and self.is_angle:
            return math.degrees(self.factor)
        if expected not in (None, self.dimension):
            own = describe(self.dimension)
            hint = " A force is in lbf or kgf." * (self.dimension == MASS)
            raise InputError(
                f"this needs the dimension of {describe(expected)}, and {self.text} has "
                f"{'another' if own == self.text else f'that of {own}'}. Correct the unit.{hint}"
            )
        return self.factor


def describe(dimension: Dimension | None) -> str:
    """Return a dimension as a message names it."""
    return "a pure number" if dimension == PURE else str(dimension)


def split_quantity(text: str) -> tuple[float, str] | None:
    """Return the number and the unit of a text such as ``10 mm``. This does not load Pint."""
    found = _QUANTITY.fullmatch(_plain(text))
    if not found or not _factors(found[3]):
        return None
    return (float(found[1]) / float(found[2] or 1), found[3]) if float(found[2] or 1) else None


def words_in(unit: str) -> list[str]:
    """Return the names in the text of a unit."""
    return [factor[1] for factor in _factors(_plain(unit)) if factor[1]]


def tidy(number: float) -> float:
    """Return a converted number without the rounding error of its conversion."""
    return float(f"{number:.14g}")


@functools.lru_cache(maxsize=1024)
def read_unit(text: str) -> Unit:
    """Return the unit that `text` spells. Only names and small powers ever reach Pint."""
    import pint

    text = text.strip()
    powers = _powers(text)
    registry, unit = _registry(), _registry().dimensionless
    for word, power in powers:
        name = _SPELLINGS.get(word, word)
        if re.fullmatch(_DEGREES, name):
            scale = re.sub(r"(?i)^(°|º|deg(rees?)?|grad)[. ]*", "", name)[0].upper()
            name = "K" if scale == "K" else f"deg{scale}"
        try:
            name = registry.get_name(name)
            own = registry.Unit(name)
        except (pint.PintError, ValueError, TypeError, AttributeError, SyntaxError):
            raise InputError(f"unknown unit {word!r} in {text!r}. {_nearest(word)}") from None
        is_alone = len(powers) == 1 and power == 1
        if not is_alone and name.startswith("degree_") and f"delta_{name}" in registry:
            own = registry.Unit(f"delta_{name}")
        unit *= own**power
    try:
        zero, one = (registry.Quantity(x, unit).to_base_units() for x in (0.0, 1.0))
        found = dict(one.dimensionality)
        pairs = zip(BASES, _PINT_BASES, strict=False)
        dimension = Dimension.of(**{base: found.pop(f"[{name}]", 0) for base, name in pairs})
        factor = (one - zero).magnitude
        if zero.magnitude and dimension == KELVIN:
            factor = registry.Quantity(1.0, f"delta_{unit:D}").to_base_units().magnitude
    except (pint.PintError, ArithmeticError):
        factor = math.nan
    if not 0 < factor < math.inf or found or (zero.magnitude and dimension != KELVIN):
        raise InputError(f"{text!r} is no multiple of an SI unit. Use one that is.")
    is_angle, is_difference = str(one.units) == "radian", "delta_" in f"{unit:D}"
    return Unit(text, dimension, factor, zero.magnitude, is_angle, is_difference)


@functools.cache
def _registry() -> Any:
    import pint

    registry = pint.UnitRegistry(on_redefinition="ignore")
    for definition in _ADDED:
        registry.define(definition)
    return registry


def _plain(text: str) -> str:
    """Return it with raised digits and signs such as ℃ in their plain forms."""
    text = plain_signs(text.strip().replace("º", "°"))
    text = _TIMES_TEN.sub(lambda found: f"{found[1]}e{_plain(found[2])}", text)
    if not text.isascii() and not re.match(rf"[+-]?{NUMBER}[⁰¹²³⁴-⁹⁻]", text):
        text = plain_signs(unicodedata.normalize("NFKC", text))
    return re.sub(r"\s+", " ", text)


def _factors(text: str) -> list[re.Match[str]]:
    """Return the pieces of a unit, or none if it has anything else."""
    pieces = list(_FACTOR.finditer(text)) if len(text) <= MAX_LENGTH else []
    return pieces if sum(len(piece[0]) for piece in pieces) == len(text) else []


def _powers(text: str) -> list[tuple[str, float]]:
    """Return each name with its power. All that follows a slash is below it, as in W/m K."""
    above, slash, below = _plain(text).partition("/")
    pieces = _factors(above + slash + _RUN_TOGETHER.sub(r"\1 \2", below))
    signs, powers = [[1, 1]], []  # For each open bracket: its own sign, and that of what is next.
    for word, power, _, mark in (piece.groups() for piece in pieces):
        if word:
            powers.append((word, signs[-1][1] * float((power or "1").strip("^*()"))))
        elif mark == "(":
            signs.append([signs[-1][1]] * 2)
        elif mark == "/":
            signs[-1][1] = -signs[-1][0]
        elif mark == ")" and not (signs.pop() and signs):
            break
    is_whole = len(signs) == 1 and pieces and pieces[-1][0] not in "/*"
    if not is_whole or not (powers or text == "1") or re.search(r"\*\*(?![-(\d])|//", text):
        raise InputError(
            f"{text!r:.80} is no unit. Write names with *, / and ^, such as W/(m^2 K), in at most "
            f"{MAX_LENGTH} characters."
        )
    return powers


def _nearest(word: str) -> str:
    common = _COMMON.split()
    others = (
        [name for name in dir(_registry()) if name[0] != "_" and name in _registry()]
        if word[2:]
        else []
    )
    names = [name for name in common if name.casefold() == word.casefold()]
    for known in common, others:
        names += difflib.get_close_matches(word, known, 3, 0.6)
    if not names:
        return f"Some that are known: {', '.join(common)}."
    return f"The nearest names are: {', '.join(list(dict.fromkeys(names))[:4])}."
