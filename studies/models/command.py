"""``kind = "command"``: a program that reads an input file and writes numbers."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from oed import InputError, SolverUnavailable
from studies.errors import at, join
from studies.models.base import Design
from studies.models.decks import DecimalComma, field_width, fill, names_in, read_numbers
from studies.models.programs import ending_with_the_run, kill_tree
from studies.models.user import UserModel, UserTable
from studies.schema.base import Count, Name, Names, keyword
from studies.schema.file import StudyFile
from studies.schema.text import locate

#: Folders of failed solves that a process leaves to be looked into.
_KEPT_FAILURES = 3

#: These come from a user, a scheduler or a lack of memory, and say nothing about the solve.
_FROM_OUTSIDE = (signal.SIGHUP, signal.SIGINT, signal.SIGKILL, signal.SIGTERM)

#: A killed program has the status -N. A shell passes that on as 128 + N, and Python as 256 - N.
_SIGNALS = {status: one for one in _FROM_OUTSIDE for status in (-one, 128 + one, 256 - one)}

#: How a script that ends with a status of its own reports a killed child: in the words of a shell,
#: of Python, of an MPI launcher and of Slurm.
_KILLED = re.compile(rb"^(.*: +\d+ )?Killed($|  )|SIGKILL|\bsignal 9\b|oom[-_]kill", re.MULTILINE)

_STDOUT, _STDERR = "oed-stdout.txt", "oed-stderr.txt"

_Words = Annotated[
    list[Name],
    Field(min_length=1),
    BeforeValidator(lambda words: shlex.split(words) if isinstance(words, str) else words),
]


class CommandTable(UserTable):
    """A program: ``[model]`` for a solver that reads and writes files."""

    kind: Annotated[str, keyword("command")]
    """Chooses this kind of model."""
    command: _Words
    """The program, beside the study or on the PATH, and its arguments. No shell is used. An
    argument that names a file beside the study is copied like `files`."""
    template: Names = Field(default_factory=list)
    """Files in which, as in the arguments, `{{name}}` stands for a key of `[prior]` or `[design]`.
    `{{name:.6e}}` sets a Python format, and a list is joined by commas."""
    files: Names = Field(default_factory=list)
    """Copied as they are into the new folder of each solve."""
    output: str | None = None
    """The file to read; by default, what the program prints."""
    pattern: str | None = None
    """A regular expression. The outputs are the numbers in the groups of all its matches. Without
    it, the output holds only numbers and `#` comments."""
    concurrent: Count = 1
    """The programs that each rank runs at once."""


class CommandModel(UserModel):
    """Fills the templates, runs the program in a folder of its own, and reads its output."""

    table_type = CommandTable
    table: CommandTable
    vectorized, expensive = False, True

    def __init__(self, file: StudyFile, folder: Path) -> None:
        super().__init__(file, folder)
        table = self.table
        self.concurrent, self._failures = table.concurrent, 0
        with at("model", "command"):
            self._program = _find_program(program := table.command[0], folder)
        with at("model", "template"):
            templates = {_place(name): locate(name, folder) for name in table.template}
        with at("model", "files"):
            self._copies = {_place(name): locate(name, folder) for name in table.files}
        self._output = Path(table.output or _STDOUT)
        if _place(str(self._output)) != self._output or self._output in templates | self._copies:
            raise InputError(
                "this must be a new file in the folder where the program runs.", "model.output"
            )
        try:
            self._pattern = re.compile(table.pattern, re.MULTILINE) if table.pattern else None
        except re.error as error:
            raise InputError(f"this is no regular expression: {error}.", "model.pattern") from None

        # An argument that names a file, such as an interpreter's script, is part of the model.
        named = {Path(word): folder / word for word in table.command[1:]}
        named = {
            word: path
            for word, path in named.items()
            if os.path.isfile(path) and word not in (*templates, self._output)
        }
        self._copies |= {word: path for word, path in named.items() if _place(str(word)) == word}
        self.files = (self._program, *templates.values(), *(named | self._copies).values())
        is_beside = self._program == folder / program and not os.path.isabs(program)
        self.installed = () if is_beside else (self._program,)
        # Bytes that are not UTF-8 pass through as they are.
        self._templates = {
            place: path.read_bytes().decode(errors="surrogateescape")
            for place, path in templates.items()
        }
        self._width = field_width(self._program, [*self._templates, *self._copies])
        self._stamps = self._stamp()
        self._check_names()
        self.set_function(takes_h=table.discretization is not None)

    def depends_on(self) -> Any:
        """Return how it is run and read. The program itself is among its files."""
        table = self.table
        return [table.command[1:], table.template, table.files, table.output, table.pattern]

    def design(self, changes: Any) -> Design:
        """Merge the tables, and see that the templates can be filled."""
        design = super().design(changes)
        self._fill(np.ones(len(self.prior.names)), design, 1.0)
        return design

    def observe(self, theta: np.ndarray, design: Design, h: float | None = None) -> Any:
        """Run the program once."""
        arguments, inputs = self._fill(theta, design, h)
        scratch = self._prepare(inputs)
        try:
            with ending_with_the_run():
                self._run(arguments, scratch)
            return self._read(scratch)
        except (ChildProcessError, TimeoutError) as failure:
            last_words = _tail(scratch / _STDERR) + b"\n" + _tail(scratch / _STDOUT)
            if isinstance(failure, ChildProcessError) and _KILLED.search(last_words):
                raise self._ended_from_outside(signal.SIGKILL) from None
            self._failures += 1
            if self._failures > _KEPT_FAILURES:
                raise
            kept = scratch.rename(scratch.with_name(scratch.name.replace("solve", "failed", 1)))
            raise type(failure)(f"{failure} (its files are in {kept})") from None
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _check_names(self) -> None:
        used = set().union(*map(names_in, [*self.table.command[1:], *self._templates.values()]))
        given = [(name, join("prior", name)) for name in self.prior.names]
        given += [("h", "model.discretization")] if self.table.discretization else []
        taken = set(self.base)
        for name, key in given:
            if name in taken:
                raise InputError(f"the name {name!r} has two meanings. Rename one.", key)
            taken.add(name)
            if name not in used:
                self.design({})  # A misspelt placeholder is the likelier fault.
                raise InputError(f"no template or argument holds {{{{{name}}}}}. Add it.", key)

    def _fill(
        self, theta: np.ndarray, design: Design, h: float | None
    ) -> tuple[list[str], dict[Path, str]]:
        values = self.own_copy(design) | dict(zip(self.prior.names, theta.tolist(), strict=True))
        values |= {"h": h} if self.table.discretization else {}
        with at("model", "command"):
            arguments = [fill(word, values) for word in self.table.command[1:]]
        with at("model", "template"):
            texts = self._templates.items()
            return arguments, {place: fill(text, values, self._width) for place, text in texts}

    def _stamp(self) -> list[tuple[int, int]]:
        files = (self._program, *self._copies.values())
        return [(status.st_size, status.st_mtime_ns) for status in map(os.stat, files)]

    def _prepare(self, inputs: dict[Path, str]) -> Path:
        """Return a new folder that holds the program's input."""
        scratch = None
        try:
            scratch = Path(tempfile.mkdtemp(prefix="oed-solve-"))
            for place in self._copies | inputs:
                (scratch / place).parent.mkdir(parents=True, exist_ok=True)
            for place, source in self._copies.items():
                shutil.copy(source, scratch / place)
            for place, text in inputs.items():
                (scratch / place).write_bytes(text.encode(errors="surrogateescape"))
            if self._stamp() == self._stamps:
                return scratch
            reason = "the program or one of its files was changed during the run. Run it again"
        except OSError as error:
            reason = f"cannot prepare a solve: {error}. TMPDIR says where solves run"
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        raise SolverUnavailable(f"{reason}.")

    def _run(self, arguments: list[str], scratch: Path) -> None:
        name = self.table.command[0]
        try:
            with (scratch / _STDOUT).open("wb") as out, (scratch / _STDERR).open("wb") as err:
                # It stays in our process group, so that Ctrl-C and a scheduler reach it too.
                process = subprocess.Popen(
                    [self._program, *arguments],
                    cwd=scratch,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                )
        except OSError as error:
            raise SolverUnavailable(f"cannot start {name}: {error.strerror}.") from None
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"{name} passed its timeout of {self.timeout:g} s") from None
        finally:
            if process.returncode is None:
                kill_tree(process.pid)
                process.wait()
        if status in _SIGNALS:
            raise self._ended_from_outside(_SIGNALS[status])
        if status:
            raise ChildProcessError(f"{name} ended with status {status}{_last_words(scratch)}")

    def _ended_from_outside(self, cause: signal.Signals) -> SolverUnavailable:
        return SolverUnavailable(
            f"{self.table.command[0]}, or a program that it started, was ended from outside by "
            f"{cause.name}, perhaps for lack of memory. With --out, the same command goes on from "
            "the solves that ended. For a time limit, use model.timeout."
        )

    def _read(self, scratch: Path) -> list[float]:
        name, labels = self.table.command[0], self.table.labels
        where = self.table.output or f"what {name} printed"
        try:
            text = (scratch / self._output).read_text(errors="replace")
            numbers = read_numbers(text, self._pattern, len(labels or ()))
            if labels and len(labels) != len(numbers):
                raise ValueError(f"holds {len(numbers)} numbers for {len(labels)} labels")
        except OSError:
            raise ChildProcessError(
                f"{name} left no {self._output}{_last_words(scratch)}"
            ) from None
        except DecimalComma as fault:
            raise InputError(f"{where} {fault}.", "model") from None
        except ValueError as fault:
            raise ChildProcessError(f"{where} {fault}") from None
        return numbers


def _find_program(name: str, folder: Path) -> Path:
    beside = folder / os.path.expanduser(name)
    if found := shutil.which(beside) or ("/" not in name and shutil.which(name)):
        return Path(found).absolute()
    if beside.is_file():
        raise InputError(f"{beside} is not executable. Name its interpreter first, or chmod +x it.")
    raise InputError(
        f"there is no program {name!r} beside the study or on the PATH. Install it, or give its "
        "path. No shell is used, so aliases and variables mean nothing here."
    )


def _place(name: str) -> Path:
    """Return where a file goes in a solve's folder: where it lies beside the study, if it does."""
    path = Path(name.strip().replace("\\", "/"))
    return Path(path.name) if path.is_absolute() or {"..", "~"} & set(path.parts) else path


def _last_words(scratch: Path) -> str:
    for stream in (_STDERR, _STDOUT):
        if text := _tail(scratch / stream)[-400:].decode(errors="replace").strip():
            return f", after printing {text.splitlines()[-1].strip()!r}"
    return ""


def _tail(file: Path) -> bytes:
    with suppress(OSError), file.open("rb") as stream:
        stream.seek(max(file.stat().st_size - 2000, 0))
        return stream.read()
    return b""
