"""One vector operation for kernels, where a loop is too short for the compiler to vectorize."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from oed.native.kernel import Kernel

LANES = 8


class _Vectorized(Kernel):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, is_exact=True)

    @functools.cached_property
    def _callee(self) -> Any:
        from oed.native import compiler

        return compiler.callee(compiler.add_lanes, self._options)


@_Vectorized
def add_lanes(target: Any, start: int, factor: float, row: tuple[float, ...]) -> None:
    """Add a multiple of `row`, a tuple of `LANES` floats, to a flat array from `start` on."""
    for lane in range(LANES):
        target[start + lane] += factor * row[lane]
