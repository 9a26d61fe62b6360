"""A folder for what depends on a geometry alone, which any number of processes can share.

Like a compiler's cache it changes no result. An entry is named after all that determines it,
appears at once or not at all, and is made anew if it cannot be read.
"""

from __future__ import annotations

import hashlib
import importlib.util
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

MAX_BYTES = 256 * 2**20
"""Of all entries. Those that were used longest ago make room."""

MAX_ENTRIES = 500
"""Each new entry lists the folder, which must stay quicker than making the entry."""

MAX_ENTRY_BYTES = MAX_BYTES // 16
"""So that one large mesh does not push out all others."""

_Value = TypeVar("_Value")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """Return the folder for all that this project caches. It may not exist, or be relative."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "thermo-oed")


def digest(*parts: Any) -> str:
    """Return a name for arrays, bytes, and values whose ``repr`` tells all about them."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            label, data = (part.dtype.str, part.shape), part.tobytes()
        elif isinstance(part, bytes):
            label, data = ("bytes", (len(part),)), part
        else:
            label, data = part, b""
        total.update(ascii(label).encode() + b"\0" + data)
    return total.hexdigest()


def identify_code(sources: tuple[Path, ...], libraries: tuple[str, ...]) -> str:
    """Return a name for our own files, and for the installed libraries without loading them."""
    installed = map(_installation, ("numpy", "scipy", *libraries))
    return digest(sys.version, platform.machine(), _contents(sources), *installed)


def remember(name: str, make: Callable[[], _Value]) -> _Value:
    """Return the entry with this `digest`, from the folder or else from `make`."""
    path = cache_folder() / "geometry" / name
    # "~" stays unexpanded for a user id without a home, as in containers.
    if not path.is_absolute():
        return make()
    with suppress(OSError):
        data = memoryview(path.read_bytes())
        if data[:_CHECKSUM_BYTES] == _checksum(name, data[_CHECKSUM_BYTES:]):
            with suppress(OSError):
                path.touch()
            return pickle.loads(data[_CHECKSUM_BYTES:])
    value = make()
    if len(pickled := pickle.dumps(value)) <= MAX_ENTRY_BYTES:
        with suppress(OSError):
            _write(path, _checksum(name, pickled) + pickled)
            _make_room(path.parent)
    return value


@cache
def _contents(sources: tuple[Path, ...]) -> str:
    files = (file for source in sources for file in sorted(source.rglob("*.py")) or [source])
    return digest(*(file.read_bytes() for file in files))


def _installation(library: str) -> tuple[str, int, int] | None:
    """Return the place, size and time of a library's first file. An upgrade changes them."""
    with suppress(ImportError, ValueError, OSError):
        if (spec := importlib.util.find_spec(library)) and spec.origin:
            status = os.stat(spec.origin)
            return spec.origin, status.st_size, status.st_mtime_ns
    return None


def _checksum(name: str, data: bytes | memoryview) -> bytes:
    total = hashlib.sha256(name.encode())
    total.update(data)
    return total.digest()


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(data)
        os.chmod(draft, 0o644)  # An image may be built by one user and run by another.
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _make_room(folder: Path) -> None:
    """Remove the oldest files, among them the drafts of processes that were killed."""
    entries = []
    for entry in os.scandir(folder):
        with suppress(FileNotFoundError):  # Another process may be making room too.
            entries.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), 1):
        if (total := total + size) > MAX_BYTES or count > MAX_ENTRIES:
            Path(path).unlink(missing_ok=True)
