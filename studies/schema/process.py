"""``{ process = { ... } }`` in ``[prior]``: an unknown function of time, temperature or place."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import BeforeValidator, model_validator

from fem.formulas.tabulated import KnotGrid
from fem.keys import AXES, TEMPERATURE, TIME
from oed import InputError
from oed.internal import MAX_SMOOTHNESS, Truncated
from studies.schema.base import Number, Positive, TomlTable, listed
from studies.schema.marginals import freeze

PROCESS = "process"


class ProcessTable(TomlTable):
    """``process``: an unknown function, under a Gaussian or a lognormal process."""

    synonyms: ClassVar = {"std": "sd", "correlation_length": "length", "nu": "smoothness"}

    over: Annotated[list[str], BeforeValidator(listed)]
    """`"t"`, `"T"`, or some of `"x"`, `"y"` and `"z"`."""
    mean: Number | None = None
    """Of a Gaussian process."""
    sd: Positive | None = None
    """Its standard deviation at any one place."""
    median: Positive | None = None
    """In place of `mean`, of a positive process whose logarithm is Gaussian."""
    sigma: Positive | None = None
    """The standard deviation of that logarithm."""
    length: Positive
    """The correlation is Matérn's in s = sqrt(2 `smoothness`) distance / `length`."""
    smoothness: Positive = 1.5
    """1.5 gives the correlation (1 + s) exp(-s). With 0.5 the function is jagged."""
    resolution: Positive | None = None
    """Half the length of the shortest wave that the model is given. The default follows from
    `length`, the part, the times and whether there is a camera, and not from `tol`."""

    @model_validator(mode="after")
    def _is_complete(self) -> ProcessTable:
        is_place = {*self.over} <= {*AXES} and 0 < len(self.over) == len({*self.over})
        if not (is_place or self.over in ([TIME], [TEMPERATURE])):
            raise InputError(
                f'expected "t", "T", or some of "x", "y" and "z" in a list, got {self.over}.',
                "over",
            )
        if self.arguments.keys() not in ({"mean", "sd"}, {"median", "sigma"}):
            raise InputError("give mean and sd; or median and sigma, which keep it positive.")
        if self.smoothness > MAX_SMOOTHNESS:
            raise InputError(
                f"use at most {MAX_SMOOTHNESS:g}, which is as good as infinite.", "smoothness"
            )
        return self

    @property
    def arguments(self) -> dict[str, float]:
        """The arguments of its distribution at any one place."""
        given = {key: getattr(self, key) for key in ("mean", "sd", "median", "sigma")}
        return {key: value for key, value in given.items() if value is not None}

    def marginal(self) -> Any:
        """Return the distribution of its value at any one place."""
        return freeze("lognormal" if self.median else "normal", self.arguments)


class GriddedProcess(NamedTuple):
    """A process on its grid: as the solver takes it, and as an entry of a prior."""

    grid: KnotGrid
    entry: Truncated
