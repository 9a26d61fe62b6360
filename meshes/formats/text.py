"""Text and numbers, however an editor or an exporter saved them."""

from __future__ import annotations

import codecs
import os
import re
import warnings
from pathlib import Path

import numpy as np

from meshes.errors import damaged


def decode(data: bytes) -> str:
    """Return the text of Unicode or Western European bytes."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif len(data) > 1 and (data[0] == 0) != (data[1] == 0):  # UTF-16 without its mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_text(path: Path) -> str:
    """Return a file's text, with each line ending in a line feed."""
    text = decode(path.read_bytes()).removesuffix("\x1a")  # DOS marks the end of a file so.
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def parse_numbers(text: str | bytes, dtype: type, where: str) -> np.ndarray:
    """Return the numbers between blanks, and refuse anything else."""
    if not text.strip():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Older NumPy only warns, and returns what it has so far.
        try:
            return np.fromstring(text, dtype, sep=" ")
        except (DeprecationWarning, ValueError):
            kind = "a number" if dtype is float else "a whole number"
            raise damaged(f"an entry of {where} is not {kind}") from None


def count_words(text: bytes) -> np.ndarray:
    """Return how many words each line has, leaving out the lines that have none."""
    codes = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    is_blank = codes <= ord(" ")
    starts = np.flatnonzero(is_blank[:-1] & ~is_blank[1:])
    counts = np.diff(starts.searchsorted(np.flatnonzero(codes == ord("\n"))))
    return counts[counts > 0]


def tidy_path(path: Path) -> Path:
    """Return an absolute path without "..". Links stay as they are named, if they can."""
    named = Path(os.path.abspath(path))
    return named if os.path.realpath(named) == os.path.realpath(path) else path.resolve()
