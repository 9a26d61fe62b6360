"""``[noise]``."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar

from pydantic import model_validator

from oed.errors import InputError
from studies.schema.base import Count, Number, Numbers, Positive, Table, by_shape, keyword
from studies.schema.formulas import Quantities, Quantity

#: Each distribution, with the keys that it needs and the others that it takes.
DISTRIBUTIONS = {
    "normal": ((), ("sd", "relative", "cov", "function", "correlation_time")),
    "student": (("df",), ("sd", "relative", "function")),
    "lognormal": (("sd",), ()),
    "poisson": ((), ()),
    "bernoulli": ((), ()),
    "binomial": (("trials",), ()),
}

PerKind = Annotated[Any, by_shape(single=Number, array=list[Number], table=dict[str, Numbers])]
_Formulas = Annotated[
    Any, by_shape(single=Quantity, array=list[Quantity], table=dict[str, Quantities])
]


class Noise(Table):
    """``[noise]``: the scale of an observation G is ``hypot(sd, relative * G)``."""

    synonyms: ClassVar = {"covariance": "cov", "std": "sd", "relative_sd": "relative"}

    distribution: Annotated[str, keyword(*DISTRIBUTIONS)] | None = None
    sd: _Formulas = None
    relative: _Formulas = None
    cov: list[list[Number]] | None = None
    function: str | None = None
    correlation_time: PerKind = None
    df: Positive | None = None
    trials: Annotated[Any, by_shape(single=Count, array=list[Count])] = None
    repeats: Count = 1

    @model_validator(mode="after")
    def _has_one_form(self) -> Noise:
        name, given = self.distribution or "normal", self.resolved().keys()
        needed, optional = DISTRIBUTIONS[name]
        for key in sorted(given - {*needed, *optional, "distribution", "repeats"}):
            raise InputError(f"a {name} distribution has no '{key}'. Remove it.", key=key)
        for key in sorted(needed - given):
            raise InputError(f"a {name} distribution needs this. Add it.", key=key)
        by_sd = self.sd is not None or self.relative is not None
        if optional and by_sd + (self.cov is not None) + (self.function is not None) != 1:
            raise InputError(
                "give exactly one of 'sd' (with or without 'relative'), 'cov' and 'function'."
            )
        if self.correlation_time is not None and (self.sd is None or self.relative is not None):
            raise InputError(
                "this needs a plain 'sd', without 'relative', 'cov' or 'function'.",
                key="correlation_time",
            )
        return self
