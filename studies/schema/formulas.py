"""Keys that take a number or a formula, and finding the formulas in a table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import PlainValidator

from fem.formulas import Formula, parse
from oed import InputError
from studies.schema.base import accepting, by_shape, number

KeyPath = tuple[str | int, ...]
"""The keys and indices that lead to a value of a study."""


class FormulaText(str):
    """Text that was read as a formula. It is saved and shown as the user wrote it."""


@accepting(float, str)
def expression(value: Any) -> float | FormulaText:
    """Return a number, or the text of a formula that has names."""
    try:
        return number(value)
    except InputError as error:
        if not isinstance(value, str) or "decimal comma" in str(error):
            raise
    formula = parse(value)
    return FormulaText(value.strip()) if formula.names else float(formula({}))


Expression = Annotated[Any, PlainValidator(expression)]
"""A number, or a formula."""

Expressions = Annotated[Any, by_shape(single=Expression, array=list[Expression])]


def find_formulas(data: Any, *key: str | int) -> Iterator[tuple[KeyPath, Formula]]:
    """Yield each formula in validated plain data, with the path to it."""
    if isinstance(data, FormulaText):
        yield key, parse(data)
    elif isinstance(data, dict | list):
        for step, entry in data.items() if isinstance(data, dict) else enumerate(data):
            yield from find_formulas(entry, *key, step)


def mentioned_names(data: Any) -> set[str]:
    """Return the names in whatever text of unvalidated data reads as a formula."""
    if isinstance(data, dict | list):
        entries = data.values() if isinstance(data, dict) else data
        return set().union(*map(mentioned_names, entries))
    try:
        return set(parse(data).names) if isinstance(data, str) else set()
    except InputError:
        return set()
