"""Write files that are either complete or absent."""

from __future__ import annotations

import csv
import io
import json
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from studies.errors import StorageError


@contextmanager
def storing(path: Path) -> Iterator[None]:
    """Explain any failure to write ``path``."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror}. What was saved before is intact. Free some "
            "space or choose another --out, and run the same command again."
        ) from error


def write_atomically(
    path: Path, data: bytes, mode: int = 0o666, before: Callable[[], object] = lambda: None
) -> None:
    """Replace ``path`` in one step, so that a kill or a full disk leaves the old file.

    Each writer has a draft of its own, so several processes may write one file at once.
    ``before`` is called once the draft is safe on the disk.
    """
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    with storing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT, mode), "wb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            before()
            draft.replace(path)
        except OSError:
            with suppress(OSError):
                draft.unlink()
            raise


def append_atomically(path: Path, data: bytes) -> None:
    """Add ``data`` to a file in one write, and take it back if only a part of it fits."""
    with storing(path), path.open("ab", buffering=0) as stream:
        size = stream.tell()
        try:
            while data:
                data = data[stream.write(data) :]
        except OSError:
            stream.truncate(size)
            raise


def to_json(record: dict[str, Any]) -> bytes:
    """Return strict JSON in ASCII, which any locale can carry."""
    return (json.dumps(record, indent=1, allow_nan=False) + "\n").encode()


def to_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    """Return rows as UTF-8 CSV in which no text can act as a spreadsheet formula."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None else json.dumps(value, ensure_ascii=False)
    is_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    return f"'{value}" if is_formula else value
