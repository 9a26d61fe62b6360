"""A map from bytes to bytes in append-only files, which needs no lock.

Each writer has a file of its own, so a shared file system has nothing to arbitrate. A record is a
mark, a checksum, two lengths, the key and the value. A reader that meets damage looks for the next
mark, so the damage costs only the records that it touches.
"""

from __future__ import annotations

import json
import math
import mmap
import os
import secrets
import struct
import time
import warnings
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from oed.errors import StoreWarning
from oed.solves.modules import Listing, Modules

_MARK = b"\x89OED"
_HEAD = struct.Struct("<4sI")
_LENGTHS = struct.Struct("<IQ")

#: A write outlives its process at once. To outlive its machine it must be synced, which would
#: slow a quick model down, so that waits until this many seconds have passed since the last time.
_SYNC_EVERY = 1.0

#: Seconds in which a record that is still being written shows that it is.
_SETTLING = 0.1


class _Place(NamedTuple):
    file: Path
    start: int


class Journal:
    """The records in the files of `folder` that end in `suffix`, as they are now.

    No fault of the disk raises: what cannot be read is absent, and a warning says so. Beside a
    file lies the listing of the `modules` that it was written with, and an edit to one voids it.
    """

    def __init__(self, folder: Path, suffix: str, modules: Modules | None = None) -> None:
        self._modules = modules
        self._listed: Listing = {}
        self._file = folder / f"{secrets.token_hex(8)}{suffix}"
        self._places: dict[bytes, _Place] = {}
        self._synced, self._is_blocked = -math.inf, False
        for file in sorted(folder.glob(f"*{suffix}")):
            try:
                if self._is_current(file):
                    self._index(file)
            except OSError as error:
                _warn(f"cannot read {file}: {error.strerror}. Its solves are made again")

    def get(self, key: bytes) -> bytes | None:
        """Return the value of `key`. Values stay on disk, since a long record's are large."""
        if place := self._places.get(key):
            with suppress(OSError, ValueError), _mapped(place.file) as data:
                if (record := _record_at(data, place.start)) and record[0] == key:
                    return record[1]
        return None

    def add(self, entries: Mapping[bytes, bytes]) -> None:
        """Append the entries, or warn once that they cannot be written."""
        records = [_pack(key, value) for key, value in entries.items()]
        try:
            start = self._append(b"".join(records))
        except OSError as error:
            if not self._is_blocked:
                _warn(
                    f"cannot write to the store {self._file.parents[2]}: {error.strerror}. The run "
                    "goes on and earlier solves are intact, but new ones are not kept until there "
                    "is room"
                )
            self._is_blocked = True
            return
        for key, record in zip(entries, records, strict=True):
            self._places[key] = _Place(self._file, start)
            start += len(record)

    def _is_current(self, file: Path) -> bool:
        """Tell whether the modules that `file` was written with are unchanged."""
        try:
            listing = json.loads(file.with_suffix(".modules").read_bytes())
            return self._modules is None or self._modules.accept(listing)
        except (ValueError, AttributeError, TypeError):
            return False
        except FileNotFoundError:  # Earlier releases wrote none.
            return True

    def _append(self, data: bytes) -> int:
        """Write all of `data` or none, and return where it starts."""
        self._file.parent.mkdir(parents=True, exist_ok=True)
        if self._modules and (listing := self._modules.listing()) != self._listed:
            (draft := self._file.with_suffix(".draft")).write_text(json.dumps(listing))
            draft.replace(self._file.with_suffix(".modules"))
            self._listed = listing
        with self._file.open("ab", buffering=0) as stream:
            start, rest = stream.tell(), memoryview(data)
            try:
                while rest:
                    rest = rest[stream.write(rest) :]
                if time.monotonic() > self._synced + _SYNC_EVERY:
                    os.fsync(stream.fileno())
                    self._synced = time.monotonic()
            except OSError:
                stream.truncate(start)
                raise
        return start

    def _index(self, file: Path) -> None:
        if not file.stat().st_size:
            return
        start = intact = 0
        with _mapped(file) as data:
            size = len(data)
            while 0 <= start < size:
                if record := _record_at(data, start):
                    key, _, end = record
                    self._places[key] = _Place(file, start)
                    intact, start = intact + end - start, end
                else:
                    start = data.find(_MARK, start + 1)
        if intact < size:
            time.sleep(_SETTLING)
            if file.stat().st_size == size:
                _warn(
                    f"{size - intact:,} of the {size:,} bytes of {file} are damaged. The solves "
                    "that they held are made again, and all others are used"
                )


def _mapped(file: Path) -> mmap.mmap:
    with file.open("rb") as stream:
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)


def _pack(key: bytes, value: bytes) -> bytes:
    body = _LENGTHS.pack(len(key), len(value)) + key + value
    return _HEAD.pack(_MARK, zlib.crc32(body)) + body


def _record_at(data: mmap.mmap, start: int) -> tuple[bytes, bytes, int] | None:
    """Return the key, the value and the end of the record at `start`, if it is intact."""
    body = start + _HEAD.size
    key = body + _LENGTHS.size
    if key > len(data):
        return None
    mark, checksum = _HEAD.unpack(data[start:body])
    key_length, value_length = _LENGTHS.unpack(data[body:key])
    value, end = key + key_length, key + key_length + value_length
    if mark != _MARK or end > len(data) or zlib.crc32(data[body:end]) != checksum:
        return None
    return data[key:value], data[value:end], end


def _warn(message: str) -> None:
    warnings.warn(message, StoreWarning, stacklevel=1)
