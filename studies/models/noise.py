"""``[noise]``, applied to the observations of a design."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

import oed
from oed.errors import InputError
from studies.errors import at, under
from studies.models.base import Design, Model
from studies.models.code import load_function
from studies.schema.base import rename_keys
from studies.schema.file import Noise

_KINDS = ("strain", "temperature", "displacement")


class NoiseModel:
    """The function from a design to its `oed.GaussianNoise`.

    Attributes
    ----------
    files
        The source files of a noise ``function``.
    """

    def __init__(self, table: Noise, model: Model, folder: Path) -> None:
        self._table, self._model = table, model
        self._by_layout: dict[tuple[str, ...], oed.GaussianNoise] = {}
        self._function = None
        self.files: tuple[Path, ...] = ()
        if table.function:
            with at("noise", "function"):
                self._function, self.files = load_function(table.function, folder)

    def __call__(self, design: Design) -> oed.GaussianNoise:
        """Return the noise of a design. Designs with the same kinds of sensor share one."""
        kinds = tuple(self._model.kinds(design) or ())
        if kinds not in self._by_layout:
            with under("noise"):
                self._by_layout[kinds] = self._build(kinds)
        if self._table.correlation_time is None:
            return self._by_layout[kinds]
        with under("noise", "correlation_time"):
            if (pauses := self._model.pauses(design)) is None:
                raise InputError("a Python model has no times to correlate by: give 'cov'.")
            memory = _per_observation(self._table.correlation_time, kinds, 0.0)
            with np.errstate(divide="ignore"), at():
                correlation = np.exp(-pauses / memory)
                return oed.GaussianNoise(self._by_layout[kinds].sd, correlation=correlation)

    def deviations(self, design: Design, observations: np.ndarray) -> np.ndarray:
        """Return the deviation of each of these observations."""
        noise = self(design)
        if noise.cov is not None:
            return np.sqrt(np.diag(noise.cov))
        sd = noise.sd(observations[None]) if callable(noise.sd) else noise.sd
        return np.broadcast_to(sd, (1, len(observations)))[0]

    def _build(self, kinds: tuple[str, ...]) -> oed.GaussianNoise:
        table = self._table
        if self._function:
            return oed.GaussianNoise(sd=self._function)
        if table.cov is not None:
            with under("cov"):
                _require_length(len(table.cov), len(kinds))
            return oed.GaussianNoise(cov=table.cov)
        with under("sd"):
            floor = _per_observation(0.0 if table.sd is None else table.sd, kinds, None)
        with under("relative"):
            share = _per_observation(table.relative or 0.0, kinds, 0.0)
        if not share.any():
            return oed.GaussianNoise(sd=floor)
        return oed.GaussianNoise(sd=lambda outputs: np.hypot(floor, share * outputs))


def _per_observation(given: Any, kinds: tuple[str, ...], default: float | None) -> np.ndarray:
    if isinstance(given, dict):
        if not kinds:
            raise InputError("a Python model has no kinds of sensor: give a number or a list.")
        by_kind = rename_keys(given, _KINDS)
        values = np.empty(len(kinds))
        for kind in dict.fromkeys(kinds):
            with under(kind):
                if (value := by_kind.get(kind, default)) is None:
                    raise InputError(f"there are {kind} sensors, so they need a deviation here.")
                own = (kind,) * kinds.count(kind)
                values[np.array(kinds) == kind] = _per_observation(value, own, default)
        return values
    values = np.array(given)
    if values.ndim:
        _require_length(len(values), len(kinds))
    if np.any(values < 0):
        raise InputError(f"this must be positive, got {given}.")
    return values


def _require_length(given: int, observations: int) -> None:
    if observations and given != observations:
        raise InputError(
            f"expected one entry for each of the {observations} observations "
            f"(sensors times observation times), got {given}."
        )
