"""``[[measurements]]``: experiments that have been done."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from oed import InputError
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


class Footage(Table):
    """One of ``cameras``: its ``frames``, and perhaps a ``file`` with the ``time`` of each."""

    frames: Names
    file: str | None = None
    time: Name | None = None

    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Footage:
        if (self.file is None) != (self.time is None):
            raise InputError("the frames' times need both a 'file' and its column 'time'.", "time")
        return self


class MeasurementTable(Table):
    """One experiment: a logger's ``file`` and cameras' frames, or ``values`` in their order."""

    synonyms: ClassVar = {"from": "start", "column": "columns", "to": "until"}

    name: Name | None = None
    file: str | None = None
    time: Name | None = None
    columns: Annotated[Names, Field(min_length=1)] | None = None
    start: Number | None = None
    until: Number | None = None
    values: Annotated[Any, PlainValidator(_readings)] = None
    frames: Names | None = None
    cameras: Annotated[list[Footage], BeforeValidator(listed)] | None = None
    design: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_one_source(self) -> MeasurementTable:
        if self.frames is not None:
            for key in sorted(self.resolved().keys() - {"name", "design", *Footage.model_fields}):
                raise InputError(
                    "beside other sensors or cameras, write cameras = [{ frames = ... }].", key
                )
            return self
        if (self.file is None and not self.cameras) == (self.values is None):
            raise InputError(
                "give exactly one of 'file' (with 'time' and 'columns') and 'values'; or a "
                "camera's 'frames'."
            )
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
