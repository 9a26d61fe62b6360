"""Arrays in HDF5 files."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from meshes.errors import GeometryError, damaged
from meshes.formats import require
from meshes.limits import check_entries


def open_hdf5(path: Path) -> Any:
    """Open a file for reading, without the lock that network file systems may refuse."""
    h5py = require("h5py", path)
    if not path.is_file():
        raise GeometryError(f"its numbers are in {path}, which is missing. Copy that file too.")
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        raise damaged(f"{path.name} is not a whole HDF5 file ({error})") from None


def load(group: Any, name: str) -> np.ndarray:
    """Return an array of an open file, unless it is too large."""
    if name not in group:
        raise damaged(f"it has no array {name!r}")
    check_entries(group[name].size)
    return np.asarray(group[name][()])
