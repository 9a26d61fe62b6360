"""Array types and storage, and the mark of the hot loops."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from oed.native.kernel import Kernel, Twin

Array: TypeAlias = NDArray[Any]
Keys = NDArray[np.uint64]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Until glibc has seen a large block freed, it returns each freed temporary to the system, and a
# third of a short run goes to page faults. This block is never touched, and so costs no memory.
np.empty(2**21)


def compiled(function: _Function) -> _Function:
    """Make `function` a kernel: numba compiles it at its first call, and a cache keeps the code.

    A kernel neither allocates nor raises, so that its code can run without numba. Called from
    Python, it takes numbers and arrays, and returns what its annotation says: None, an int or a
    float. All else it writes to arrays that it is given. Among kernels any of numba's types pass.
    """
    return cast(_Function, Kernel(function))


def compiled_exactly(function: _Function) -> _Function:
    """Make `function` a kernel without fast math, so that a kernel with a twin may call it."""
    return cast(_Function, Kernel(function, is_exact=True))


def twin_of(kernel: _Function, entries: Callable[..., int]) -> Callable[[_Function], _Function]:
    """Mark NumPy code that writes the very bits of `kernel`, which then has no fast math.

    A first run with little work need not compile the kernel. `entries` tells from the arguments
    how many numbers a call computes.
    """

    def mark(function: _Function) -> _Function:
        cast(Kernel, kernel).twin = Twin(function, entries)
        return function

    return mark


def aligned_zeros(rows: int, columns: int) -> Array:
    """Return zeros that begin a cache line: a kernel's widest vectors then straddle none."""
    block: Any = np.zeros(rows * columns + 7)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(block)) % 64 // 8
    return cast(Array, block[first : first + rows * columns].reshape(rows, columns))


def joined(parts: Sequence[Array]) -> Array:
    """Return the parts one after another, in row order. A single one is not copied."""
    return np.ascontiguousarray(np.concatenate(parts) if len(parts) > 1 else parts[0])


def next_power_of_two(count: float) -> int:
    """Return the smallest power of two that is at least `count`."""
    return 1 << max(math.ceil(count) - 1, 0).bit_length()


def previous_power_of_two(count: int) -> int:
    """Return the largest power of two that is at most `count`, and at least one."""
    return 1 << (max(count, 1).bit_length() - 1)
