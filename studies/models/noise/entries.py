"""A key of ``[noise]``, spread over the observations that it is about."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fem.formulas import Values, read
from fem.sensors import KINDS
from oed import InputError
from studies.errors import under
from studies.schema.base import rename_keys

Kinds = tuple[str, ...]
Settings = tuple[tuple[str, float], ...]


class Traces(NamedTuple):
    """The observations of one instrument, as far as its noise depends on them."""

    kind: str
    traces: int
    times: bytes


def kinds_of(instruments: tuple[Traces, ...]) -> Kinds:
    """Return the kind of each observation."""
    kinds: list[str] = []
    for one in instruments:
        kinds += [one.kind] * (one.traces * len(np.frombuffer(one.times)))
    return tuple(kinds)


def per_observation(
    given: Any, kinds: Kinds, default: float | None, values: Values | None = None
) -> np.ndarray:
    """Return a number, a list or a table by kind, with the observations on the last axis.

    Where it holds formulas in arrays of `values`, their rows are on an axis before that.
    """
    if isinstance(given, dict):
        if not kinds:
            raise InputError("this model has no kinds of sensor: give a number or a list.")
        by_kind, parts = rename_keys(given, KINDS), {}
        for kind in dict.fromkeys(kinds):
            with under(kind):
                if (value := by_kind.get(kind, default)) is None:
                    raise InputError(f"there are {kind} sensors, so they need a value here.")
                parts[kind] = per_observation(value, (kind,) * kinds.count(kind), default, values)
        rows = np.broadcast_shapes(*(part.shape[:-1] for part in parts.values()))
        result = np.empty((*rows, len(kinds)))
        for kind, part in parts.items():
            result[..., np.array(kinds) == kind] = part
        return result
    if isinstance(given, list):
        require_length(len(given), len(kinds))
        if any(isinstance(entry, str) for entry in given):
            result = np.stack(np.broadcast_arrays(*(read(one)(values or {}) for one in given)), -1)
        else:
            result = np.array(given, dtype=float)
    else:
        result = np.array(read(given)(values or {}))
        result = result[:, None] if result.ndim else result
    if not np.all(np.isfinite(result) & (result >= 0)):
        where = " on all of the prior" * (result.ndim > 1)
        raise InputError(f"this must be positive{where}, got {given}.")
    return result


def for_some(
    own: np.ndarray, given: Any, kinds: Kinds, default: float | None, values: Values | None = None
) -> np.ndarray:
    """Return `per_observation` for those with the indices `own`. A table may lack other kinds."""
    if isinstance(given, dict) and kinds:
        return per_observation(given, tuple(kinds[index] for index in own), default, values)
    result = per_observation(given, kinds, default, values)
    return result[..., own] if kinds and isinstance(given, list) else result


def require_length(given: int, observations: int) -> None:
    """Refuse a list of another length, if that is known."""
    if observations and given != observations:
        raise InputError(
            f"expected one entry for each of the {observations} observations "
            f"(sensors times observation times), got {given}."
        )
