"""One vector operation for kernels, where a loop is too short for the compiler to vectorize."""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8


@intrinsic
def add_lanes(_: Any, target: Any, start: Any, factor: Any, row: Any) -> Any:
    """Add a multiple of `row`, a tuple of `LANES` floats, to a flat array from `start` on."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        array, first, scalar, entries = arguments
        kind = ir.VectorType(scalar.type, len(row))
        factors = values = ir.Constant(kind, None)
        for lane, value in enumerate(cgutils.unpack_tuple(builder, entries)):
            factors = builder.insert_element(factors, scalar, ir.IntType(32)(lane))
            values = builder.insert_element(values, value, ir.IntType(32)(lane))
        data = context.make_array(target)(context, builder, array).data
        place = builder.bitcast(builder.gep(data, [first]), kind.as_pointer())
        sums = builder.fadd(builder.load(place, align=8), builder.fmul(factors, values))
        builder.store(sums, place, align=8)

    return numba.void(target, start, factor, row), generate
