"""A user's Python file as a module that other processes can import by its name.

A worker of a "spawn" or "forkserver" pool starts empty, and imports the module of each function
that it is sent. The user's file may have any name, so its module is called after a digest of its
path, as a member of this one. Importing this one is then enough to find it.
"""

from __future__ import annotations
import __future__

import ast
import importlib.abc
import importlib.machinery
import importlib.util
import multiprocessing
import sys
import types
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from studies.decoding import decode

__path__: list[str] = []


def run_file(path: Path) -> types.ModuleType:
    """Run the file afresh: cached bytecode would miss an edit made within the same second."""
    module = types.ModuleType(_module_name(path))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(read_source(path), path, "exec", dont_inherit=True), vars(module))
    return module


def read_source(path: Path) -> str:
    """Return a file's source, in the encoding that it declares or else in any usual one."""
    data = path.read_bytes()
    try:
        text = importlib.util.decode_source(data)
    except (SyntaxError, ValueError):
        text = "\0"
    return decode(data).text if "\0" in text else text


def _module_name(path: Path) -> str:
    return f"{__name__}._study_{zlib.crc32(bytes(path)):x}"


class _WorkerImporter(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Finds the file on `sys.path`, which a worker inherits and which holds the file's folder."""

    def find_spec(self, name: str, *_: Any) -> importlib.machinery.ModuleSpec | None:  # type: ignore[override]
        if name.startswith(f"{__name__}."):
            for folder in sys.path:
                with suppress(OSError):
                    for path in Path(folder).iterdir():
                        if _module_name(path) == name:
                            return importlib.util.spec_from_file_location(name, path, loader=self)
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        """Run the file, except for statements that start workers and those that need their results.

        A script keeps these under ``if __name__ == "__main__"``, which a model's file cannot use.
        """
        path = Path(str(module.__file__))
        worker, skipped, flags = multiprocessing.current_process(), False, 0
        was_daemon, worker.daemon = worker.daemon, True  # A daemon's attempt to start one fails.
        try:
            for statement in ast.parse(read_source(path), path).body:
                code = compile(ast.Module([statement], []), path, "exec", flags, dont_inherit=True)
                flags = code.co_flags & __future__.annotations.compiler_flag
                try:
                    exec(code, vars(module))
                except (AssertionError, NameError) as error:
                    skipped = skipped or "daemonic" in str(error)
                    if not skipped:
                        raise
        finally:
            worker.daemon = was_daemon


sys.meta_path.append(_WorkerImporter())
