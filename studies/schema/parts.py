"""Tables made from the keys that the parts of `fem` declare."""

from __future__ import annotations

from collections.abc import Collection
from functools import cache
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, create_model

from fem.keys import AXES, POINTS, Form, Key
from studies.schema.base import TomlTable, by_shape, keyword, listed
from studies.schema.formulas import Expression, Expressions
from studies.schema.loads import Load, Loads

_ALONG: Any = {axis: (Load, Field(None, description=f"Along {axis}.")) for axis in AXES}
_ByAxis: Any = create_model("ByAxis", __base__=TomlTable, __doc__="Loads by axis.", **_ALONG)

_TYPES: dict[Form, Any] = {
    Form.NUMBER: Expression,
    Form.NUMBERS: Expressions,
    Form.ORIENTATION: Annotated[Any, by_shape(single=Expression, array=list[Expressions])],
    Form.LOAD: Load,
    Form.LOADS: Loads,
    Form.SOME_LOADS: _ByAxis | None,
    Form.LETTERS: Annotated[list[Annotated[str, keyword(*AXES)]], BeforeValidator(listed)],
}


def table_of(name: str, summary: str, keys: Collection[Key], *bases: type[TomlTable]) -> Any:
    """Return the table that has these keys, and those of the `bases`."""
    fields = {key.name: _field(key, is_optional=bool(bases)) for key in keys}
    table = create_model(name, __base__=bases or TomlTable, __doc__=summary, **fields)  # type: ignore[call-overload]
    table.synonyms = table.synonyms | {word: key.name for key in keys for word in key.synonyms}
    return table


def _field(key: Key, is_optional: bool) -> tuple[Any, Any]:
    """Return a key's type and default. Another table or the prior may supply an optional one."""
    if key.form is Form.LETTERS:
        return _TYPES[key.form], Field(default_factory=list, description=key.meaning)
    form = _inner(key) | None if key.form is Form.TABLE else _TYPES[key.form]
    if columns := tuple(POINTS[name] for name in key.varies if name in POINTS):
        one = Annotated[Any, by_shape(single=Expression, table=_curve(columns))]
        array = list[one] if key.form is Form.NUMBERS else None
        form = Annotated[Any, by_shape(single=Expression, array=array, table=_curve(columns))]
    default = ... if key.is_required and not is_optional else key.default
    return form, Field(default, description=key.meaning)


@cache
def _curve(columns: tuple[str, ...]) -> Any:
    """Return the table of a property, whose points are under one of these keys."""
    rising = Field(None, description="The points, which must rise.")
    fields: dict[str, Any] = dict.fromkeys(columns, (list[Expression] | None, rising))
    fields["values"] = list[Expression], Field(description="One for each point.")
    summary = "A property from points: straight between them, and level beyond them."
    name = "".join(one.title().replace("_", "") for one in columns)
    return create_model(name, __base__=TomlTable, __doc__=summary, **fields)


@cache
def _inner(key: Key) -> Any:
    return table_of(key.name.title(), f"``{key.name}``: of a boundary.", key.entries)
