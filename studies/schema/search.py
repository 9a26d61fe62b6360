"""The entries of ``[sweep]``, ``[optimize]`` and ``[select]`` that are not plain lists."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from oed import InputError
from studies.schema.base import Count, Integer, Names, Number, Numbers, Table, by_shape, listed


class Range(Table):
    """An interval to search, or one for each entry of a list."""

    min: Numbers
    max: Numbers
    log: bool = False
    integer: bool = False

    @model_validator(mode="after")
    def _is_an_interval(self) -> Range:
        if len({np.size(self.min), np.size(self.max)} - {1}) > 1:
            raise InputError("'min' and 'max' must have the same length.")
        if not np.all(np.less(self.min, self.max)):
            raise InputError(f"'min' must be below 'max', got {self.min} and {self.max}.")
        if self.log and np.any(np.less_equal(self.min, 0)):
            raise InputError(f"with log = true, 'min' must be above 0, got {self.min}.", "min")
        return self


class Choices(Table):
    """The values to choose from, in a search."""

    synonyms: ClassVar = {"values": "choices", "options": "choices", "one_of": "choices"}

    choices: Annotated[list[Any], Field(min_length=1)]


class Steps(Range):
    """``count`` values from ``min`` to ``max``, evenly spaced or evenly in the logarithm."""

    synonyms: ClassVar = {"num": "count", "points": "count", "n": "count"}

    min: Number
    max: Number
    count: Count

    def values(self) -> list[Any]:
        """Return the values, without the round-off that would show in names and tables."""
        values = (np.geomspace if self.log else np.linspace)(self.min, self.max, self.count)
        rounded = (round(value) if self.integer else float(f"{value:.14g}") for value in values)
        return list(dict.fromkeys(rounded))


class Places(Table):
    """Positions for a sensor: ``count`` of them ``along`` boundaries, or a ``grid``."""

    synonyms: ClassVar = {"on": "along", "boundary": "along", **Steps.synonyms}

    along: Names | None = None
    count: Count | None = None
    grid: Annotated[Any, by_shape(single=Count, array=list[Count])] = None
    index: Integer = 0

    @model_validator(mode="after")
    def _has_one_form(self) -> Places:
        by_count = bool(self.along and self.count) and self.grid is None
        if not by_count and (self.grid is None or self.count):
            raise InputError('write { along = "GROUP", count = 20 } or { grid = [10, 10] }.')
        return self


class Region(Table):
    """Where sensors may go: ``along`` boundaries or ``inside`` the body, within a box."""

    synonyms: ClassVar = {"on": "along", "boundary": "along"}

    along: Names | None = None
    inside: bool = False
    min: list[Number] | None = None
    max: list[Number] | None = None
    index: Annotated[list[Integer], BeforeValidator(listed)] | None = None

    @model_validator(mode="after")
    def _has_one_form(self) -> Region:
        if bool(self.along) == self.inside and (self.along or not (self.min or self.max)):
            raise InputError('write { along = "GROUP" } or { inside = true }.')
        return self
