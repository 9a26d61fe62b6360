"""Names that a module offers without loading them."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Collection, Mapping
from typing import Any


def on_first_use(module: str, homes: Mapping[str, Collection[str]]) -> Callable[[str], Any]:
    """Return the ``__getattr__`` of a module, from the names in each module of `oed`."""

    def find(name: str) -> Any:
        for home, names in homes.items():
            if name in names:
                return getattr(importlib.import_module(f"oed.{home}"), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find
