"""The unit of a column of a file: the one that the study states, or else its header's."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from oed import InputError
from studies.errors import warn
from studies.units.dimension import Dimension, declared
from studies.units.registry import Unit, describe, read_unit
from studies.units.system import Units

_MICRO, _DEGREES = "[\xb5\u03bcu]", r"(?:°|[Dd]eg(?:rees?)?\.?|Grad) ?"
_NOT_SECONDS = (
    rf"(m|n|{_MICRO})s(ecs?)?|(milli|micro|nano)s(econds?)?|min(ute[ns]?|s)?"
    r"|h|hrs?|hours?|std|stunden|d|days?"
)
_TIME_ENDING = re.compile(
    rf"(?i)(?<![^\W_])(?:(?P<seconds>s|secs?|seconds?)|{_NOT_SECONDS})(?=[.)\] ]*$)"
)

#: For each SI unit, the others that headers commonly name. Knowing these needs no Pint.
_OTHERS = {
    declared(unit): re.compile(pattern)
    for unit, pattern in {
        "s": f"(?i){_NOT_SECONDS}",
        "K": rf"({_DEGREES})?([Ff]ahrenheit|F)|℉|mK",
        "m": rf"(c|m|n|{_MICRO})m|in(ch(es)?)?|ft|mils?|microns?",
        "1": rf"%|‰|ppm|percent|(m|{_MICRO})m/m|{_MICRO}(e|E|ε|[Ss]train)|microstrain",
        "N": r"(k|K|M|m|da)N|lb[fs]?|kips?|kgf?",
        "Pa": r"[kMG]Pa|m?bar|[pk]si|N/mm.*",
        "W": r"[kmM]W|(Btu|BTU)/.*",
        "W/m^2": r"[kmM]W/.*|W/[cm]m.*|(Btu|BTU)/.*",
        "W/m^3": r"[kmM]W/.*|W/[cm]m.*|(Btu|BTU)/.*",
    }.items()
}
_SCALE = re.compile(rf"{_DEGREES}C|℃|({_DEGREES})?([Cc]elsius|[Kk]elvin|K)")

#: The end of a name: a scale, a letter that is set apart, a word, or the last part of TimeMin.
_ENDING = re.compile(
    rf"{_DEGREES}\w+$|(?:(?<=[_,:])|(?<=[,:] )|(?<= in )|(?<=[Tt]emp))[hFK]$|%$"
    r"|(?<=[a-z])[A-Z][a-z]+$|(?<![^\s_,:{<])(?![A-Z][a-z]+[A-Z][a-z]*$)[^\s_,:{<]{2,}$"
)
_NO_UNIT = re.compile(r"[-\u2013\s]*|units?")
_WEIGHTS = {"lb": "lbf", "lbs": "lbf", "kg": "kgf"}


def choose_unit(
    stated: str | None,
    labels: Sequence[str],
    expected: Dimension | None,
    units: Units,
    what: str,
    key: str,
) -> Unit | None:
    """Return the unit of numbers under these `labels`, or None if they are taken as they are.

    `what` names them in a warning, and `key` is the one that states their unit.
    """
    if stated is not None:
        return _checked(stated, expected)
    patterns = [_OTHERS[expected]] if expected in _OTHERS else []
    if expected is None and units.is_used:
        patterns = list(_OTHERS.values())
    # Where any dimension will do, the end of a name such as T_min is no sign of a unit.
    for text, is_marked in (one for one in _candidates(labels) if expected or one[1]):
        is_known = any(pattern.fullmatch(text) for pattern in patterns)
        if is_known and not units.is_used:
            warn(
                f"{what} is in {text} by its header, and is taken as it stands. Give {key} = "
                f'"{text}" to convert it, or {key} = "{expected}" if the study counts in {text}.'
            )
            return None
        if units.is_used and (is_known or _SCALE.fullmatch(text) or (is_marked and expected)):
            with suppress(InputError):
                text = _WEIGHTS.get(text, text) if expected == declared("N") else text
                return _checked(text.lower() if text.isupper() and text[2:] else text, expected)
    doubtful = [text for text, is_marked in _candidates(labels) if is_marked]
    if units.is_used and doubtful:
        taken = f"is not one of {describe(expected)}" if expected else "is not converted"
        warn(
            f"{what} has {doubtful[0]!r} for a unit, which {taken}. It is taken in SI; give {key}."
        )
    return None


def time_unit(labels: Sequence[str]) -> str | None:
    """Return the unit of time that a header ends with: "s", or another as it is written there."""
    found = filter(None, map(_TIME_ENDING.search, reversed(labels)))
    return next(("s" if unit["seconds"] else unit[0] for unit in found), None)


def _checked(text: str, expected: Dimension | None) -> Unit:
    """Return a unit, refusing one of another dimension."""
    unit = read_unit(text)
    unit.size(expected)
    return unit


def _candidates(labels: Sequence[str]) -> Iterator[tuple[str, bool]]:
    """Yield what may be a unit, and whether it stands where only units do."""
    found: list[tuple[str, bool]] = []
    for depth, label in enumerate(reversed(labels)):
        label = label.strip()
        if brackets := re.search(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)(?!.*\[)", label):
            found.append(((brackets[1] or brackets[2] or "").split(",")[0], True))
        elif not depth and labels[1:] and len(label) <= 8:
            found.append((label, not re.search(r"[^\W\d]{4}|[a-z]{3}|\d$", label)))
        elif "/" in label:
            found += [(label, False), (label.partition("/")[2], True)]
        endings = (_ENDING.search(name.rstrip(" }>")) for name in (label, label.partition("(")[0]))
        found += [(ending[0], False) for ending in endings if ending]
    texts = ((text.strip().rstrip("."), is_marked) for text, is_marked in found)
    yield from (pair for pair in texts if not _NO_UNIT.fullmatch(pair[0]))
