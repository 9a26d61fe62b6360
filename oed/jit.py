"""How numba compiles a kernel, and where its cache keeps the code.

With ``cache=True`` numba would miss an edited helper in another file, pass over a cache that is
read-only, stop at a damaged file or a full disk, and let two processes give one file to two
signatures. So its cache files are named here, each by a digest of all that decides its code.
"""

from __future__ import annotations

import gc
import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, config, serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock

from oed import notice

#: Reordering sums lets loops vectorize; the flags that assume away infinities stay off. Without
#: numba's runtime a kernel cannot allocate, and counts no references in its loops.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "forceinline": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}

#: They own the machine code.
_DISPATCHERS: list[Any] = []

_OWN_SOURCE = Path(__file__).read_bytes()


def inlined(function: Callable[..., Any]) -> Any:
    """Return `function` in a form that only compiled code can call."""
    return numba.njit(**_OPTIONS, no_cpython_wrapper=True)(function)


def compile_kernel(
    function: Callable[..., Any], arguments: Sequence[Any], sources: str
) -> Callable[..., Any]:
    """Return the machine code for the types of these `arguments`, from the cache if it is there.

    `sources` describes the function and all that it uses. The code takes its arguments as one
    tuple, and does not check them.
    """
    signature = (numba.types.Tuple([_type_of(argument) for argument in arguments]),)
    with notice.compiling(), global_compiler_lock, _compiler_settings():
        kernel = inlined(function)

        # A caller gets the kernel optimized twice, without which numba 0.59 leaves loops scalar.
        def entry(arguments: Any) -> Any:
            return kernel(*arguments)

        # Symbols take this name, and code from several processes' files must not share one.
        entry.__qualname__ = f"kernel_{hashlib.sha256(sources.encode()).hexdigest()[:32]}"
        dispatcher = numba.njit(**_OPTIONS, nogil=True)(entry)
        dispatcher._cache = _KernelCache(function, sources)
        _DISPATCHERS.append(dispatcher)
        return dispatcher.compile(signature)  # type: ignore[no-any-return]


def _type_of(argument: Any) -> Any:
    """Return one type for all integers, one for all floats, and one for writable arrays or not."""
    if isinstance(argument, np.ndarray):
        return numba.types.Array(numba.from_dtype(argument.dtype), argument.ndim, "C")
    if isinstance(argument, int | np.integer):
        return numba.int64
    if isinstance(argument, float | np.floating):
        return numba.float64
    raise TypeError(f"a kernel takes real numbers and their arrays, got {type(argument).__name__}")


@contextmanager
def _compiler_settings() -> Iterator[None]:
    """Compile even under NUMBA_DISABLE_JIT: that is meant for the model, and kernels would crawl.

    The garbage collector pauses too, since numba's many small objects would keep it busy.
    """
    config.reload_config()
    was_disabled, was_collecting = config.DISABLE_JIT, gc.isenabled()
    config.DISABLE_JIT = False
    gc.disable()
    try:
        yield
    finally:
        config.DISABLE_JIT = was_disabled
        if was_collecting:
            gc.enable()


class _KernelCache(caching.NullCache):
    """What cannot be read is compiled anew, and what cannot be saved is not saved."""

    def __init__(self, function: Callable[..., Any], sources: str) -> None:
        self._function, self._sources = function, sources

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled function, if an intact copy is kept."""
        for file in self._files(signature, context.codegen()):
            with suppress(Exception):  # Unpickling a damaged file can raise anything.
                check, body = file.load("code")
                if check == hashlib.sha256(body).digest():
                    return CompileResult._rebuild(context, *pickle.loads(body))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep the compiled function in the first folder that takes it."""
        if result.library.has_dynamic_globals:  # It holds addresses of this process.
            return
        body = serialize.dumps(result._reduce())
        for file in self._files(signature, result.codegen):
            with suppress(OSError):
                os.makedirs(file._cache_path, exist_ok=True)
                file.flush()
                file.save("code", (hashlib.sha256(body).digest(), body))
                return

    def _files(self, signature: Any, codegen: Any) -> list[Any]:
        """Return the places for the code: the stated folder, or beside the source or the user's."""
        if stated := os.environ.get("NUMBA_CACHE_DIR"):
            folders = [Path(stated)]
        else:
            home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
            folders = [Path(inspect.getfile(self._function)).parent / "__pycache__"]
            folders += [home / "thermo-oed" / "kernels"] if home.is_absolute() else []
        compiler = sys.version, numba.__version__, int(config.OPT), config.BOUNDSCHECK
        facts = self._sources, _OWN_SOURCE, signature, compiler, codegen.magic_tuple()
        name = f"{self._function.__name__}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:32]}"
        return [caching.IndexDataCacheFile(str(folder), name, None) for folder in folders]
