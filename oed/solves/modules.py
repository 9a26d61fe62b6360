"""The user's modules that a model loads, by which a store knows that its solves still hold.

A model may import at any time and by any name, so they cannot be part of its digest. They are
recorded with the solves instead, and compared with the files before those are used again.
"""

from __future__ import annotations

import hashlib
import os
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

Namespace = dict[str, Any]

Listing = dict[str, list[str]]
"""By a module's name: its path from the model's folder, which may move, and its file's digest."""

_NOT_THE_USERS = (
    f"{Path(os.__file__).parent}/",
    f"{sysconfig.get_path('platstdlib')}/",
    *(f"{Path(__file__).parents[2] / name}/" for name in ("oed", "meshes", "fem", "studies")),
)

#: By model, the names of the modules that appeared while it ran. They appear only once.
_imported: dict[str, set[str]] = {}

#: By file: the spec of its module, which a reload replaces; and its digest and words at the time.
_sources: dict[str, tuple[Any, str, set[str]]] = {}


class Modules:
    """The modules that the namespaces in `roots` reach, and those that the model `key` imports.

    Installed packages and the standard library do not count.
    """

    def __init__(self, key: str, roots: list[Namespace]) -> None:
        self.roots, self._imported = roots, _imported.setdefault(key, set())
        self._listing: Listing = {}
        self._listed_at = -1

    @property
    def folder(self) -> Path:
        """Where the paths of a listing start."""
        return Path(next(filter(None, map(_users_file, self.roots)), "/")).parent

    @contextmanager
    def following(self) -> Iterator[None]:
        """Count what is imported in this block as the model's."""
        known = len(sys.modules)
        try:
            yield
        finally:
            if len(sys.modules) != known:
                self._imported.update(list(sys.modules)[known:])
                self._listed_at = -1
                self.listing()

    def listing(self) -> Listing:
        """Return the modules so far, as they were when they were loaded."""
        if self._listed_at != len(sys.modules):
            self._listed_at, self._listing = len(sys.modules), self._listing | self._loaded()
        return self._listing

    def accept(self, listing: Listing) -> bool:
        """Tell whether an earlier listing still holds. If so, its modules count as the model's."""
        own = self.listing()
        for name, (path, digest) in listing.items():
            if digest != (own[name][1] if name in own else _read(self.folder / path)[0]):
                return False
        self._listing = listing | own
        return True

    def _loaded(self) -> Listing:
        modules = {name: _namespace(module) for name, module in sys.modules.copy().items()}
        own = {name: space for name, space in modules.items() if _users_file(space)}
        spaces = [*self.roots, *(own[name] for name in own.keys() & self._imported)]
        listing, seen = {}, set()
        for space in spaces:
            file = _users_file(space)
            if id(space) in seen or (not file and space.get("__name__") != "__main__"):
                continue  # A notebook's namespace has no file, but leads to some.
            seen.add(id(space))
            spaces += map(_namespace, list(space.values()))
            if file:
                if file not in _sources or _sources[file][0] is not space.get("__spec__"):
                    _sources[file] = space.get("__spec__"), *_read(Path(file))
                _, digest, words = _sources[file]
                name = f"{space.get('__name__')} in {Path(file).name}"
                listing[name] = [os.path.relpath(file, self.folder), digest]
                # An import of constants, or one inside a function, leaves no trace but its text.
                spaces += [own[other] for other in own if other.rpartition(".")[2] in words]
        return listing


def _namespace(value: Any) -> Namespace:
    """Return the globals of a module, or of the module that defines `value`."""
    with suppress(Exception):  # A proxy may raise anything.
        if isinstance(value, FunctionType):
            return value.__globals__
        module = value if isinstance(value, ModuleType) else sys.modules[value.__module__]
        return object.__getattribute__(module, "__dict__")
    return {}


def _users_file(space: Namespace) -> str | None:
    file = space.get("__file__")
    if not isinstance(file, str) or file.startswith(_NOT_THE_USERS):
        return None
    return None if "/site-packages/" in file or "/dist-packages/" in file else file


def _read(path: Path) -> tuple[str, set[str]]:
    """Return the digest of a file, and the words in it that could name a module."""
    try:
        content = path.read_bytes()
    except OSError:
        return "", set()
    words = set(re.findall(r"\w+", content.decode(errors="replace"))) - {"__main__"}
    return hashlib.sha256(content).hexdigest(), words
