"""What a model returned, as an array of floats, and how finely that was rounded."""

from __future__ import annotations

import numbers
import reprlib
from decimal import Decimal
from typing import Any

import numpy as np

from oed.arrays import Array

describe = reprlib.Repr()
describe.maxdict = describe.maxlist = describe.maxtuple = 12
describe.maxstring = describe.maxother = 200


class NotNumbers(Exception):
    """The message says what was returned instead of real numbers."""


def as_numbers(returned: Any) -> Array:
    """Return real numbers in their own precision, with NaN for a masked or missing entry."""
    if type(returned) is np.ndarray and returned.dtype.kind == "f":
        return returned
    nested = isinstance(returned, list | tuple) and any(map(np.ma.isMaskedArray, returned))
    try:
        values = np.ma.asarray(returned) if nested else np.asanyarray(returned)
    except MemoryError:
        raise
    except Exception as error:
        if isinstance(returned, list | tuple) and isinstance(error, ValueError):
            raise NotNumbers(f"parts of unequal shapes, {describe.repr(returned)}") from None
        raise NotNumbers(
            f"a {type(returned).__name__} that does not convert ({type(error).__name__}: {error})"
        ) from None
    mask, values = np.ma.getmask(values), np.asarray(values)
    if values.dtype.kind == "O" and values.ndim:
        values = np.array([_as_float(entry) for entry in values.flat]).reshape(values.shape)
    elif isinstance(returned, Decimal | numbers.Rational):
        values = np.array(float(returned))
    if values.dtype.kind not in "biuf":
        raise NotNumbers(describe.repr(returned))
    return np.where(mask, np.nan, values) if mask.any() else values


def _as_float(entry: Any) -> float:
    if entry is None or type(entry).__name__ == "NAType":
        return np.nan
    if not isinstance(entry, str | bytes | complex):
        try:
            return float(entry)
        except (TypeError, ValueError, OverflowError):
            pass
    raise NotNumbers(f"an entry {describe.repr(entry)}")


def rounding_steps(outputs: Array, dtype: Any) -> Array | None:
    """Return the step that each output was rounded to, or None if all have double precision.

    Single precision is recognized after a conversion too: such a number has no further digits,
    and unlike a round constant it uses its last ones.
    """
    with np.errstate(over="ignore"):
        if dtype is not None:
            return np.asarray(np.spacing(abs(outputs).astype(dtype)), float)
        single = outputs.astype(np.float32)
    rounded = single == outputs
    if not rounded.any():
        return None
    rounded &= single.view(np.uint32) % 16 != 0
    return np.where(rounded, np.spacing(abs(single)), 0.0) if rounded.any() else None
