"""Array types, and the compiler settings of the hot loops."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Keys = NDArray[np.uint64]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorize. The flags that assume away infinities stay off.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def compiled(function: _Function) -> _Function:
    """Compile `function` with numba, and cache it on disk where any folder is writable."""
    import numba

    from oed.kernel_cache import KernelCache

    options: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True}
    # A helper that is not inlined exists in two copies, whose sums are ordered differently.
    # Which one runs depends on whether the cache was warm, and that would show in the results.
    options["forceinline"] = True
    kernel = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):
        kernel._cache = KernelCache(function)  # What ``cache=True`` does, with numba's own class.
    return cast(_Function, kernel)


def next_power_of_two(count: float) -> int:
    """Return the smallest power of two that is at least `count`."""
    return 1 << max(int(np.ceil(count)) - 1, 0).bit_length()


def previous_power_of_two(count: int) -> int:
    """Return the largest power of two that is at most `count`, and at least one."""
    return 1 << (max(count, 1).bit_length() - 1)
