"""The entries of ``[sweep]``, ``[optimize]`` and ``[select]`` that are not plain lists."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from oed import InputError
from studies.schema.base import Count, Integer, Names, Number, Numbers, TomlTable, by_shape, listed


class Range(TomlTable):
    """A range: in ``[optimize]``, of a number or of each entry of a list."""

    min: Numbers
    """The lowest value."""
    max: Numbers
    """The highest value."""
    log: bool = False
    """Whether values are spread evenly in the logarithm."""
    integer: bool = False
    """Whether values are whole numbers."""

    @model_validator(mode="after")
    def _is_an_interval(self) -> Range:
        if len({np.size(self.min), np.size(self.max)} - {1}) > 1:
            raise InputError("'min' and 'max' must have the same length.")
        if not np.all(np.less(self.min, self.max)):
            raise InputError(f"'min' must be below 'max', got {self.min} and {self.max}.")
        if self.log and np.any(np.less_equal(self.min, 0)):
            raise InputError(f"with log = true, 'min' must be above 0, got {self.min}.", "min")
        return self


class Choices(TomlTable):
    """Choices: in ``[optimize]``."""

    synonyms: ClassVar = {"values": "choices", "options": "choices", "one_of": "choices"}

    choices: Annotated[list[Any], Field(min_length=1)]
    """Values of any form: numbers, words, or whole lists of sensors."""


class Steps(Range):
    """Steps: in ``[sweep]`` and ``[select]``, evenly spaced numbers."""

    synonyms: ClassVar = {"num": "count", "points": "count", "n": "count"}

    min: Number
    max: Number
    count: Count
    """How many."""

    def values(self) -> list[Any]:
        """Return the values, without the round-off that would show in names and tables."""
        values = (np.geomspace if self.log else np.linspace)(self.min, self.max, self.count)
        rounded = (round(value) if self.integer else float(f"{value:.14g}") for value in values)
        return list(dict.fromkeys(rounded))


class Places(TomlTable):
    """Places for a sensor: in ``[sweep]`` and ``[select]``."""

    synonyms: ClassVar = {"on": "along", "boundary": "along", **Steps.synonyms}

    along: Names | None = None
    """Boundary groups to place it on. A `grid` is projected on them."""
    count: Count | None = None
    """How many places there are `along` those groups, in 2-D."""
    grid: Annotated[Any, by_shape(single=Count, array=list[Count])] = None
    """The points along each axis. Those in the body are taken."""
    index: Integer = 0
    """Which sensor of the list moves, counted from 0."""

    @model_validator(mode="after")
    def _has_one_form(self) -> Places:
        by_count = bool(self.along and self.count) and self.grid is None
        if not by_count and (self.grid is None or self.count):
            raise InputError('write { along = "GROUP", count = 20 } or { grid = [10, 10] }.')
        return self


class RegionTable(TomlTable):
    """Room for sensors: in ``[optimize]``."""

    synonyms: ClassVar = {"on": "along", "boundary": "along"}

    along: Names | None = None
    """Boundary groups that they stay on."""
    inside: bool = False
    """Whether they may be anywhere in the body."""
    min: list[Number] | None = None
    """The lowest corner of a box that they stay in."""
    max: list[Number] | None = None
    """Its highest corner."""
    index: Annotated[list[Integer], BeforeValidator(listed)] | None = None
    """Which sensors of the list move, counted from 0; by default, all."""

    @model_validator(mode="after")
    def _has_one_form(self) -> RegionTable:
        if bool(self.along) == self.inside and (self.along or not (self.min or self.max)):
            raise InputError('write { along = "GROUP" } or { inside = true }.')
        return self
