"""The text that goes into another program, and the numbers that come out of it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from oed import InputError
from studies.errors import suggest, warn

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}:]*?)\s*(?::([^{}]*?)\s*)?\}\}")
_SEPARATORS = re.compile(r"[\s;]+")

# A number with a decimal comma, perhaps with points between its thousands; or several in a row.
_WITH_COMMA = r"[+-]?(?:\d+|\d{1,3}(?:\.\d{3})+),\d+(?:[eEdD][+-]?\d+)?"
_COMMA_NUMBERS = re.compile(rf"{_WITH_COMMA}(?:,{_WITH_COMMA})*")
_CUT_AT_COMMA = re.compile(r"(?<=\d),\d+(?![\d.])")

#: CalculiX and Abaqus read this many characters of a number, and drop the rest in silence.
_ABAQUS_FIELD = 20

# Fortran writes 1.5D+03, and drops the letter of an exponent that has three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")


class DecimalComma(Exception):
    """The output may hold decimal commas, and nothing tells whether it does."""


def field_width(program: Path, inputs: Iterable[Path]) -> int | None:
    """Return the characters that a number may take in this program's input, if that is known."""
    is_named = program.name.lower().startswith(("ccx", "calculix", "abaqus", "abq"))
    return _ABAQUS_FIELD if is_named or ".inp" in {file.suffix.lower() for file in inputs} else None


def names_in(template: str) -> set[str]:
    """Return the names of the placeholders, which look like ``{{name}}`` or ``{{name:.6e}}``."""
    return {found[1] for found in _PLACEHOLDER.finditer(template)}


def fill(template: str, values: Mapping[str, Any], width: int | None = None) -> str:
    """Return the template with its placeholders replaced. A list is joined by commas.

    No number is longer than `width`.
    """

    def replace(found: re.Match[str]) -> str:
        name, form = found[1], found[2] or ""
        if name not in values:
            raise InputError(f"{found[0]} is not in [prior] or [design]. {suggest(name, values)}")
        entries = values[name] if isinstance(values[name], list) else [values[name]]
        try:
            if not any(isinstance(entry, dict | list) for entry in entries):
                return ", ".join(_write(name, entry, form, width) for entry in entries)
        except (ValueError, TypeError):
            pass
        raise InputError(
            f"{found[0]} cannot write {values[name]!r:.80}. It takes a number, text or a list of "
            "them, in a format such as {{name:.6e}}."
        )

    return _PLACEHOLDER.sub(replace, template)


def _write(name: str, value: Any, form: str, width: int | None) -> str:
    """Return the value in its format, or else as the nearest number that fits the width."""
    text = format(value, form)
    if width is None or len(text.strip()) <= width or not isinstance(value, float):
        return text
    for digits in range(16, -1, -1):
        short = min(
            np.format_float_scientific(value, digits, trim="0", exp_digits=1),
            np.format_float_positional(value, digits + 1, fractional=False, trim="0"),
            key=len,
        )
        if len(short) <= width:
            break
    if float(short) != value:
        warn(
            f"{{{{{name}}}}} loses its last digits, since CalculiX and Abaqus read {width} "
            f"characters of a number. To round it yourself, write {{{{{name}:.12e}}}}."
        )
    return short


def read_numbers(text: str, pattern: re.Pattern[str] | None, count: int = 0) -> list[float]:
    """Return the numbers in the groups of every match, or else in all lines but comments.

    Any other word there is an error: skipping it would shift the numbers after it. The expected
    `count`, if it is known, tells a decimal comma from one between two numbers.
    """
    if pattern is None:
        parts = [line.partition("#")[0] for line in text.splitlines()]
    else:
        parts = [part for found in pattern.finditer(text) for part in _groups(found)]
    words = [word.strip(",") for word in _SEPARATORS.split(" ".join(filter(None, parts)))]
    numbers = []
    for word in _split_at_commas(list(filter(None, words)), count):
        try:
            numbers.append(float(_FORTRAN_EXPONENT.sub("e", word)))
        except ValueError:
            advice = "" if pattern else "; model.pattern can pick the numbers out"
            raise ValueError(f"holds {word!r:.40} where a number should be{advice}") from None
    if not numbers:
        raise ValueError("has no match for model.pattern" if pattern else "holds no numbers")
    return numbers


def _groups(found: re.Match[str]) -> tuple[str, ...]:
    """Return the groups of a match, unless the last is a whole number cut off at a comma."""
    last = found.lastindex or 0
    is_whole = found.end(last) == found.end() and found[last].strip().lstrip("+-").isdigit()
    if is_whole and (rest := _CUT_AT_COMMA.match(found.string, found.end())):
        raise DecimalComma(
            f"holds {found[last] + rest[0]!r:.40}, and model.pattern stops at what may be a "
            "decimal comma. Let the pattern match the comma too"
        )
    return found.groups() or (found[0],)


def _split_at_commas(words: list[str], count: int) -> list[str]:
    """Return a word for each number, with a decimal point."""
    fields = [field for word in words for field in word.split(",") if field]
    doubtful = [word for word in words if "," in word]
    if count == len(fields) or not doubtful or not all(map(_COMMA_NUMBERS.fullmatch, doubtful)):
        return fields
    if not count:
        raise DecimalComma(
            f"holds {doubtful[0]!r:.40}, which may have a decimal comma. Name each output in "
            "model.labels, whose count decides; or run with LC_ALL=C, for decimal points"
        )
    return [
        number.replace(".", "").replace(",", ".") if "," in word else word
        for word in words
        for number in re.findall(_WITH_COMMA, word) or [word]
    ]
