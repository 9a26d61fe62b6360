"""``kind = "python"``: a function of the user's own."""

from __future__ import annotations

import copy
import inspect
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

import oed
from oed.errors import InputError
from studies.errors import StudyWarning, at, join, under
from studies.models.base import Design, Model
from studies.models.code import load_function
from studies.schema.base import Names, Positive, Table, keyword, number, parse, plain, rename_keys
from studies.schema.file import StudyFile
from studies.schema.prior import read_prior
from studies.schema.text import locate


class _Discretization(Table):
    coarsest: Positive = 0.25
    finest: Positive | None = None
    order: Positive | None = None


class _ModelTable(Table):
    synonyms: ClassVar = {"vectorised": "vectorized", "discretisation": "discretization"}

    kind: Annotated[str, keyword("python")]
    function: str
    vectorized: bool = True
    expensive: bool | None = None
    discretization: _Discretization | None = None
    labels: Names | None = None
    files: Names = Field(default_factory=list)


class PythonModel(Model):
    """Calls ``function(theta, design)``, or ``function(theta, design, h)`` if it takes ``h``."""

    table: _ModelTable

    def __init__(self, file: StudyFile, folder: Path) -> None:
        folder = folder.absolute()  # The model's file may change the working folder as it loads.
        self.table = table = parse(_ModelTable, file.model, "model")
        self.vectorized, self.expensive = table.vectorized, table.expensive
        with under("prior"):
            self.prior = read_prior(file.prior)
        self.base = file.design
        with at("model", "files"):
            data = tuple(locate(name, folder) for name in table.files)
        with at("model", "function"):
            self._call, sources = load_function(table.function, folder)
            takes_h = _takes_h(self._call, declared=table.discretization is not None)
        self.files = sources + data
        self.function = self.predict
        if takes_h:
            levels = table.discretization or _Discretization()
            with under("model", "discretization"):
                self.function = oed.Discretized(self.predict, **levels.resolved())
        for key, value in self.base.items():
            _warn_if_quoted_number(key, value)

    def spell(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Hold keys to those of ``[design]``, if there is one: any other is probably a slip."""
        if not self.base:
            return dict(changes)
        try:
            return rename_keys(changes, self.base)
        except InputError as error:
            raise InputError(f"{error} A new key needs a value in [design].", error.key) from None

    def design(self, changes: Mapping[str, Any]) -> Design:
        """Merge the tables. Only the model knows which values make sense."""
        design: Design = _merged(self.base, plain(changes))
        for key, value in design.items():
            _require_json(value, key)
            if isinstance(value, str) and type(self.base.get(key)) in (int, float):
                with at(key):
                    design[key] = number(value)
        return design

    def observe(self, theta: np.ndarray, design: Design, h: float | None = None) -> Any:
        """Call the function on a copy of the design, which it is then free to change."""
        own = {key: value for key, value in design.items() if key != "name" or key in self.base}
        arguments = (theta, copy.deepcopy(own))
        try:
            return self._call(*arguments) if h is None else self._call(*arguments, h)
        except SystemExit as stop:
            raise RuntimeError(f"it called exit({stop.code!r})") from None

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


def _takes_h(function: Callable[..., Any], declared: bool) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return declared
    h = signature.parameters.get("h")
    takes_h = declared or (h is not None and h.default is h.empty)
    arguments = ("theta", "design", "h") if takes_h else ("theta", "design")
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(
            f"the function must take ({', '.join(arguments)}), but takes {signature}."
        ) from None
    return takes_h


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
            warnings.warn(
                f'design.{key} = "{value}" reaches the model as text. For a number, remove the '
                "quotes and use a decimal point.",
                StudyWarning,
                stacklevel=1,
            )
