"""Checks of the numbers and functions that a user states a noise by."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, InputTypeError, ModelError


def call_user(function: Callable[..., Any], contract: str, *arrays: Array) -> Any:
    """Call a user's function on copies of `arrays`. If it raises, say what its `contract` is."""
    try:
        with np.errstate(all="ignore"):
            return function(*(array.copy() for array in arrays))
    except (InputError, ModelError, MemoryError):
        raise
    except Exception as error:
        raise ModelError(f"{contract}, but raised {type(error).__name__}: {error}") from error


def read_numbers(key: str, given: Any) -> Array:
    """Return a user's number or array as floats that cannot be changed."""
    try:
        values = np.array(given)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "iuf":
        raise InputTypeError(f"{key} must be a number or an array of numbers, got {given!r}", key)
    values = values.astype(float)
    values.flags.writeable = False
    return values


def per_output(key: str, values: Array, count: int) -> Array:
    """Return `values`, if they are one for all `count` outputs or one for each."""
    if values.ndim and len(values) != count and values.shape != (1,):
        raise InputError(
            f"the noise's {key} has shape {values.shape}, but the model returns "
            f"{count} outputs; give one entry per output",
            key,
        )
    return values
