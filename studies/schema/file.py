"""The top-level tables of a study, and those that every kind of model shares."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, model_validator

from oed.errors import InputError
from studies.schema.base import (
    Count,
    Integer,
    Names,
    Number,
    Numbers,
    Positive,
    Table,
    by_shape,
    fold,
    keyword,
    listed,
)

METHODS = ("auto", "rdlqmc", "dlmc")

_Deviations = Annotated[Any, by_shape(single=Number, array=list[Number], table=dict[str, Numbers])]


class Noise(Table):
    """``[noise]``: the deviation of an observation G is ``hypot(sd, relative * G)``."""

    synonyms: ClassVar = {"covariance": "cov", "std": "sd", "relative_sd": "relative"}

    sd: _Deviations = None
    relative: _Deviations = None
    cov: list[list[Number]] | None = None
    function: str | None = None
    correlation_time: _Deviations = None
    repeats: Count = 1

    @model_validator(mode="after")
    def _has_one_form(self) -> Noise:
        by_sd = self.sd is not None or self.relative is not None
        if by_sd + (self.cov is not None) + (self.function is not None) != 1:
            raise InputError(
                "give exactly one of 'sd' (with or without 'relative'), 'cov' and 'function'."
            )
        if self.correlation_time is not None and (self.sd is None or self.relative is not None):
            raise InputError(
                "this needs a plain 'sd', without 'relative', 'cov' or 'function'.",
                key="correlation_time",
            )
        return self


class Estimator(Table):
    """``[estimator]``: the options of `oed.eig`, which also checks their ranges."""

    synonyms: ClassVar = {"tolerance": "tol"}

    tol: Positive | None = None
    seed: Integer = 0
    method: Annotated[str, keyword(*METHODS)] = "auto"
    h: Positive | None = None
    n_outer: Count | None = None
    n_inner: Count | None = None
    replicates: Count | None = None
    confidence: Number | None = None
    interest: Annotated[Names, Field(min_length=1)] | None = None
    truncate: bool | None = None
    chebyshev: bool | None = None
    max_work: Positive | None = None
    max_evaluations: Count | None = None
    store: str | None = None


class StudyFile(Table):
    """The whole file. What the open tables may hold depends on the model."""

    synonyms: ClassVar = {"optimise": "optimize", "priors": "prior"}

    title: str | None = None
    model: dict[str, Any]
    prior: dict[str, Any]
    noise: Noise
    design: dict[str, Any] = Field(default_factory=dict)
    designs: Annotated[list[dict[str, Any]], BeforeValidator(listed)] | None = None
    sweep: dict[str, Any] | None = None
    optimize: dict[str, Any] | None = None
    select: dict[str, Any] | None = None
    estimator: Estimator = Field(default_factory=Estimator)

    @model_validator(mode="before")
    @classmethod
    def _has_no_stray_keys(cls, tables: dict[str, Any]) -> dict[str, Any]:
        for key in tables:
            for name, table in (("estimator", Estimator), ("noise", Noise)):
                if fold(key) in table.model_fields:
                    raise InputError(f"this key belongs in the [{name}] table.", key=key)
        return tables
