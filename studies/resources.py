"""A process's threads, and the folders of its caches.

No numerical library is imported here, because they read these settings once, when they are loaded.
"""

from __future__ import annotations

import os
import sys
import tempfile
from pathlib import Path

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def cache_home() -> Path:
    """Return the folder under which compiled forms and kernels are kept."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def limit_threads() -> None:
    """Give each process one thread, unless the user chose a number.

    The matrices are small and the parallelism comes from ranks. Serial runs get the same limit
    so that they add in the same order as parallel ones.
    """
    chosen = [name for name in THREAD_VARIABLES if os.environ.get(name)]
    threads = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0] or "1"
    os.environ.update({name: threads for name in THREAD_VARIABLES if name not in chosen})
    if not chosen and "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def make_caches_writable() -> None:
    """Move the caches of the compilers and of Matplotlib if their usual place is read-only."""
    if not _is_writable(cache_home()):
        os.environ["XDG_CACHE_HOME"] = str(_private_temporary_folder())
    settings = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    if not _is_writable(Path(settings)):
        os.environ.setdefault("MPLCONFIGDIR", str(cache_home() / "matplotlib"))
    if not os.access(settings, os.X_OK):
        # The form compiler fails if it cannot even look for its settings.
        os.environ["XDG_CONFIG_HOME"] = str(cache_home())


def _is_writable(folder: Path) -> bool:
    # The path is relative when "~" stayed unexpanded: a user id without a home, as in containers.
    if not folder.is_absolute():
        return False
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK | os.X_OK)


def _private_temporary_folder() -> Path:
    """Return a folder that ranks and later runs share, and that no other user can write to."""
    folder = Path(tempfile.gettempdir(), f"thermo-oed-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # Cached files are loaded as code, so a folder that someone else made is not to be trusted.
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        return Path(tempfile.mkdtemp(prefix="thermo-oed-"))
    return folder
