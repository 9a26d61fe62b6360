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
    Positive,
    Table,
    fold,
    keyword,
    listed,
)
from studies.schema.constraints import Constraints, CostTable
from studies.schema.measurements import MeasurementTable
from studies.schema.noise import Noise

METHODS = ("auto", "rdlqmc", "dlmc")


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
    surrogate: bool | None = None
    max_work: Positive | None = None
    max_evaluations: Count | None = None
    max_unseen: Positive | None = None
    store: str | None = None
    failures: Annotated[str, keyword("stop", "exclude")] | None = None


class StudyFile(Table):
    """The whole file. What the open tables may hold depends on the model."""

    synonyms: ClassVar = {
        "optimise": "optimize",
        "priors": "prior",
        "constraint": "constraints",
        "measurement": "measurements",
    }

    title: str | None = None
    model: dict[str, Any]
    prior: dict[str, Any]
    noise: Noise
    design: dict[str, Any] = Field(default_factory=dict)
    designs: Annotated[list[dict[str, Any]], BeforeValidator(listed)] | None = None
    sweep: dict[str, Any] | None = None
    optimize: dict[str, Any] | None = None
    select: dict[str, Any] | None = None
    constraints: Constraints | None = None
    cost: CostTable | None = None
    prediction: dict[str, Any] | None = None
    measurements: Annotated[list[MeasurementTable], BeforeValidator(listed)] | None = None
    estimator: Estimator = Field(default_factory=Estimator)

    @model_validator(mode="before")
    @classmethod
    def _has_no_stray_keys(cls, tables: dict[str, Any]) -> dict[str, Any]:
        for key in tables:
            for name, table in (("estimator", Estimator), ("noise", Noise)):
                if fold(key) in table.model_fields:
                    raise InputError(f"this key belongs in the [{name}] table.", key=key)
        return tables
