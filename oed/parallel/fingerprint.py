"""A digest of a Python value that is the same in every process that holds an equal value."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import numbers
import os
import sysconfig
import types
from collections.abc import Iterator, Mapping, Set
from typing import Any

#: Nodes with different processors may compute an input differently in the bits beyond these.
_BITS = 32

#: A model that reaches more objects than this is quicker to try than to read.
_MOST_OBJECTS = 5000
_DEEPEST = 40

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


class _Unreadable(Exception):
    pass


def fingerprint(value: Any) -> bytes:
    """Digest what `value` plainly states: if two digests differ, so do the values.

    Of a function this is only its code, and of an object its public attributes.
    """
    return _Walk(thorough=False).digest(value, 0)


def full_fingerprint(value: Any) -> bytes | None:
    """Digest all that `value` can reach: if two digests are equal, so are the values.

    That includes a function's closure and the globals that it names, but not the state of a
    module. None means that some part cannot be read.
    """
    try:
        return _Walk(thorough=True).digest(value, 0)
    except _Unreadable:
        return None


class _Walk:
    def __init__(self, thorough: bool) -> None:
        self._thorough = thorough
        # Each value is kept beside its digest, so that no other takes over its id.
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def digest(self, value: Any, depth: int) -> bytes:
        if isinstance(value, str | bytes | numbers.Integral | types.NoneType | os.PathLike):
            return _hash(ascii(int(value) if isinstance(value, numbers.Integral) else value))
        if isinstance(value, numbers.Real):
            return _hash(f"{float(value):.10g}")
        if id(value) not in self._seen:
            if depth > _DEEPEST or (self._thorough and len(self._seen) > _MOST_OBJECTS):
                return self._unreadable()
            self._seen[id(value)] = (value, b"circular")
            self._seen[id(value)] = (value, self._compound(value, depth + 1))
        return self._seen[id(value)][1]

    def _compound(self, value: Any, depth: int) -> bytes:
        if isinstance(value, Mapping):
            value = frozenset(self.digest(entry, depth) for entry in value.items())
        if isinstance(value, Set):
            return _hash(*sorted(self.digest(entry, depth) for entry in value))
        parts = self._parts(value)
        if parts is None:
            return self._unreadable()
        return _hash(*(self.digest(part, depth) for part in parts))

    def _parts(self, value: Any) -> Any:
        """Return what `value` consists of, or None if that cannot be told."""
        if isinstance(value, list | tuple):
            return value
        if isinstance(value, range | complex):
            return [repr(value)]
        if isinstance(value, type | types.ModuleType) or type(value).__name__ == "ufunc":
            return [value.__name__]
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, types.FunctionType):
            return [value.__code__, *(_surroundings(value) if self._thorough else ())]
        if isinstance(value, types.MethodType | types.BuiltinFunctionType):
            code = getattr(value, "__func__", value.__name__)
            return [code, value.__self__ if self._thorough else None]
        if isinstance(value, functools.partial):
            return [value.func, *((value.args, value.keywords) if self._thorough else ())]
        if hasattr(value, "__array__"):
            return _array_parts(value)
        if dataclasses.is_dataclass(value):
            state = {
                field.name: getattr(value, field.name, 0) for field in dataclasses.fields(value)
            }
        elif not (state := getattr(value, "__dict__", {})):
            return None
        if not self._thorough:
            state = {} if callable(value) else {k: v for k, v in state.items() if k[0] != "_"}
        return [type(value), state]

    def _unreadable(self) -> bytes:
        if self._thorough:
            raise _Unreadable
        return b"unreadable"


def _surroundings(function: types.FunctionType) -> Iterator[Any]:
    yield function.__defaults__, function.__kwdefaults__
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            yield None
    if not function.__code__.co_filename.startswith(_LIBRARIES):
        for code in code_objects(function):
            yield [function.__globals__.get(name) for name in code.co_names]


def code_objects(function: Any) -> list[types.CodeType]:
    """Return a function's code, and then that of all which it defines, outermost first."""
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return codes


def _array_parts(value: Any) -> list[Any] | None:
    import numpy as np

    try:
        array = np.asarray(value)
    except Exception:
        return None
    if array.dtype.kind not in "biuf":
        return [array.tolist()]
    mantissa, exponent = np.frexp(array.astype(float))
    rounded = np.ldexp(np.round(mantissa * 2.0**_BITS), exponent - _BITS) + 0.0
    return [array.shape, hashlib.sha256(rounded.tobytes()).digest()]


def _hash(*parts: str | bytes) -> bytes:
    joined = b"".join(part.encode() if isinstance(part, str) else part for part in parts)
    return hashlib.blake2b(joined, digest_size=16).digest()
