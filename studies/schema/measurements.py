"""``[[measurements]]``: experiments that have been done."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar

from pydantic import Field, PlainValidator, model_validator

from oed.errors import InputError
from studies.errors import under
from studies.schema.base import Name, Names, Number, Table, listed, number

_OF_A_FILE = ("time", "columns", "start", "until")


def _readings(given: Any) -> list[list[float | None]]:
    """Return one row for each repeat, with None for ``nan``, which JSON could not hold."""
    rows = listed(given)
    is_nested = any(isinstance(row, list) for row in rows)
    table: list[list[float | None]] = []
    for index, row in enumerate(rows if is_nested else [rows]):
        table.append([])
        for place, value in enumerate(listed(row)):
            with under(*[index] * is_nested, place):
                is_missing = isinstance(value, float) and math.isnan(value)
                table[-1].append(None if is_missing else number(value))
    if len({len(row) for row in table}) > 1:
        raise InputError("each row is one repeat, so all need one length. Write nan in the gaps.")
    if all(value is None for row in table for value in row):
        raise InputError("there is no reading. Give at least one number.")
    return table


class MeasurementTable(Table):
    """One experiment: a logger's ``file``, or ``values`` in the order of the observations."""

    synonyms: ClassVar = {"from": "start", "column": "columns", "to": "until"}

    name: Name | None = None
    file: str | None = None
    time: Name | None = None
    columns: Annotated[Names, Field(min_length=1)] | None = None
    start: Number | None = None
    until: Number | None = None
    values: Annotated[Any, PlainValidator(_readings)] = None
    design: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_one_source(self) -> MeasurementTable:
        if (self.file is None) == (self.values is None):
            raise InputError("give exactly one of 'file' (with 'time' and 'columns') and 'values'.")
        given = [key for key in _OF_A_FILE if getattr(self, key) is not None]
        if self.file is None and given:
            key = given[0].replace("start", "from")
            raise InputError("this goes with a 'file'. 'values' are at the design's times.", key)
        if self.file is not None and self.columns is None:
            raise InputError("name the file's column for each sensor, in their order.", "columns")
        if self.time is None and {"start", "until"} & {*given}:
            raise InputError("a window needs the column of times. Name it.", "time")
        if self.start is not None and self.until is not None and self.until < self.start:
            raise InputError(f"this comes before 'from' = {self.start:g}.", "until")
        return self

    def resolved(self) -> dict[str, Any]:
        """Return the table under the keys that a study writes."""
        return {key.replace("start", "from"): value for key, value in super().resolved().items()}
