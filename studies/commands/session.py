"""One command from start to exit status: ranks, progress, warnings, output and errors."""

from __future__ import annotations

import os
import shlex
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from oed import EstimateWarning
from studies import launch
from studies.commands import failure, startup, streams
from studies.commands.progress import Display, open_display
from studies.errors import StorageError, StudyWarning

if TYPE_CHECKING:
    from studies.records.record import Record


class Session:
    """What a command's body works with.

    Attributes
    ----------
    comm
        The world communicator, or None in a serial run.
    status
        The exit status so far.
    """

    def __init__(self, stdout: int, as_json: bool) -> None:
        self._stdout, self._as_json = stdout, as_json
        self._display: Display | None = None
        self._said: set[str] = set()
        self.is_first = launch.placement()[0] == 0
        self.comm: Any = None
        self.status = failure.DONE
        self._start = Path()
        with suppress(FileNotFoundError):  # Absolute paths work in a folder that has been deleted.
            self._start = Path.cwd()

    def context(self, out: Path | None) -> dict[str, Any]:
        """Return the keyword arguments that every analysis takes."""
        # The model's file has run by now, and may have changed the working folder.
        return {"out": out and self._start / out, "comm": self.comm, "progress": self.progress}

    @contextmanager
    def grouped(self, size: int) -> Iterator[bool]:
        """Yield whether this rank runs the command. If not, it has served one that did."""
        if size == 1:
            yield True
            return
        from oed.internal import grouped

        world = self.comm
        with grouped(world, size) as group:
            self.comm = group and group.leaders
            yield bool(group)
            if group and not self.comm.allreduce(group.calls):
                self.say(
                    f"warning: no solve was shared, so only {self.comm.size} of {world.size} ranks "
                    "worked. Ranks share the solves of a linear specimen of one shape on a large "
                    "mesh. Leave out --ranks-per-solve."
                )
        self.comm = world

    def progress(self, stage: str, done: float, total: float) -> None:
        """Show a bar on a terminal, and write a line now and then elsewhere."""
        if self.is_first:
            self._display = self._display or open_display()
            self._display.update(stage, done, total)

    def say(self, message: str) -> None:
        """Print a message on standard error, once."""
        if self.is_first and message not in self._said:
            self._said.add(message)
            self.clear_progress()
            streams.say(message)

    def show(self, record: Record, *, final: bool = True) -> None:
        """Print a result and its warnings. With ``--json`` only the ``final`` one is printed."""
        from studies.commands import display
        from studies.files import to_json

        if not (record.get("converged", True) and record.get("fits", True)):
            self.status = failure.NOT_CONVERGED
        if not self.is_first:
            return
        self.clear_progress()
        if not self._as_json:
            streams.write_result(self._stdout, display.render(record, self._stdout))
        for remark in display.remarks(record):
            self.say(remark)
        if self._as_json and final:
            streams.write_result(self._stdout, to_json(record))

    def clear_progress(self) -> None:
        """Take the bar off the screen, or hold back the lines."""
        if self._display:
            self._display.stop()


def require_one_command(arguments: list[str]) -> None:
    """Exit unless every rank has these arguments. Files are compared later, by their content."""
    if launch.placement()[1] == 1:
        return
    words = [word for word in arguments if not os.path.isfile(word)]
    everyone = launch.world().allgather((words, arguments))
    for rank, (theirs, line) in enumerate(everyone):
        if theirs != everyone[0][0]:
            if launch.placement()[0] == 0:
                streams.say(
                    f"error: rank 0 runs `oed {shlex.join(arguments)}` and rank {rank} runs "
                    f"`oed {shlex.join(line)}`, but ranks share the work of one command. Give them "
                    "all the same one, or start a run for each."
                )
            launch.world().Barrier()
            raise SystemExit(failure.BAD_INPUT)


@contextmanager
def session(
    as_json: bool, path: Path | None = None, flags: Collection[str] = (), *, computes: bool = True
) -> Iterator[Session]:
    """Run a command's body, then exit with its status. Errors become one message.

    ``path`` is the study file, and ``flags`` the options that did not come from it.
    """
    with ExitStack() as stack:
        current = Session(stack.enter_context(streams.reserved_stdout()), as_json)
        stack.enter_context(_plain_warnings(current.say))
        emergency = None
        try:
            if computes:
                current.comm = launch.world()
                startup.defer_numpy_extras()
                emergency = current.comm.Dup() if current.comm else None
            try:
                yield current
            except StorageError as error:
                if error.record:
                    current.show(error.record)
                raise
            finally:
                current.clear_progress()
            if current.comm:
                current.comm.Barrier()  # Status 3 on another rank must not cut the output short.
        except Exception as error:
            current.status, message = failure.explain(error, path, flags)
            failure.report_once(emergency, current.status, message)
    raise typer.Exit(current.status)


@contextmanager
def _plain_warnings(say: Callable[[str], None]) -> Iterator[None]:
    with warnings.catch_warnings():
        # The results repeat these, and `Session.show` prints them from there.
        warnings.simplefilter("ignore", EstimateWarning)
        warnings.simplefilter("always", StudyWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        yield
