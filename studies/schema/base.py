"""The building blocks of the tables, and validation errors in a user's words."""

from __future__ import annotations

import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    create_model,
    model_validator,
)

from oed import InputError
from studies.decoding import plain_signs
from studies.errors import join, suggest
from studies.schema.text import decimal_comma
from studies.units.registry import split_quantity

_Validator = TypeVar("_Validator", bound=Callable[[Any], Any])

_EXPECTED = {
    "bool": "true or false",
    "dict": "a table",
    "list": "a list in square brackets",
    "model": "a table",
    "string": "text in quotes",
}


def fold(word: str) -> str:
    """Return a keyword without the differences that carry no meaning."""
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", word).strip().casefold())


def match(word: str, known: Iterable[str], what: str) -> str:
    """Return the one of the ``known`` names that ``word`` spells, in any letter case."""
    known = list(known)
    matches = [word] if word in known else [name for name in known if fold(name) == fold(word)]
    if len(matches) != 1:
        raise InputError(f"unknown {what} {word!r}. {suggest(word, known)}")
    return matches[0]


def rename_keys(
    table: Mapping[str, Any],
    known: Iterable[str],
    synonyms: Mapping[str, str] | None = None,
    remedy: str = "",
) -> dict[str, Any]:
    """Return the table with its keys properly spelled, refusing unknown ones with `remedy`."""
    known, renamed = list(known), {}
    for key, value in table.items():
        try:
            name = match((synonyms or {}).get(fold(key), key), known, "key")
        except InputError as error:
            raise InputError(f"{error}{remedy}", key=key) from None
        if name in renamed:
            raise InputError(f"'{name}' is given twice: keep one.", key=key)
        renamed[name] = value
    return renamed


def accepting(*forms: Any) -> Callable[[_Validator], _Validator]:
    """Tell editors what a validator takes: some types, or JSON Schemas."""

    def mark(validator: _Validator) -> _Validator:
        vars(validator)["forms"] = forms
        return validator

    return mark


@accepting(float, str)
def number(value: Any) -> float:
    """Return a finite number, given as such or as text like ``"1e-3"`` or ``"1/16"``."""
    if isinstance(value, str) and re.fullmatch(r"[+-]?[\d.]*\d,\d[\d.eE+-]*", value.strip()):
        raise InputError(decimal_comma(value.strip()))
    try:
        if isinstance(value, str):
            numerator, slash, denominator = plain_signs(value).partition("/")
            result = float(numerator) / (float(denominator) if slash else 1)
        elif isinstance(value, numbers.Real) and not isinstance(value, bool):
            result = float(value)
        else:
            result = math.nan
    except (ValueError, ArithmeticError):
        result = math.nan
    if isinstance(value, str) and math.isnan(result) and split_quantity(value):
        raise InputError(
            f"expected a plain number, got {value!r:.80}. Leave out the unit: this key takes none, "
            "or the study uses none."
        )
    if not math.isfinite(result):
        raise InputError(f"expected a finite number, got {value!r:.80}.")
    return result


@accepting(float, str)
def integer(value: Any) -> int:
    """Return a whole number, which may be written ``1e6``."""
    if isinstance(value, str) and value.strip().isdecimal():
        return int(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    if not number(value).is_integer():
        raise InputError(f"expected a whole number, got {value!r}.")
    return int(number(value))


def above_zero(value: float) -> float:
    if value <= 0:
        raise InputError(f"must be above 0, got {value:g}.")
    return value


def listed(value: Any) -> Any:
    """Let a single entry stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def keyword(*choices: str) -> PlainValidator:
    """Validate one of ``choices``, in any letter case."""
    listing = accepting({"enum": list(choices)})
    return PlainValidator(listing(lambda word: match(str(word), choices, "value")))


@accepting({"enum": ["degC", "K"]})
def temperature_scale(word: Any) -> str:
    """Return the name of an absolute scale."""
    for name, words in ("degC", ("degc", "deg_c", "°c", "c", "celsius")), ("K", ("k", "kelvin")):
        if fold(str(word)) in words:
            return name
    raise InputError(
        f'expected "degC" or "K", got {word!r}. On either, a temperature may be written "68 degF".'
    )


def by_shape(*, single: Any = None, array: Any = None, table: Any = None) -> PlainValidator:
    """Validate a key that takes several forms, as the form that its value has.

    A union would report why each of its forms failed, not only the one that was meant.
    """

    @accepting(*dict.fromkeys(filter(None, (single, array, table))))
    def validate(value: Any) -> Any:
        is_array = isinstance(value, list | tuple)
        form = array if is_array else table if isinstance(value, dict) else single
        return _adapter(form or single or array).validate_python(value)

    return PlainValidator(validate)


Number = Annotated[float, PlainValidator(number)]
SCALE = PlainValidator(temperature_scale)
Positive = Annotated[Number, AfterValidator(above_zero)]
Integer = Annotated[int, PlainValidator(integer)]
Count = Annotated[Integer, AfterValidator(above_zero)]
Numbers = Annotated[Any, by_shape(single=Number, array=list[Number])]
Name = Annotated[str, BeforeValidator(accepting(int)(lambda x: str(x) if type(x) is int else x))]
Names = Annotated[list[Name], BeforeValidator(listed)]


class TomlTable(BaseModel):
    """A TOML table with fixed keys, which may be written in any letter case.

    A subclass's docstring starts with its heading in the manual and a colon, and each key's own
    docstring says what it means. Editors and the manual's reference show both.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    synonyms: ClassVar[dict[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        return rename_keys(table, cls.model_fields, cls.synonyms)

    def resolved(self) -> dict[str, Any]:
        """Return the table as plain data, with its defaults filled in."""
        return {key: plain(value) for key, value in self if value is not None}


def with_from(form: Any, meaning: str) -> Any:
    """Return a base for a table with the key ``from``, which no class body can declare."""
    field: dict[str, Any] = {"from": (form, Field(None, description=meaning))}
    return create_model("_From", __base__=TomlTable, **field)


def plain(value: Any) -> Any:
    """Return tables, tuples and NumPy values as the dicts, lists and numbers of JSON."""
    if isinstance(value, TomlTable):
        return value.resolved()
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def parse(form: Any, value: Any, *where: str | int) -> Any:
    """Validate ``value`` as the type ``form``, or raise an input error for its first fault."""
    try:
        return _adapter(form).validate_python(value)
    except ValidationError as failure:
        fault = failure.errors()[0]
    cause = fault.get("ctx", {}).get("error")
    kind, _, detail = fault["type"].partition("_")
    if cause is not None:
        message = str(cause)
    elif kind == "missing":
        message = "this is required, but missing. Add it."
    elif kind in _EXPECTED and detail in ("type", "parsing"):
        message = f"expected {_EXPECTED[kind]}, got {fault['input']!r:.80}."
    else:
        message = f"{fault['msg'].replace(' after validation', '').lower()}."
    raise InputError(message, key=join(*where, *fault["loc"], getattr(cause, "key", None)))


@functools.cache
def _adapter(form: Any) -> TypeAdapter[Any]:
    return TypeAdapter(form)
