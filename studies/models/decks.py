"""The text that goes into another program, and the numbers that come out of it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from oed.errors import InputError
from studies.errors import suggest

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}:]*?)\s*(?::([^{}]*?)\s*)?\}\}")
_SEPARATORS = re.compile(r"[\s,;]+")

# Fortran writes 1.5D+03, and drops the letter of an exponent that has three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")


def names_in(template: str) -> set[str]:
    """Return the names of the placeholders, which look like ``{{name}}`` or ``{{name:.6e}}``."""
    return {found[1] for found in _PLACEHOLDER.finditer(template)}


def fill(template: str, values: Mapping[str, Any]) -> str:
    """Return the template with its placeholders replaced. A list is joined by commas."""

    def replace(found: re.Match[str]) -> str:
        name, form = found[1], found[2] or ""
        if name not in values:
            raise InputError(f"{found[0]} is not in [prior] or [design]. {suggest(name, values)}")
        entries = values[name] if isinstance(values[name], list) else [values[name]]
        try:
            if not any(isinstance(entry, dict | list) for entry in entries):
                return ", ".join(format(entry, form) for entry in entries)
        except (ValueError, TypeError):
            pass
        raise InputError(
            f"{found[0]} cannot write {values[name]!r:.80}. It takes a number, text or a list of "
            "them, in a format such as {{name:.6e}}."
        )

    return _PLACEHOLDER.sub(replace, template)


def read_numbers(text: str, pattern: re.Pattern[str] | None) -> list[float]:
    """Return the numbers in the groups of every match, or else in all lines but comments.

    Any other word there is an error: skipping it would shift the numbers after it.
    """
    if pattern is None:
        parts = [line.partition("#")[0] for line in text.splitlines()]
    else:
        parts = [part for found in pattern.finditer(text) for part in found.groups() or [found[0]]]
    numbers = []
    for word in filter(None, _SEPARATORS.split(" ".join(filter(None, parts)))):
        try:
            numbers.append(float(_FORTRAN_EXPONENT.sub("e", word)))
        except ValueError:
            advice = "" if pattern else "; model.pattern can pick the numbers out"
            raise ValueError(f"holds {word!r:.40} where a number should be{advice}") from None
    if not numbers:
        raise ValueError("has no match for model.pattern" if pattern else "holds no numbers")
    return numbers
