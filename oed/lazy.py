"""Names that a module offers without loading them."""

from __future__ import annotations

import ast
import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any


def on_first_use(module: str) -> Callable[[str], Any]:
    """Return the ``__getattr__`` that carries out a module's imports under ``TYPE_CHECKING``.

    So one list serves both the program and the type checker.
    """

    def find(name: str) -> Any:
        if name.startswith("_") or name not in _homes(module):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_homes(module)[name]), name)

    return find


@functools.cache
def _homes(module: str) -> dict[str, str]:
    loader: Any = sys.modules[module].__loader__
    nodes = ast.walk(ast.parse(loader.get_source(module)))
    imports = (node for node in nodes if isinstance(node, ast.ImportFrom))
    return {alias.name: node.module or module for node in imports for alias in node.names}
