"""``[constraints]`` and ``[cost]``: which designs can be built, and at what price."""

from __future__ import annotations

import re
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, PlainValidator, model_validator

from oed.internal import require_probability
from studies.schema.base import (
    Name,
    Names,
    Number,
    Positive,
    TomlTable,
    above_zero,
    accepting,
    by_shape,
    number,
)

_SHARE = re.compile(r"(.*?)\s*(?:%|percent)\s*", re.IGNORECASE)


def read_share(value: Any) -> float | None:
    """Return 0.01 for ``"1 %"``, and None for what is no percentage."""
    found = isinstance(value, str) and _SHARE.fullmatch(value)
    return above_zero(number(found[1])) / 100 if found else None


def is_share(value: Any) -> bool:
    """Tell whether a value is written as a percentage."""
    return isinstance(value, str) and bool(_SHARE.fullmatch(value))


@accepting(Positive, str)
def _deviation(value: Any) -> float | str:
    return value if read_share(value) else above_zero(number(value))


class Constraints(TomlTable):
    """``[constraints]``: limits that a recommended design must keep to."""

    synonyms: ClassVar = {
        "maximum_temperature": "max_temperature",
        "spacing": "sensor_spacing",
        "clearance": "corner_clearance",
        "requires": "require",
    }

    max_temperature: Annotated[Any, by_shape(single=Number, table=dict[str, Number])] = None
    """The limit anywhere in a specimen, at any time; or one for each region that it names."""
    probability: Positive = 0.95
    """The share of the prior on which a limit must hold; at most 0.9999."""
    sensor_spacing: Positive | None = None
    """The least distance between sensors of one kind."""
    corner_clearance: Positive | None = None
    """The least distance of any sensor from corners, and from the ends of boundary conditions.
    Without it, a search with a spacing keeps all sensors as far off as it does gauges."""
    require: Names | None = None
    """Comparisons, such as `"heating_time <= 400"`, for any kind of model."""
    precision: dict[str, Annotated[Any, PlainValidator(_deviation)]] | None = None
    """For parameters and derived quantities, the largest root of the expected posterior variance: a
    number, or a share of the prior's median, such as `"1 %"`."""

    @model_validator(mode="after")
    def _has_a_share(self) -> Constraints:
        require_probability(self.probability)
        return self


class CostTable(TomlTable):
    """``[cost]``: what a design costs, in any unit."""

    synonyms: ClassVar = {"minimise": "minimize"}

    formula: Name
    """In the numbers of `[design]` and its counts, such as `n_sensors`."""
    unit: str | None = None
    """A label for it, such as `"EUR"`."""
    minimize: bool | None = None
    """Makes `optimize` and `select` return the cheapest design that keeps to `[constraints]`."""


@accepting(str)
def _as_table(cost: Any) -> Any:
    return cost if isinstance(cost, dict) else {"formula": cost}


CostEntry = Annotated[CostTable, BeforeValidator(_as_table)]
