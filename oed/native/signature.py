"""The types that cross from Python into a kernel, and back."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

C_TYPES: dict[str, Any] = {"int64": ctypes.c_int64, "float64": ctypes.c_double, "void": None}

_RESULTS = {"None": "void", "int": "int64", "float": "float64"}


class Signature(NamedTuple):
    """The name of each argument's type, with its number of axes; and that of the result."""

    arguments: tuple[tuple[str, int], ...]
    result: str


def read_signature(function: Callable[..., Any], kinds: Sequence[Any]) -> Signature:
    """Return the signature for `kinds`: the dtype and the axes of an array, or a number's type."""
    arguments = []
    for kind in kinds:
        if isinstance(kind, tuple) and kind[0].isnative and kind[0].kind in "biuf" and kind[1]:
            arguments.append((kind[0].name, kind[1]))
        elif isinstance(kind, type) and issubclass(kind, int | np.integer | float | np.floating):
            arguments.append(("float64" if issubclass(kind, float | np.floating) else "int64", 0))
        else:
            raise TypeError(f"{function.__name__} takes real numbers and their arrays, got {kind}")
    result = function.__annotations__["return"]
    return Signature(tuple(arguments), _RESULTS[getattr(result, "__name__", str(result))])
