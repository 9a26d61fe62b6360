"""Numbers with units in a user's text: on their own, or within a formula. No Pint is needed."""

from __future__ import annotations

import re
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from fem.formulas import Formula, parse
from fem.formulas.formula import FUNCTIONS
from oed import InputError
from studies.units.registry import NUMBER, POWER, WORD, split_quantity, words_in

_KEYWORDS = {"and", "or", "not", "pi"}

# Within a formula, a unit has spaces only inside brackets, and does not start with a slash.
_TERM = rf"{WORD}(?:{POWER}|[²³])?(?![\w(])"
_LITERAL = re.compile(rf"(?<![\w.])({NUMBER})(?![0-9.]|[eE][+-]?[0-9]) ?({_TERM})")
_MORE = re.compile(rf"/(?:{_TERM}|\({_TERM}(?:[ *]{_TERM})*\))")

#: ``1e-5/K`` is a formula too, and is a quantity only with one of these, if no name is.
_PER = re.compile(r"/ ?(K|deg[CF]|s|min|h|day|[cm]?m|in|[MG]?Pa)(\^[23])?")


class Quantity(NamedTuple):
    """A number, and the text of its unit."""

    number: float
    unit: str

    def __str__(self) -> str:
        return f"{self.number:g} {self.unit}"


class Text(NamedTuple):
    """A `formula` as the user wrote it, in which a name stands for each of its `literals`."""

    text: str
    formula: Formula
    literals: Mapping[str, Quantity] = {}

    def spell(self, part: Formula) -> str:
        """Return a part of it, with its literals as they were written."""
        if part == self.formula:
            return self.text
        return self._replaced(str(replace(part, text="")), self.literals)

    def with_numbers(self, numbers: Mapping[str, float]) -> str:
        """Return its text with a plain number for each literal."""
        spelled = {name: f"({x!r})" if x < 0 else f"{x:.14g}" for name, x in numbers.items()}
        return self._replaced(self.formula.text, spelled)

    @staticmethod
    def _replaced(text: str, names: Mapping[str, object]) -> str:
        return re.sub(r"\w+", lambda word: str(names.get(word[0], word[0])), text)


def read_text(
    text: str, names: Collection[str], has_more: bool, place: str
) -> Quantity | Text | None:
    """Return what a text is, or None for a plain number and for what is neither.

    `names` are those that formulas have, unless the study `has_more`. `place` tells this text's
    literals from those of any other.
    """
    quantity = split_quantity(text)
    with suppress(InputError):
        formula = parse(text)
        is_free = quantity and not has_more and formula.names.isdisjoint(names)
        if quantity and is_free and _PER.fullmatch(quantity[1]):
            return Quantity(*quantity)
        return Text(text.strip(), formula) if formula.names else None
    if quantity and not _is_formula(quantity[1], names):
        return Quantity(*quantity)
    literals, pieces, start = dict[str, Quantity](), [], 0
    for found in _LITERAL.finditer(text):
        if found.start() < start or found[2] in _KEYWORDS or _is_remainder(text, found):
            continue
        end = found.end()
        while (more := _MORE.match(text, end)) and {*words_in(more[0])}.isdisjoint(names):
            end = more.end()
        # The sign belongs to the number: -10 degC is not the opposite of 10 degC.
        before = re.sub(r"(^|[(,<>=]\s*)-\s*$", r"\1", text[: found.start()])
        name = f"literal_{zlib.crc32(place.encode()):x}_{len(literals)}"
        sign = -1 if len(before) < found.start() else 1
        literals[name] = Quantity(sign * float(found[1]), text[found.start(2) : end])
        pieces += [before[start:], name]
        start = end
    with suppress(InputError):
        return Text(text.strip(), parse("".join([*pieces, text[start:]])), literals)
    return Quantity(*quantity) if quantity else None


def _is_formula(unit: str, names: Collection[str]) -> bool:
    """Tell whether what follows a number goes on as a formula, as in ``2 mm * count``."""
    words = words_in(unit)[1:]
    is_spaced = any(
        re.search(rf"[*/] {re.escape(word)}\b", unit) for word in words if word in names
    )
    return is_spaced or any(f"{name}(" in unit for name in FUNCTIONS if name in words)


def _is_remainder(text: str, found: re.Match[str]) -> bool:
    return found[2][0] == "%" and bool(
        re.match(r"%\s*(?!and\b|or\b)[\w(.]", text[found.start(2) :])
    )
