"""A camera's frames in NumPy's files: (frames, rows, columns), with the largest y in the first row.

Several components are one such file each, or one file of (frames, components, rows, columns).
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fem.sensors.pixels import Pixels
from oed import InputError


def to_stack(readings: np.ndarray, pixels: Pixels) -> bytes:
    """Return the file for readings of shape (traces, frames). Pixels off the body are NaN."""
    count, frames = len(pixels.components), readings.shape[1]
    stack = np.full((frames, count, *pixels.is_seen.shape), np.nan)
    stack[..., pixels.is_seen] = readings.T.reshape(frames, count, -1)
    np.save(file := io.BytesIO(), stack[:, 0, ::-1] if count == 1 else stack[:, :, ::-1])
    return file.getvalue()


def is_stack(path: Path) -> bool:
    """Tell NumPy's files by their name or their first bytes."""
    with path.open("rb") as stream:
        return path.suffix.lower() == ".npy" or stream.read(6) == b"\x93NUMPY"


def read_stack(
    path: Path, frames: int, components: int, grid: tuple[int, ...]
) -> Iterator[np.ndarray]:
    """Yield each frame, shape (components, rows, columns)."""
    shape, found = (frames, *[components] * (components > 1), *grid), _open(path).shape
    if found not in (shape, (frames, components, *grid), shape[frames == 1 :]):
        raise InputError(
            f"{path} has the shape {found}, and this camera's is {shape}: its frames, "
            f"{'components, ' * (components > 1)}rows and columns. Match its times, min, max and "
            "pitch to the file."
        )
    for index in range(frames):  # A map that stayed open would keep every frame in memory.
        yield _open(path).reshape(frames, components, *grid)[index].astype(float)


def _open(path: Path) -> np.ndarray:
    try:
        stack = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError):
        stack = None
    if not isinstance(stack, np.ndarray) or stack.dtype.kind not in "iuf":
        raise InputError(f"{path} is no .npy file of real numbers. Write one with numpy.save.")
    return stack
