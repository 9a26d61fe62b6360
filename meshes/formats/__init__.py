"""The kinds of geometry file. Each module of this folder that has a ``FORMAT`` adds one.

Every process imports these modules to learn their suffixes, so they import gmsh and other
libraries inside `read`, which runs in a child process.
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
from meshes.errors import MissingDependency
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
    """

    suffixes: tuple[str, ...]
    read: Callable[[Reading], Elements | Geometry]
    references: Callable[[Path], Iterable[Path]] = lambda path: ()
    has_parameters: bool = False


@cache
def formats() -> dict[str, Format]:
    """Return the format of each suffix."""
    names = sorted(module.name for module in pkgutil.iter_modules(__path__))
    modules = [importlib.import_module(f"{__name__}.{name}") for name in names]
    known = [module.FORMAT for module in modules if hasattr(module, "FORMAT")]
    return {suffix: kind for kind in known for suffix in kind.suffixes}


def require(library: str, path: Path) -> ModuleType:
    """Import a library of the extra for mesh formats."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        raise MissingDependency(
            f"reading {path.name} needs {library}, which cannot be imported ({error}). Install "
            f'the extra "thermo-oed[formats]", or `pip install {library}`.'
        ) from None
