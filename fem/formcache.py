"""A cache of compiled forms that any number of processes can share.

The form compiler marks work in progress with a file, gives up waiting for it after ten seconds,
and never removes the mark of a killed process. A lock that the kernel releases has neither fault.
"""

from __future__ import annotations

import atexit
import contextlib
import fcntl
import os
import shutil
import sysconfig
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import IO

from meshes import MissingDependency
from meshes.cache import cache_folder


@contextlib.contextmanager
def locked_cache(version: str) -> Iterator[Path]:
    """Yield a writable cache folder that no other process is using, cleared of unfinished work."""
    shared = cache_folder() / f"forms-{version}-{sysconfig.get_config_var('SOABI')}"
    try:
        folder, lock = shared, _lock(shared)
    except OSError:
        folder = _private_copy(shared)
        lock = _lock(folder)
    with lock:
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        try:
            yield folder
        except Exception as error:
            _explain_missing_tools(error)
            raise


def _lock(folder: Path) -> IO[str]:
    # "~" stays unexpanded for a user id without a home, as in containers.
    if not folder.is_absolute():
        raise FileNotFoundError(folder)
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(folder)
    lock = (folder / "lock").open("a")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
    except OSError:  # Some cluster file systems have no locks.
        lock.close()
        raise
    return lock


@cache
def _private_copy(shared: Path) -> Path:
    """Return a folder for this process alone, with whatever the unusable one already holds."""
    folder = Path(tempfile.mkdtemp(prefix="thermo-oed-forms-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        for ready in shared.glob("*.c.cached"):
            for file in shared.glob(ready.name.removesuffix("c.cached") + "*"):
                shutil.copyfile(file, folder / file.name)
    return folder


def _explain_missing_tools(error: Exception) -> None:
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if shutil.which(compiler) is None:
        raise MissingDependency(
            f"DOLFINx compiles the model on first use, and the C compiler {compiler!r} is "
            "missing. On Debian or Ubuntu: apt install gcc libc6-dev"
        ) from error
    if type(error).__name__ == "VerificationError":  # how cffi reports a failed compilation
        raise MissingDependency(
            f"DOLFINx compiles the model on first use, and {compiler!r} failed ({error}). "
            "On Debian or Ubuntu: apt install gcc libc6-dev python3-dev"
        ) from error
