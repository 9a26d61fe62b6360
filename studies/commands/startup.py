"""Spare a short run the work that the libraries do for nothing as they load."""

from __future__ import annotations

import gc
import importlib
from types import ModuleType
from typing import Any

#: About as many objects as all libraries make as they load. Nearly all live to the end.
_OBJECTS_AT_START = 400_000

#: From then on, garbage is searched for after this many new objects.
_OBJECTS_PER_SEARCH = 50_000

#: SciPy asks NumPy for all its attributes, which loads these. Together they take 0.1 s.
_NUMPY_EXTRAS = ("f2py", "testing")


def collect_garbage_late() -> None:
    """Put off the first search for garbage until the libraries are loaded."""

    def resume(*_: Any) -> None:
        gc.callbacks.remove(resume)
        gc.set_threshold(_OBJECTS_PER_SEARCH)

    gc.set_threshold(_OBJECTS_AT_START)
    gc.callbacks.append(resume)


def defer_numpy_extras() -> None:
    """Make NumPy's tools for Fortran and for tests load when they are used, not when named."""
    import numpy as np

    for name in _NUMPY_EXTRAS:
        vars(np).setdefault(name, _Deferred(f"numpy.{name}"))


class _Deferred(ModuleType):
    """Stands for a submodule in its package. Importing the real one replaces it there."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(self.__name__), name)
