"""``[constraints]`` and ``[cost]``: which designs can be built, and at what price."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, model_validator

from oed.internal import require_probability
from studies.schema.base import Name, Names, Number, Positive, Table, accepting, by_shape


class Constraints(Table):
    """``[constraints]``: limits that a recommended design must keep to."""

    synonyms: ClassVar = {
        "maximum_temperature": "max_temperature",
        "spacing": "sensor_spacing",
        "clearance": "corner_clearance",
        "requires": "require",
    }

    max_temperature: Annotated[Any, by_shape(single=Number, table=dict[str, Number])] = None
    probability: Positive = 0.95
    sensor_spacing: Positive | None = None
    corner_clearance: Positive | None = None
    require: Names | None = None

    @model_validator(mode="after")
    def _has_a_share(self) -> Constraints:
        require_probability(self.probability)
        return self


class Cost(Table):
    """``[cost]``: what a design costs, in any unit."""

    formula: Name
    unit: str | None = None


@accepting(str)
def _as_table(cost: Any) -> Any:
    return cost if isinstance(cost, dict) else {"formula": cost}


CostTable = Annotated[Cost, BeforeValidator(_as_table)]
