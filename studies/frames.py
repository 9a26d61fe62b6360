"""A camera's frames in NumPy's files: (frames, rows, columns), with the largest y in the first row.

Several components are one such file each, or one file of (frames, components, rows, columns).
"""

from __future__ import annotations

import io
from collections.abc import Sequence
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


def read_stacks(paths: Sequence[Path], pixels: Pixels, frames: int) -> np.ndarray:
    """Return the readings, shape (traces, frames). What lies off the body is passed over."""
    names, grid = [name or "its one field" for name in pixels.components], pixels.is_seen.shape
    if len(paths) not in (1, len(names)):
        raise InputError(f"expected one file, or one for each of {', '.join(names)}.")
    parts = []
    for path in paths:
        stack, each = _open(path), len(names) // len(paths)
        shape = (frames, *[each] * (each > 1), *grid)
        if stack.shape not in (shape, (frames, each, *grid), shape[frames == 1 :]):
            raise InputError(
                f"{path} has the shape {stack.shape}, and this camera's is {shape}: its frames, "
                f"{'components, ' * (each > 1)}rows and columns. Match its times, min, max and "
                "pitch to the file."
            )
        parts.append(stack.reshape(frames, each, *grid)[:, :, ::-1][..., pixels.is_seen])
    readings = np.hstack(parts).reshape(frames, -1).T.astype(float)
    if np.isinf(readings).any() or np.isnan(readings).all():
        raise InputError("the frames must be finite on the body, with NaN for some lost points.")
    return readings


def _open(path: Path) -> np.ndarray:
    try:
        stack = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError):
        stack = None
    if not isinstance(stack, np.ndarray) or stack.dtype.kind not in "iuf":
        raise InputError(f"{path} is no .npy file of real numbers. Write one with numpy.save.")
    return stack
