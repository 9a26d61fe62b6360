"""From a kernel to a C function, by numba. Only a run that finds no cached code imports this."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numba.extending
import numpy as np
from llvmlite import ir
from numba.np.arrayobj import populate_array

from oed.native.signature import Signature

#: Where NumPy's C API keeps an array's data and its shape, in words from the object's start.
_DATA = object.__basicsize__ // np.dtype(np.intp).itemsize
_SHAPE = _DATA + 2


def callee(function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """Return `function` in a form that only compiled code can call."""
    flags = {**_for_numba(options), "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**flags)(function)


def compile_entry(kernel: object, signature: Signature, options: Mapping[str, Any]) -> Any:
    """Return a `numba.cfunc` that calls `kernel`. It takes each array as its Python object."""
    names, given, passed, types = {"kernel": kernel, "__name__": __name__}, [], [], []
    for place, (kind, rank) in enumerate(signature.arguments):
        entry = numba.from_dtype(np.dtype(kind))
        given.append(f"a{place}")
        passed.append(f"read{place}(a{place})" if rank else f"a{place}")
        types.append(numba.types.CPointer(numba.types.intp) if rank else entry)
        if rank:
            names[f"read{place}"] = _reader(numba.types.Array(entry, rank, "C"))
    exec(f"def entry({', '.join(given)}): return kernel({', '.join(passed)})", names)
    result = getattr(numba.types, signature.result)
    return numba.cfunc(result(*types), **_for_numba(options))(names["entry"])


@functools.cache
def _reader(kind: Any) -> Any:
    """Return the compiled step from a pointer at a NumPy array to numba's array of this type."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def word(pointer: Any, index: int) -> Any:
            return builder.load(builder.gep(pointer, [context.get_constant(numba.intp, index)]))

        array = context.make_array(kind)(context, builder)
        sizes = builder.inttoptr(word(arguments[0], _SHAPE), arguments[0].type)
        shape = [word(sizes, axis) for axis in range(kind.ndim)]
        strides = [context.get_constant(numba.intp, np.dtype(str(kind.dtype)).itemsize)]
        for size in shape[:0:-1]:
            strides.insert(0, builder.mul(size, strides[0]))
        data = builder.inttoptr(word(arguments[0], _DATA), array.data.type)
        populate_array(array, data, shape, strides, strides[-1], meminfo=None)
        return array._getvalue()

    return numba.extending.intrinsic(lambda _, pointer: (kind(pointer), generate))


def add_lanes(target: Any, start: int, factor: float, row: tuple[float, ...]) -> None:
    """Do what `oed.native.lanes.add_lanes` does, on a vector that LLVM fits to the processor."""
    _add_vector(target, start, factor, row)


def _vector_sum(_: Any, target: Any, start: Any, factor: Any, row: Any) -> Any:
    """Return the signature for these types, and what writes the code."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        array, first, scalar, entries = arguments
        kind = ir.VectorType(scalar.type, len(row))
        factors = values = ir.Constant(kind, None)
        for lane, value in enumerate(numba.core.cgutils.unpack_tuple(builder, entries)):
            factors = builder.insert_element(factors, scalar, ir.IntType(32)(lane))
            values = builder.insert_element(values, value, ir.IntType(32)(lane))
        data = context.make_array(target)(context, builder, array).data
        place = builder.bitcast(builder.gep(data, [first]), kind.as_pointer())
        sums = builder.fadd(builder.load(place, align=8), builder.fmul(factors, values))
        builder.store(sums, place, align=8)

    return numba.void(target, start, factor, row), generate


_add_vector = numba.extending.intrinsic(_vector_sum)


def _for_numba(options: Mapping[str, Any]) -> dict[str, Any]:
    return {**options, "fastmath": set(options["fastmath"]) or False}
