"""The top-level tables of a study, and those that every kind of model shares."""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum, auto
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from oed import InputError
from studies.schema.base import (
    Count,
    Integer,
    Names,
    Number,
    Positive,
    TomlTable,
    fold,
    keyword,
    listed,
)
from studies.schema.constraints import Constraints, CostEntry
from studies.schema.measurements import MeasurementTable
from studies.schema.noise import NoiseKeys
from studies.units.system import Units

METHODS = ("auto", "rdlqmc", "dlmc")

_Designs = Annotated[list[dict[str, Any]], BeforeValidator(listed)]


class Estimator(TomlTable):
    """``[estimator]``: the options of `oed.eig`. A flag of the same name replaces its key."""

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
    """The names of the quantities to learn about; by default, all parameters."""
    truncate: bool | None = None
    chebyshev: bool | None = None
    surrogate: bool | None = None
    max_work: Positive | None = None
    max_evaluations: Count | None = None
    max_unseen: Positive | None = None
    store: str | None = None
    """A folder that keeps each solve. An expensive model has one in `--out` by default."""
    failures: Annotated[str, keyword("stop", "exclude")] | None = None


class Scope(Enum):
    """Which saved results a table's change outdates. A table without a scope outdates all."""

    RUN = auto()  # whole runs, but not the estimates that they saved
    OWN = auto()  # those that are given it as their inputs or options


class StudyFile(TomlTable):
    """The whole file: which keys its open tables take depends on the model."""

    synonyms: ClassVar = {
        "optimise": "optimize",
        "run": "runs",
        "priors": "prior",
        "constraint": "constraints",
        "measurement": "measurements",
    }

    title: Annotated[str | None, Scope.OWN] = None
    """The heading of the report."""
    model: dict[str, Any]
    """A specimen, a Python function, a program or a server, by its `kind`."""
    prior: dict[str, Any]
    """Each parameter by its name: a distribution, a process or a fixed number."""
    derived: dict[str, str] | None = None
    """Formulas by name, in the parameters, the numbers of `[model.material]` and the names above
    them. Such a name works in `interest` and `precision`, and `infer` and `explain` report it."""
    noise: NoiseKeys
    """The errors of the readings."""
    design: Annotated[dict[str, Any], Scope.RUN] = Field(default_factory=dict)
    """The design that `solve`, `eig` and their like take, and all others start from."""
    runs: Annotated[_Designs | None, Scope.RUN] = None
    """Makes the design a campaign. Each run changes keys of `[design]`, and may have a `name`."""
    designs: Annotated[_Designs | None, Scope.OWN] = None
    """Alternatives for `oed sweep`. Each changes keys of `[design]`, and may have a `name`."""
    sweep: Annotated[dict[str, Any] | None, Scope.OWN] = None
    """For keys of `[design]`, lists of values. `oed sweep` ranks their product."""
    optimize: Annotated[dict[str, Any] | None, Scope.OWN] = None
    """For keys of `[design]`, where `oed optimize` may take them. A plain list of two numbers is a
    range, and any other list is `choices`."""
    select: Annotated[dict[str, Any] | None, Scope.OWN] = None
    """For keys of `[design]` that hold lists, candidates to replace the entries, in the forms of
    `[sweep]`. `oed select` chooses `count` of them."""
    constraints: Annotated[Constraints | None, Scope.RUN] = None
    """Which designs can be built."""
    cost: Annotated[CostEntry | None, Scope.RUN] = None
    """Their price."""
    prediction: dict[str, Any] | None = None
    """A quantity to learn about in place of the parameters, to the precision `sd`: the model's
    output with the given keys of `[design]` changed, or a `function` of theta."""
    measurements: Annotated[list[MeasurementTable], BeforeValidator(listed)] | None = None
    """Experiments that have been done. Their posterior becomes the prior."""
    estimator: Annotated[Estimator, Scope.OWN] = Field(default_factory=Estimator)
    """The tolerance, the seed and the limits on work."""

    _units: Units = PrivateAttr(Units())

    @property
    def units(self) -> Units:
        """The units that its numbers are in."""
        return self._units

    def in_units(self, units: Units) -> StudyFile:
        """Return a copy that records the units of its numbers."""
        other = self.model_copy()
        other._units = units
        return other

    def design_changes(self) -> Iterator[dict[str, Any]]:
        """Yield each table that changes ``[design]`` for an experiment, or for one of its runs."""
        tables: list[Any] = [self.sweep, self.optimize, self.select, self.designs, self.runs]
        tables += [one.design for one in self.measurements or ()]
        for one in tables:  # The list grows by what its entries hold.
            if isinstance(one, list):
                tables += one
            elif isinstance(one, dict):
                yield one
                tables += [own for key, own in one.items() if self.runs and fold(key) == "runs"]

    @classmethod
    def outside(cls, *scopes: Scope) -> list[str]:
        """Return the tables that have none of these scopes."""
        fields = cls.model_fields.items()
        return [name for name, one in fields if not any(x in one.metadata for x in scopes)]

    @model_validator(mode="before")
    @classmethod
    def _has_no_stray_keys(cls, tables: dict[str, Any]) -> dict[str, Any]:
        for key in tables:
            for name, table in (("estimator", Estimator), ("noise", NoiseKeys)):
                if fold(key) in table.model_fields:
                    raise InputError(f"this key belongs in the [{name}] table.", key=key)
        return tables
