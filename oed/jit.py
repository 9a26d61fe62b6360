"""How numba compiles a kernel, and where its cache keeps the code.

numba's cache misses an edited helper in another file, so each kernel is named by a digest of all
that decides its code. It also needs a folder that is writable, intact and safe from other ranks. So
it works in a temporary one, whose two files are kept in a zip file, which has checksums.
"""

from __future__ import annotations

import gc
import hashlib
import inspect
import os
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any
from zipfile import ZipFile

import llvmlite.binding
import numba
import numpy as np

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

_LOCK = threading.RLock()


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
    with _LOCK, notice.compiling(), _compiler_settings():
        digest = hashlib.sha256(repr([sources, signature, _circumstances()]).encode()).hexdigest()
        entry = FunctionType(_entry.__code__, {"__name__": __name__, "_kernel": inlined(function)})
        entry.__qualname__ = name = f"{function.__name__}_{digest[:32]}"
        archives = [folder / f"{name}.zip" for folder in _cache_folders(function)]
        try:
            dispatcher = _cached(entry, signature, archives)
        except Exception:  # No temporary folder takes the files. A kernel's own fault comes again.
            dispatcher = numba.njit([signature], **_OPTIONS, nogil=True)(entry)
        _DISPATCHERS.append(dispatcher)
        return dispatcher.overloads[signature].entry_point  # type: ignore[no-any-return]


def _entry(arguments: Any) -> Any:
    """A caller gets the kernel optimized twice, without which numba 0.59 leaves loops scalar."""
    return _kernel(*arguments)  # type: ignore[name-defined]  # noqa: F821


def _cached(entry: Any, signature: Any, archives: list[Path]) -> Any:
    """Return the compiled `entry`. Use the first intact archive, or write the first that can be."""
    with tempfile.TemporaryDirectory(prefix="oed-kernel-") as temporary:
        numba.config.CACHE_DIR = temporary
        dispatcher = numba.njit(**_OPTIONS, nogil=True, cache=True)(entry)
        folder = Path(dispatcher.stats.cache_path)
        for name, content in next(filter(None, map(_unpack, archives)), {}).items():
            (folder / name).write_bytes(content)
        dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            files = list(folder.glob(f"*{entry.__qualname__}*"))
            any(_pack(files, archive) for archive in archives)
    return dispatcher


def _unpack(archive: Path) -> dict[str, bytes]:
    with suppress(Exception), ZipFile(archive) as files:  # Damage can raise anything.
        return {name: files.read(name) for name in files.namelist()}
    return {}


def _pack(files: list[Path], archive: Path) -> bool:
    """Write the archive in one step, and tell whether that worked."""
    draft = archive.with_suffix(f".{uuid.uuid4().hex}")
    with suppress(OSError):
        archive.parent.mkdir(parents=True, exist_ok=True)
        try:
            with ZipFile(draft, "w", strict_timestamps=False) as packed:
                for file in files:
                    packed.write(file, file.name)
            draft.replace(archive)
            return True
        finally:
            draft.unlink(missing_ok=True)
    return False


def _cache_folders(function: Callable[..., Any]) -> list[Path]:
    """Return the stated folder, or else the one beside the source and the user's."""
    if stated := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(stated)]
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    beside = Path(inspect.getfile(function)).parent / "__pycache__"
    return [beside, home / "thermo-oed" / "kernels"] if home.is_absolute() else [beside]


def _circumstances() -> list[Any]:
    """Return what decides a kernel's code besides its source. Unlike nodes may share a cache."""
    config, processor = numba.config, [llvmlite.binding.get_host_cpu_name()]
    with suppress(RuntimeError):  # LLVM cannot list them everywhere.
        processor.append(llvmlite.binding.get_host_cpu_features().flatten())
    settings = int(config.OPT), config.BOUNDSCHECK, config.CPU_NAME, config.CPU_FEATURES
    return [sys.version, numba.__version__, processor, settings, Path(__file__).read_bytes()]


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
    config = numba.config
    config.reload_config()
    before, was_collecting = (config.DISABLE_JIT, config.CACHE_DIR), gc.isenabled()
    config.DISABLE_JIT = False
    gc.disable()
    try:
        yield
    finally:
        config.DISABLE_JIT, config.CACHE_DIR = before
        if was_collecting:
            gc.enable()
