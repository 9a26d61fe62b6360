"""``[noise]``."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, PlainValidator, model_validator

from oed import InputError
from studies.schema.base import (
    Count,
    Number,
    Numbers,
    Positive,
    TomlTable,
    accepting,
    by_shape,
    keyword,
    number,
)
from studies.schema.formulas import Expression, Expressions

_CORRELATED = ("correlation_time", "correlation_length", "slow")

#: Each distribution, with the keys that it needs and the others that it takes.
DISTRIBUTIONS = {
    "normal": ((), ("sd", "relative", "cov", "function", "range", *_CORRELATED)),
    "student": (("df",), ("sd", "relative", "function", "range")),
    "lognormal": (("sd",), ("range",)),
    "poisson": ((), ()),
    "bernoulli": ((), ()),
    "binomial": (("trials",), ()),
}

PerKind = Annotated[Any, by_shape(single=Number, array=list[Number], table=dict[str, Numbers])]
_Formulas = Annotated[
    Any, by_shape(single=Expression, array=list[Expression], table=dict[str, Expressions])
]
_ByKind = Annotated[Any, by_shape(single=Expression, table=dict[str, Expression])]
_BySensor = Annotated[
    Any, by_shape(single=Expression, array=list[Expression], table=dict[str, Expression])
]


@accepting(float, str)
def _limit(value: Any) -> float | str:
    """Return a number, or the text of an infinite one, which JSON can hold."""
    text = str(value).strip().lower().removeprefix("+")
    return text if text in ("inf", "-inf") else number(value)


def _ordered(ends: list[float | str]) -> list[float | str]:
    if len(ends) != 2 or not float(ends[0]) < float(ends[1]):
        raise InputError(
            f"expected [low, high] with low below high, got {ends}. Either may be "
            "infinite: -inf or inf."
        )
    return ends


_Range = Annotated[list[Annotated[Any, PlainValidator(_limit)]], AfterValidator(_ordered)]
_Name = Annotated[str, keyword(*DISTRIBUTIONS)]


class Slow(TomlTable):
    """``slow``: a drift that is added to the white noise of each sensor."""

    synonyms: ClassVar = {"std": "sd"}

    sd: _BySensor
    """Its standard deviation: one, one for each sensor, or by kind. Other kinds have no drift."""
    correlation_time: _BySensor
    """Its correlation is exp(-dt / this). Both keys may be uncertain."""


class NoiseKeys(TomlTable):
    """``[noise]``: a table in place of a value goes by kind of sensor, as in ``{ strain = 1e-5,
    temperature = 0.5 }``."""

    synonyms: ClassVar = {"covariance": "cov", "std": "sd", "relative_sd": "relative"}

    distribution: Annotated[Any, by_shape(single=_Name, table=dict[str, _Name])] = None
    """By default, normal. The model's output is the rate or the probability of a count."""
    sd: _Formulas = None
    """The standard deviation, or a list with one for each observation. It is Student's scale, and
    of lognormal noise the deviation of the logarithm."""
    relative: _Formulas = None
    """The deviation of an observation G becomes hypot(`sd`, `relative` G)."""
    cov: list[list[Number]] | None = None
    """The covariance matrix of all observations, in place of `sd`."""
    function: str | None = None
    """`"file.py:name"`, from noise-free observations to their deviations, in place of `sd`."""
    correlation_time: PerKind = None
    """A specimen's sensors have errors with the correlation exp(-dt / this). It needs normal noise
    with a known `sd`."""
    correlation_length: _ByKind = None
    """A frame's errors have the correlation exp(-dx / this) exp(-dy / this). It needs normal noise
    with one known `sd`."""
    slow: Slow | None = None
    """A drift."""
    df: Annotated[Any, by_shape(single=Positive, table=dict[str, Positive])] = None
    """The degrees of freedom of Student's distribution."""
    trials: Annotated[Any, by_shape(single=Count, array=list[Count])] = None
    """Of the binomial distribution."""
    range: Annotated[Any, by_shape(array=_Range, table=dict[str, _Range])] = None
    """`[low, high]`: a reading beyond a limit is reported as the limit. Either may be infinite. The
    errors must be continuous and independent."""
    repeats: Count = 1
    """Independent repetitions of the experiment."""

    @model_validator(mode="after")
    def _has_one_form(self) -> NoiseKeys:
        is_by_kind, given = isinstance(self.distribution, dict), self.resolved().keys()
        names = [*self.distribution.values()] if is_by_kind else [self.distribution or "normal"]
        # Kinds that a table does not name are normal.
        taken = {
            key
            for name in names + ["normal"] * is_by_kind
            for keys in DISTRIBUTIONS[name]
            for key in keys
        }
        listing = " or ".join(dict.fromkeys(names)) or "normal"
        for key in sorted(given - {*taken, "distribution", "repeats"}):
            raise InputError(f"a {listing} distribution has no '{key}'. Remove it.", key=key)
        for name in names:
            for key in sorted(DISTRIBUTIONS[name][0] - given):
                raise InputError(f"a {name} distribution needs this. Add it.", key=key)
        for key in sorted({"cov", "function"} & given if is_by_kind else ()):
            raise InputError(
                "this covers all sensors at once, so with a 'distribution' by kind give 'sd'.",
                key=key,
            )
        by_sd = self.sd is not None or self.relative is not None
        needs_scale = any("relative" in DISTRIBUTIONS[name][1] for name in names)
        if needs_scale and by_sd + (self.cov is not None) + (self.function is not None) != 1:
            raise InputError(
                "give exactly one of 'sd' (with or without 'relative'), 'cov' and 'function'."
            )
        for key in sorted(given & {*_CORRELATED}):
            if self.sd is None or (self.relative is not None and key != "slow"):
                raise InputError(
                    "this needs a plain 'sd', without 'relative', 'cov' or 'function'.", key=key
                )
        return self
