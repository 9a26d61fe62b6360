"""``kind = "python"``: a function of the user's own."""

from __future__ import annotations

import inspect
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from oed import InputError
from oed.internal import Modules
from studies.errors import at
from studies.models.base import Design
from studies.models.code import load_function
from studies.models.programs import ending_with_the_run
from studies.models.user import UserModel, UserTable
from studies.schema.base import Names, keyword
from studies.schema.file import StudyFile
from studies.schema.text import locate


class PythonTable(UserTable):
    """A Python function: ``[model]`` for a deterministic map to the observations."""

    kind: Annotated[str, keyword("python")]
    """Chooses this kind of model."""
    function: str
    """`"file.py:name"` or `"package.module:name"`. It takes theta, of shape (n, parameters), and
    `[design]` as a dict, and returns shape (n, observations)."""
    vectorized: bool = True
    """False if it takes one theta and returns one row."""
    expensive: bool | None = None
    """Save evaluations before anything else; by default, if it takes `h` or is not vectorized."""
    files: Names = Field(default_factory=list)
    """Data files that it reads. Saved results go stale when they change."""


class PythonModel(UserModel):
    """Calls ``function(theta, design)``, or ``function(theta, design, h)`` if it takes ``h``."""

    table_type = PythonTable
    table: PythonTable
    modules: Modules

    def __init__(self, file: StudyFile, folder: Path) -> None:
        folder = folder.absolute()  # The model's file may change the working folder as it loads.
        super().__init__(file, folder)
        table = self.table
        self.vectorized, self.expensive = table.vectorized, table.expensive
        with at("model", "files"):
            data = tuple(locate(name, folder) for name in table.files)
        with at("model", "function"), ending_with_the_run():
            self._call, sources, self.modules = load_function(table.function, folder)
            takes_h = _takes_h(self._call, declared=table.discretization is not None)
        self.files = sources + data
        self.set_function(takes_h)

    def depends_on(self) -> Any:
        """Return the function's name; its code is in its files."""
        return [self.table.function.rpartition(":")[2].strip(), self.vectorized]

    def observe(self, theta: np.ndarray, design: Design, h: float | None = None) -> Any:
        """Call the function, with the time limit of all the solves that it is asked for."""
        arguments = (theta, self.own_copy(design), *([] if h is None else [h]))
        seconds = self.timeout and self.timeout * len(np.atleast_2d(theta))
        try:
            with ending_with_the_run(), self.modules.following(), _time_limit(seconds):
                return self._call(*arguments)
        except SystemExit as stop:
            raise RuntimeError(f"it called exit({stop.code!r})") from None


class _Expired(BaseException):
    """Unwinds a model, also past its own ``except Exception``."""


@contextmanager
def _time_limit(seconds: float | None) -> Iterator[None]:
    """Interrupt the block by an alarm. Compiled code hears of it only when it returns."""
    if seconds is None:
        yield
        return
    if threading.current_thread() is not threading.main_thread():
        raise InputError("a Python model can be timed only in the main thread.", "model.timeout")

    def expire(*_: object) -> None:
        raise _Expired

    before = signal.signal(signal.SIGALRM, expire)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds)
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except _Expired:
        raise TimeoutError(f"the solve passed its timeout of {seconds:g} s") from None
    finally:
        signal.signal(signal.SIGALRM, before)


def _takes_h(function: Callable[..., Any], declared: bool) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return declared
    h = signature.parameters.get("h")
    takes_h = declared or (h is not None and h.default is h.empty)
    arguments = ("theta", "design", "h") if takes_h else ("theta", "design")
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(
            f"the function must take ({', '.join(arguments)}), but takes {signature}."
        ) from None
    return takes_h
