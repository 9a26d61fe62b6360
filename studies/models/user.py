"""What every model of a user's own shares, be it a function, a program or a server."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np

import oed
from oed import InputError
from studies.errors import at, join, under, warn
from studies.models.base import Design, StudyModel
from studies.schema.base import SCALE, Names, Positive, TomlTable, number, plain, rename_keys
from studies.schema.file import StudyFile
from studies.schema.prior_table import read_prior


class _Discretization(TomlTable):
    """``discretization``: for a model with a resolution `h`, which halves with each level."""

    coarsest: Positive = 0.25
    """The first `h`."""
    finest: Positive | None = None
    """The last one that the model can afford; by default, 256 times finer."""
    order: Positive | None = None
    """The theoretical rate of its error, which allows extrapolation."""
    gamma: Positive | None = None
    """Declares that a solve costs h^-gamma, so that fine levels get few solves."""


class UserTable(TomlTable):
    """Your own model: the keys of ``[model]`` that a function, a program and a server share."""

    synonyms: ClassVar = {
        "vectorised": "vectorized",
        "discretisation": "discretization",
        "time_limit": "timeout",
    }

    kind: str
    """Which of them it is."""
    discretization: _Discretization | None = None
    """A function gets `h` as its third argument, a program as `{{h}}`, a server in its config."""
    labels: Names | None = None
    """A name for each output."""
    timeout: Positive | None = None
    """Seconds after which a solve has failed. A program is killed with its children; a function is
    interrupted, but not inside compiled code."""
    temperature_scale: Annotated[str, SCALE] | None = None
    """The scale on which the study's temperatures are absolute."""


class UserModel(StudyModel):
    """A model whose parameters and designs are whatever the study says."""

    table: UserTable

    def __init__(self, file: StudyFile, folder: Path) -> None:
        super().__init__(file, folder)
        self.timeout, self.base = self.table.timeout, file.design
        with under("prior"):
            self.prior = read_prior(file.prior, folder=folder)
        for name in self.prior.processes:
            raise InputError(
                "only a thermoelastic model's formulas can use a process. For a function of your "
                "own, give oed.Problem an oed.Process at the points where it needs the values.",
                key=join("prior", name),
            )
        for key, value in self.base.items():
            _warn_if_quoted_number(key, value)

    def set_function(self, takes_h: bool) -> None:
        """Make `function`, and decide whether its solves are worth storing."""
        self.function = self.predict
        if takes_h:
            levels = self.table.discretization or _Discretization()
            with under("model", "discretization"):
                self.function = oed.Discretized(self.predict, **levels.resolved())
        self.stored = (takes_h or not self.vectorized) if self.expensive is None else self.expensive

    def own_copy(self, design: Design) -> Design:
        """Return the design as the model gets it: free to change, and without our name for it."""
        own = {key: value for key, value in design.items() if key != "name" or key in self.base}
        return copy.deepcopy(own)

    def spell(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Hold keys to those of ``[design]``, if there is one: any other is probably a slip."""
        if not self.base:
            return dict(changes)
        return rename_keys(changes, self.base, remedy=" A new key needs a value in [design].")

    def design(self, changes: Mapping[str, Any]) -> Design:
        """Merge the tables. Only the model knows which values make sense."""
        design: Design = _merged(self.base, plain(changes))
        for key, value in design.items():
            _require_json(value, key)
            if isinstance(value, str) and type(self.base.get(key)) in (int, float):
                with at(key):
                    design[key] = number(value)
        return design

    def labels(self, design: Design, count: int) -> list[str]:
        """Return the study's ``labels``, or number the outputs."""
        labels = self.table.labels or [f"output {index}" for index in range(count)]
        if len(labels) != count:
            raise InputError(
                f"the model returns {count} outputs, but there are {len(labels)} labels.",
                key="model.labels",
            )
        return labels


def _merged(base: Any, changes: Any) -> Any:
    """Return ``changes``, with whatever its tables leave out taken from ``base``."""
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: _merged(base.get(key), value) for key, value in changes.items()}


def _require_json(value: Any, *key: str | int) -> None:
    """Refuse what could not be saved with the result, such as a date or a NaN."""
    if isinstance(value, dict | list):
        for step, entry in value.items() if isinstance(value, dict) else enumerate(value):
            _require_json(entry, *key, step)
    elif not (isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value))):
        raise InputError(
            f"expected finite numbers, text, true or false, got {value}.", key=join(*key)
        )


def _warn_if_quoted_number(key: str, value: Any) -> None:
    if isinstance(value, str) and key != "name":
        with suppress(ValueError):
            number(value.replace(",", "."))
            warn(
                f'design.{key} = "{value}" reaches the model as text. For a number, remove the '
                "quotes and use a decimal point."
            )
