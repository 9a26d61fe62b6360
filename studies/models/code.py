"""Load a user's function, and find the source files that it depends on."""

from __future__ import annotations

import ast
import importlib
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from oed import InputError
from oed.internal import Modules
from studies.errors import suggest
from studies.inputs import file_digest, is_library
from studies.models.user_files import read_source, run_file
from studies.records import origin
from studies.schema.text import locate

_loaded: dict[str, tuple[dict[Path, str], Modules]] = {}
"""For each source as it was loaded: the digests of the files that it names, and its modules."""


class UserFunction(NamedTuple):
    """A function, the source files that its imports name, and all the modules that it loads."""

    call: Callable[..., Any]
    files: tuple[Path, ...]
    modules: Modules


def load_function(reference: str, folder: Path) -> UserFunction:
    """Run ``file.py:name`` or ``package.module:name``, and return that function."""
    source, _, name = (part.strip() for part in reference.rpartition(":"))
    if not source or not name.isidentifier():
        raise InputError(f'expected "FILE.py:FUNCTION", got {reference!r}.')
    is_module = all(map(str.isidentifier, source.split("."))) and not source.lower().endswith(".py")
    path = None if is_module else locate(source, folder).absolute()
    home = path.parent if path else folder.absolute()
    # As for a script, modules beside the file can be imported, also later from inside a call.
    sys.path[:] = [str(home), *(entry for entry in sys.path if entry != str(home))]
    _forget_outdated_modules(home)
    modules = Modules(key := str(path or home / source), [])
    try:
        with modules.following():
            module = run_file(path) if path else importlib.import_module(source)
            modules.roots.append(vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f" at line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise InputError(
            f"loading {source} failed{''.join(lines[-1:])} with {type(error).__name__}: {error}. "
            "Correct the file, or install what it imports."
        ) from error

    functions = {key: value for key, value in vars(module).items() if callable(value)}
    if name not in functions:
        raise InputError(f"{source} has no function {name!r}. {suggest(name, functions)}")
    file = getattr(module, "__file__", None)
    files = _with_local_imports(Path(file), _homes(home)) if file else ()
    _loaded[key] = {file: file_digest(file) for file in files}, modules
    return UserFunction(functions[name], files, modules)


def _forget_outdated_modules(home: Path) -> None:
    """Have a source's helpers imported anew if one was edited, or this study has its namesake."""
    outdated: set[Path] = set()
    for key, (named, modules) in list(_loaded.items()):
        folder = modules.folder
        files = {_tidy(folder / path): digest for path, digest in modules.listing().values()}
        for file, digest in (files := files | named).items():
            rivals = {home / file.name, _tidy(home / os.path.relpath(file, folder))} - {file}
            is_edited = not file.is_file() or file_digest(file) != digest
            # The source's own file is run afresh in any case.
            if key != str(file) and (is_edited or any(rival.is_file() for rival in rivals)):
                outdated.update(map(_tidy, files))
                del _loaded[key]
                break
    for name, module in list(sys.modules.items()) if outdated else ():
        place = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(place, str) and _tidy(place) in outdated and name != "__main__":
            del sys.modules[name]
    importlib.invalidate_caches()


def _tidy(path: str | Path) -> Path:
    return Path(os.path.abspath(path))


def _homes(home: Path) -> list[Path]:
    """Return ``home``, and the other folders on the module path that hold the user's own code."""
    standard = Path(sysconfig.get_path("stdlib"))
    others = (_tidy(entry) for entry in sys.path if isinstance(entry, str))
    return [home, *(f for f in others if not (f.is_relative_to(standard) or is_library(f)))]


def _with_local_imports(path: Path, homes: list[Path]) -> tuple[Path, ...]:
    """Return the file and all that it imports from ``homes``, wherever the import stands."""
    files = [path]
    for file in files:
        for folder, dotted in _imports(file, homes):
            for part in dotted.split("."):
                folder = folder / part
                modules = (folder.with_name(f"{folder.name}.py"), folder / "__init__.py")
                files += [module for module in modules if module.is_file() and module not in files]
    return tuple(files)


def _imports(file: Path, homes: list[Path]) -> Iterator[tuple[Path, str]]:
    """Yield each name that the file imports, with the folder that it starts from."""
    try:
        tree = ast.parse(read_source(file))
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names, level = [alias.name for alias in node.names], 0
        elif isinstance(node, ast.ImportFrom) and node.level <= len(file.parents):
            names, level = [f"{node.module or ''}.{alias.name}" for alias in node.names], node.level
        else:
            continue
        for name in names:
            yield (file.parents[level - 1] if level else _home_of(name, homes)), name


def _home_of(name: str, homes: list[Path]) -> Path:
    """Return the first of ``homes`` that holds a module, unless that is one of our own."""
    top = name.partition(".")[0]
    for home in homes:
        if (home / f"{top}.py").is_file() or (home / top).is_dir():
            return homes[0] if home == origin.ROOT and top in origin.PACKAGES else home
    return homes[0]
