"""Load a user's function, and find the source files that it depends on."""

from __future__ import annotations

import ast
import importlib
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from oed.errors import InputError
from studies.errors import suggest
from studies.models.user_files import read_source, run_file
from studies.schema.text import locate

_loaded: dict[str, bytes] = {}
"""The source of each user's file, as this process last loaded it."""


def load_function(reference: str, folder: Path) -> tuple[Callable[..., Any], tuple[Path, ...]]:
    """Run ``file.py:name`` or ``package.module:name``; return the function and its files."""
    source, _, name = (part.strip() for part in reference.rpartition(":"))
    if not source or not name.isidentifier():
        raise InputError(f'expected "FILE.py:FUNCTION", got {reference!r}.')
    is_module = all(map(str.isidentifier, source.split("."))) and not source.lower().endswith(".py")
    path = None if is_module else locate(source, folder).absolute()
    home = path.parent if path else folder.absolute()
    # As for a script, modules beside the file can be imported, also later from inside a call.
    sys.path[:] = [str(home), *(entry for entry in sys.path if entry != str(home))]
    _forget_outdated_modules(home)
    try:
        module = run_file(path) if path else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f" at line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise InputError(
            f"loading {source} failed{''.join(lines[-1:])} with {type(error).__name__}: {error}. "
            "Mend the file, or install what it imports."
        ) from error

    functions = {key: value for key, value in vars(module).items() if callable(value)}
    if name not in functions:
        raise InputError(f"{source} has no function {name!r}. {suggest(name, functions)}")
    file = getattr(module, "__file__", None)
    files = _with_local_imports(Path(file), home) if file else ()
    _loaded.update({str(file): file.read_bytes() for file in files})
    return functions[name], files


def _forget_outdated_modules(home: Path) -> None:
    """Have a helper imported anew if it was edited, or if this study has one of the same name."""
    for name, module in list(sys.modules.items()):
        if (file := getattr(module, "__dict__", {}).get("__file__")) in _loaded:
            path, rival = Path(file), home / f"{name}.py"
            is_edited = not path.is_file() or path.read_bytes() != _loaded[file]
            if is_edited or (rival.is_file() and rival != path):
                del sys.modules[name]
    importlib.invalidate_caches()


def _with_local_imports(path: Path, home: Path) -> tuple[Path, ...]:
    """Return the file and all that it imports from ``home``, wherever the import stands."""
    files = [path]
    for file in files:
        for folder, dotted in _imports(file, home):
            for part in dotted.split("."):
                folder = folder / part
                modules = (folder.with_name(f"{folder.name}.py"), folder / "__init__.py")
                files += [module for module in modules if module.is_file() and module not in files]
    return tuple(files)


def _imports(file: Path, home: Path) -> Iterator[tuple[Path, str]]:
    try:
        tree = ast.parse(read_source(file))
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((home, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= len(file.parents):
            root = file.parents[node.level - 1] if node.level else home
            yield from ((root, f"{node.module or ''}.{alias.name}") for alias in node.names)
