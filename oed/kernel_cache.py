"""numba's cache of compiled kernels, made unable to stop a run."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):
    """What cannot be read is compiled anew, and what cannot be saved is not saved."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel, or None if the cache has none that can be read."""
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file may raise anything.
            self._forget()
            return None

    def save_overload(self, signature: Any, kernel: Any) -> None:
        """Save a compiled kernel, if there is room."""
        try:
            with self._alone():
                super().save_overload(signature, kernel)
        except Exception:
            # The index is written first, and may now name the code of an older source.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            os.unlink(self._cache_file._index_path)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Two ranks that save different signatures at once would choose the same file name."""
        with ExitStack() as stack:
            with suppress(OSError):  # Some cluster file systems have no locks.
                folder = os.open(self.cache_path, os.O_RDONLY)
                stack.callback(os.close, folder)
                fcntl.flock(folder, fcntl.LOCK_EX)
            yield
