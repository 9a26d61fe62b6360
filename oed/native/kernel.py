"""A function that runs as machine code, with one version for each set of argument types."""

from __future__ import annotations

import ctypes
import functools
import gc
import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from oed.native import cache, notice
from oed.native.signature import C_TYPES, Signature, read_signature

#: Reordering sums lets loops vectorize. The flags that assume away infinities stay off.
_FAST_MATH = ("reassoc", "contract", "nsz", "arcp")

#: numba's options. Without its runtime, the code needs nothing but the C library.
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "forceinline": True, "_nrt": False}

#: A twin serves for this many numbers, each call counting for at least so many. That
#: takes it a few hundredths of a second, and compiling a hundred times as long.
_TWIN_ENTRIES, _CALL_ENTRIES = 2**20, 2**13

_LOCK = threading.RLock()


class Twin(NamedTuple):
    """NumPy code that writes a kernel's very bits, and the count of numbers in one of its calls."""

    function: Callable[..., None]
    entries: Callable[..., int]


class Kernel:
    """`function`, compiled when it is first called. See `oed.arrays.compiled`.

    Attributes
    ----------
    twin : Twin or None
        Stands in while there is too little work to compile for.
    """

    def __init__(self, function: Callable[..., Any], is_exact: bool = False) -> None:
        functools.update_wrapper(self, function)
        self.function, self._is_exact = function, is_exact
        self.twin: Twin | None = None
        self._twin_entries = 0
        self._versions: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        """Run the version for these arguments."""
        kinds: list[Any] = []
        for argument in arguments:
            if not isinstance(argument, np.ndarray):
                kinds.append(type(argument))
            elif argument.flags.c_contiguous:
                kinds.append((argument.dtype, argument.ndim))
            else:
                return self._call_with_copy(arguments, len(kinds))
        key = tuple(kinds)
        if (version := self._versions.get(key)) is None:
            with _LOCK:
                version = self._choose(key, arguments)
        return version(*arguments)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    @property
    def _numba_type_(self) -> Any:
        """What numba takes this for, where another kernel calls it."""
        return self._callee._numba_type_

    @functools.cached_property
    def _callee(self) -> Any:
        from oed.native import compiler

        return compiler.callee(self.function, self._options)

    @property
    def _options(self) -> dict[str, Any]:
        return _OPTIONS | {"fastmath": ()} if self.twin or self._is_exact else _OPTIONS

    def _call_with_copy(self, arguments: tuple[Any, ...], place: int) -> Any:
        """Pass a contiguous copy of one array, and take over what the kernel writes to it."""
        array, copy = arguments[place], arguments[place].copy()
        result = self(*arguments[:place], copy, *arguments[place + 1 :])
        if array.flags.writeable:
            array[...] = copy
        return result

    def _choose(self, key: tuple[Any, ...], arguments: tuple[Any, ...]) -> Callable[..., Any]:
        """Return the cached code, or else the twin while it serves, or else new code."""
        from oed.native import machine

        signature = read_signature(self.function, key)
        facts = [signature, self._options, machine.describe(), *_describe(self.function)]
        digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:32]
        name, source = f"{self.function.__name__}-{digest}", self.function.__code__.co_filename
        code = cache.load(name, source)
        if code is None or not machine.can_link(code):
            if self.twin:
                self._twin_entries += max(self.twin.entries(*arguments), _CALL_ENTRIES)
                if self._twin_entries <= _TWIN_ENTRIES:
                    return self.twin.function
            with notice.compiling(), _without_collections():
                from oed.native import compiler

                entry = compiler.compile_entry(self, signature, self._options)
                code = machine.assemble(entry.inspect_llvm(), entry.native_name)
            if not machine.can_link(code):  # It calls into numba, so it lasts for this process.
                return self._versions.setdefault(key, _bind(signature, entry.address, entry))
            cache.save(name, source, code)
        return self._versions.setdefault(key, _bind(signature, *machine.link(code)))


@contextmanager
def _without_collections() -> Iterator[None]:
    """Pause the garbage collector, which numba's many small objects would keep busy."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _bind(signature: Signature, address: int, owner: object) -> Callable[..., Any]:
    """Return the code at `address` as a function, which keeps the `owner` of that memory alive."""
    arguments = [ctypes.py_object if rank else C_TYPES[kind] for kind, rank in signature.arguments]
    function: Any = ctypes.CFUNCTYPE(C_TYPES[signature.result], *arguments)(address)
    function.owner = owner
    return function  # type: ignore[no-any-return]


def _describe(function: Callable[..., Any]) -> Iterator[object]:
    """Yield all that decides a function's machine code: its own, and its constants and callees."""
    code = function.__code__
    yield code.co_code, code.co_names, [c for c in code.co_consts if not isinstance(c, CodeType)]
    for name in code.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, Kernel):
            yield value._options
            yield from _describe(value.function)
        elif isinstance(value, np.ndarray):
            yield value.dtype.str, value.shape, value.tobytes()
        else:
            yield value.__name__ if isinstance(value, ModuleType) or callable(value) else value
