"""Which program made a result: its version, its commit, and how it was called."""

from __future__ import annotations

import functools
import json
import shlex
import subprocess
import sys
import time
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

NAME = "thermo-oed"
PACKAGES = ("oed", "meshes", "fem", "studies")

ROOT = Path(__file__).parents[2]
"""The folder that holds the packages: a checkout, or where they are installed."""

_command_line: ContextVar[Sequence[str]] = ContextVar("command line", default=sys.orig_argv)
_start: ContextVar[float | None] = ContextVar("start", default=None)


@contextmanager
def called_as(words: Sequence[str]) -> Iterator[None]:
    """Have the results of the block name this command line, in place of the process's own."""
    token, start = _command_line.set(words), _start.set(time.perf_counter())
    try:
        yield
    finally:
        _command_line.reset(token)
        _start.reset(start)


def seconds_running() -> float:
    """Return the seconds since the command line began to run, or 0 outside one."""
    start = _start.get()
    return 0.0 if start is None else time.perf_counter() - start


def of_run() -> dict[str, str | None]:
    """Return the command line, quoted for a shell, and the commit of this program."""
    return {"command_line": shlex.join(_command_line.get()), "commit": commit()}


@functools.cache
def version() -> str:
    """Return the version of the running code."""
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError):
        return _checkout_version() or metadata.version(NAME)
    return "unknown"


@functools.cache
def commit() -> str | None:
    """Return the commit of a checkout, with ``-dirty`` after edits, or of an install from git."""
    from importlib import metadata

    with suppress(OSError, ValueError, KeyError, ImportError, subprocess.SubprocessError):
        if _checkout_version() is None:  # pip records where it installed from (PEP 610).
            source = json.loads(metadata.distribution(NAME).read_text("direct_url.json") or "")
            return str(source["vcs_info"]["commit_id"])
        if (ROOT / ".git").exists():
            status = subprocess.run(
                ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch", "-uno"],
                cwd=ROOT,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=10,
                check=True,
            )
            head, *lines = status.stdout.decode(errors="replace").splitlines()
            return head.split()[-1] + "-dirty" * any(not line.startswith("#") for line in lines)
    return None


@functools.cache
def _checkout_version() -> str | None:
    """Return the version in pyproject.toml, which an editable install's metadata may lag behind."""
    with suppress(OSError, ValueError, KeyError):
        project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        if project["name"] == NAME:
            return str(project["version"])
    return None
