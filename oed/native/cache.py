"""Machine code on disk. What cannot be read is compiled anew, and what cannot be saved is not.

A file's name is the digest of all that decides its code, so no file is ever stale, and ranks that
save the same kernel at once write the same bytes.
"""

from __future__ import annotations

import hashlib
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_CHECK_BYTES = hashlib.sha256().digest_size


class Code(NamedTuple):
    """An object file, and the names that it needs from the process."""

    binary: bytes
    needs: tuple[str, ...]


def load(name: str, source: str) -> Code | None:
    """Return the code `name` of a kernel in the file `source`, if an intact copy is kept."""
    for path in _paths(name, source):
        with suppress(OSError):
            content = path.read_bytes()
            check, body = content[:_CHECK_BYTES], content[_CHECK_BYTES:]
            if check == hashlib.sha256(body).digest():
                needs, _, binary = body.partition(b"\n")
                return Code(binary, tuple(needs.decode().split()))
    return None


def save(name: str, source: str, code: Code) -> None:
    """Keep `code` in the first folder that takes it."""
    body = " ".join(code.needs).encode() + b"\n" + code.binary
    for path in _paths(name, source):
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            draft.replace(path)
            return
        except OSError:
            with suppress(OSError):
                draft.unlink()


def _paths(name: str, source: str) -> list[Path]:
    """Return the places for a file: the stated folder, or else beside the source or the user's."""
    if stated := os.environ.get("NUMBA_CACHE_DIR"):
        folders = [Path(stated)]
    else:
        home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
        folders = [Path(source).parent / "__pycache__"]
        folders += [home / "thermo-oed" / "kernels"] if home.is_absolute() else []
    return [folder / f"{name}.kernel" for folder in folders]
