"""Array types and storage, and the mark of the hot loops."""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from types import CodeType
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Keys: TypeAlias = NDArray[np.uint64]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Until glibc has seen a large block freed, it returns each freed temporary to the system, and a
# third of a short run goes to page faults. This block is never touched, and so costs no memory.
np.empty(2**21)


def compiled(function: _Function) -> _Function:
    """Make `function` a kernel: numba compiles it at its first call, and a cache keeps the code.

    A kernel does not allocate. Called from Python, it takes numbers and arrays, returns at most a
    number, and writes all else to arrays that it is given. Among kernels any of numba's types pass.
    """
    return cast(_Function, _Kernel(function))


class _Kernel:
    """Puts off the import of numba, and keeps one version for each set of argument types."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._versions: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        kinds: list[Any] = []
        for argument in arguments:
            if not isinstance(argument, np.ndarray):
                kinds.append(type(argument))
            elif argument.flags.c_contiguous:
                kinds.append((argument.dtype, argument.ndim))
            else:
                return self._call_with_copy(arguments, len(kinds))
        if (version := self._versions.get(key := tuple(kinds))) is None:
            from oed import jit

            sources = repr(list(_sources(self._function)))
            version = self._versions[key] = jit.compile_kernel(self._function, arguments, sources)
        return version(arguments)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """What numba takes this for, where another kernel calls it."""
        from oed import jit

        self._inlined = jit.inlined(self._function)  # Its type refers to it only weakly.
        return self._inlined._numba_type_

    def _call_with_copy(self, arguments: tuple[Any, ...], place: int) -> Any:
        """Pass a contiguous copy of one array, and take over what the kernel writes to it."""
        array, copy = arguments[place], arguments[place].copy()
        result = self(*arguments[:place], copy, *arguments[place + 1 :])
        if array.flags.writeable:
            array[...] = copy
        return result


def _sources(function: Any) -> Iterator[object]:
    """Yield a function's code, its constants, and the same of all that it calls, in any file."""
    yield function.__module__, function.__defaults__
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        yield code.co_code, code.co_names, [c for c in code.co_consts if c not in codes]
        for value in map(function.__globals__.get, code.co_names):
            if hasattr(value, "__wrapped__"):
                yield from _sources(value.__wrapped__)
            elif isinstance(value, np.ndarray):
                yield value.dtype.str, value.shape, value.tobytes()
            else:
                yield getattr(value, "__name__", value)


def aligned_zeros(rows: int, columns: int) -> Array:
    """Return zeros that begin a cache line: a kernel's widest vectors then straddle none."""
    block: Any = np.zeros(rows * columns + 7)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(block)) % 64 // 8
    return block[first : first + rows * columns].reshape(rows, columns)


def joined(parts: Sequence[Array]) -> Array:
    """Return the parts one after another, in row order. A single one is not copied."""
    return np.ascontiguousarray(np.concatenate(parts) if len(parts) > 1 else parts[0])


def even_indices(count: int, most: int) -> Array:
    """Return at most so many evenly spaced indices below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def next_power_of_two(count: float) -> int:
    """Return the smallest power of two that is at least `count`."""
    return 1 << max(math.ceil(count) - 1, 0).bit_length()


def previous_power_of_two(count: int) -> int:
    """Return the largest power of two that is at most `count`, and at least one."""
    return 1 << (max(count, 1).bit_length() - 1)
