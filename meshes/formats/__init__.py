"""The kinds of geometry file. Each module of this folder that has a ``FORMAT`` adds one.

The caller imports these modules too, for their suffixes and references, so they import gmsh
and other libraries inside `read`, which runs in a child process.
"""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType

from meshes.elements import Elements
from meshes.errors import GeometryError, MissingDependency
from meshes.geometry import Geometry, Reading


@dataclass(frozen=True)
class Format:
    """How to read one kind of file.

    Attributes
    ----------
    suffixes
        In lower case, with the dot.
    read
        Returns the elements that the file holds, or the finished geometry of a drawing.
    references
        Returns the other files that a file names.
    has_parameters
        Whether the file has constants that can be set.
    is_closed
        Tells whether reading a file depends on nothing but it and its `references`. Only then is
        the result cached.
    """

    suffixes: tuple[str, ...]
    read: Callable[[Reading], Elements | Geometry]
    references: Callable[[Path], Iterable[Path]] = lambda path: ()
    has_parameters: bool = False
    is_closed: Callable[[Path], bool] = lambda path: False


def find_format(path: Path) -> Format:
    """Return the format that a file's suffix stands for."""
    suffix = path.suffix.lower()
    # The module that is named after the suffix comes first, which spares importing the others.
    names = sorted(_modules(), key=lambda name: name != suffix[1:])
    known: list[str] = []
    for name in names:
        kind = getattr(importlib.import_module(f"{__name__}.{name}"), "FORMAT", None)
        if kind and suffix in kind.suffixes:
            return kind
        known += kind.suffixes if kind else ()
    raise GeometryError(
        f"{path}: a geometry file ends in one of {', '.join(sorted(known))}. "
        "Export it in one of these formats."
    )


@cache
def _modules() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__)]


def require(library: str, path: Path) -> ModuleType:
    """Import a library of the extra for mesh formats."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        raise MissingDependency(
            f"reading {path.name} needs {library}, which cannot be imported ({error}). Install "
            f'the extra "thermo-oed[formats]", or `pip install {library}`.'
        ) from None
