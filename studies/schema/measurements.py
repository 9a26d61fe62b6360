"""``[[measurements]]``: experiments that have been done."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from oed import InputError
from studies.errors import under
from studies.schema.base import (
    Name,
    Names,
    Number,
    Positive,
    TomlTable,
    accepting,
    listed,
    number,
    parse,
)
from studies.schema.logs import SourceTable, UnitText


@accepting(list[Any], Number)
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


class Recording(SourceTable):
    """A recording: the columns of a file, and the window of time in which they count."""

    synonyms: ClassVar = {"from": "start", "column": "columns", "to": "until"}

    file: str | None = None
    """A logger's file; or beside `frames`, a log with a row for each frame."""
    time: Name | None = None
    """Its column of times, which replace the design's and must not go back."""
    columns: Annotated[Names, Field(min_length=1)] | None = None
    """One for each sensor, in the order of the observations; or beside `points`, one for each
    component."""
    sd_columns: Names | None = None
    """For each of those, the column with each reading's own deviation, in place of `sd`."""
    start: Number | None = None
    """Earlier rows are left out."""
    until: Number | None = None
    """Later rows are left out."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Recording:
        if self.start is not None and self.until is not None and self.until < self.start:
            raise InputError(f"this comes before 'from' = {self.start:g}.", "until")
        if self.sd_columns is not None and len(self.sd_columns) != len(self.columns or ()):
            raise InputError("name one for each of 'columns'.", "sd_columns")
        for key in sorted({"time_origin", "time_unit"} & self.resolved().keys()):
            if self.time is None:
                raise InputError("this goes with a 'file' and its column 'time'. Name them.", key)
        return self

    def resolved(self) -> dict[str, Any]:
        """Return the table under the keys that a study writes."""
        return {key.replace("start", "from"): value for key, value in super().resolved().items()}


class Pixel(TomlTable):
    """``pixel``: positions and displacements are in pixels, with y downwards."""

    size: Positive
    """Of a pixel on the specimen."""
    origin: Annotated[list[Number], Field(min_length=2, max_length=3)]
    """Where pixel (0, 0) lies on it."""


class _Filmed(Recording):
    """A camera's files: in a measurement, or beside other sensors in one of its ``cameras``."""

    frames: Annotated[Names, Field(min_length=1)] | None = None
    """A `.npy` stack, or a pattern of files with a frame each; or one such for each component."""
    points: Annotated[Names, Field(min_length=2, max_length=3)] | None = None
    """If a frame is a list of points: the columns of their undeformed positions."""
    valid: str | None = None
    """A condition on such a list's columns; `column_5` is the fifth of a file without names."""
    pixel: Pixel | None = None
    """For lists whose lengths are in pixels."""
    length_unit: UnitText | None = None
    """Of the positions, and by default of the displacements."""


class Footage(_Filmed):
    """One of a measurement's ``cameras``: it needs ``frames``."""

    frames: Annotated[Names, Field(min_length=1)]

    @model_validator(mode="after")
    def _has_one_form(self) -> Footage:
        if (self.file is None) != (self.time is None):
            raise InputError("the frames' times need both a 'file' and its column 'time'.", "time")
        for key in sorted({"columns", "valid"} & self.resolved().keys()) if not self.points else ():
            raise InputError(
                "this goes with a list of 'points'. Beside other sensors or cameras, write "
                "cameras = [{ frames = ... }].",
                key,
            )
        if self.points and not any(self.columns or ()):
            raise InputError("name the columns of the readings at these points.", "columns")
        if not any(self.frames) or (self.points and self.frames[1:]):
            raise InputError("name the files; a list of points takes one pattern.", "frames")
        if self.pixel and self.length_unit:
            raise InputError("positions are in pixels or in this unit: keep one.", "length_unit")
        return self


class MeasurementTable(_Filmed):
    """``[[measurements]]``: one experiment that has been done."""

    name: Name | None = None
    """What messages and the report call it."""
    values: Annotated[Any, PlainValidator(_readings)] = None
    """In place of a file: a number for each observation, or such a list for each repeat."""
    cameras: Annotated[list[Footage], BeforeValidator(listed)] | None = None
    """The files of each camera."""
    design: dict[str, Any] = Field(default_factory=dict)
    """The keys that differed from `[design]`."""

    @property
    def has_log(self) -> bool:
        """Whether its ``file`` is that of sensors."""
        return self.file is not None and self.frames is None

    def footage(self) -> dict[tuple[str | int, ...], Footage]:
        """Return the table of each camera, by the path to it."""
        if self.frames is None:
            return {("cameras", index): one for index, one in enumerate(self.cameras or ())}
        own = {key: getattr(self, key) for key in self.model_fields_set & {*Footage.model_fields}}
        return {(): parse(Footage, own)}

    @model_validator(mode="after")
    def _has_one_source(self) -> MeasurementTable:
        given = self.resolved().keys() - {"name", "design"}
        if self.frames is not None:
            for key in sorted(given & {"cameras", "values"}):
                raise InputError(
                    "beside other sensors or cameras, write cameras = [{ frames = ... }].", key
                )
            self.footage()
            return self
        if (self.file is None and not self.cameras) == (self.values is None) or (
            self.cameras and self.values
        ):
            raise InputError(
                "give exactly one of 'file' (with 'time' and 'columns') and 'values'; or a "
                "camera's 'frames'."
            )
        for key in sorted(given & (_Filmed.model_fields.keys() - Recording.model_fields.keys())):
            raise InputError("this goes with a camera's 'frames', in the same table.", key)
        for key in sorted(given - {"values", "cameras"}) if self.file is None else ():
            raise InputError("this goes with a 'file'. 'values' are at the design's times.", key)
        if self.file is not None and self.columns is None:
            raise InputError("name the file's column for each sensor, in their order.", "columns")
        if self.time is None and {"from", "until", "baseline"} & given:
            raise InputError("a window or a baseline needs the column of times. Name it.", "time")
        return self
