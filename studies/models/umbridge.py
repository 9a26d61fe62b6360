"""``kind = "umbridge"``: a model behind a UM-Bridge server.

UM-Bridge's own client hides the HTTP status, and so reports a model's exception and a broken
gateway alike. The few requests of its protocol are therefore made here. Each runs in a thread that
can be left behind, and a fault is that of the solve only if the server is still there.
"""

from __future__ import annotations

import functools
import importlib
import itertools
import json
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar
from urllib.parse import urlsplit

import numpy as np
from pydantic import Field

from oed import InputError, SolverUnavailable
from studies.errors import suggest, warn
from studies.models.base import Design
from studies.models.user import UserModel, UserTable
from studies.schema.base import Count, Integer, Name, keyword
from studies.schema.file import StudyFile

_Result = TypeVar("_Result")

#: An answer that needs no solve is awaited for the time limit, but for at least these seconds.
_PROMPT = 20.0

#: Seconds before the first retry. Each later one waits twice as long, up to the second figure.
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0

#: A solve that was given up still occupies the server. It is awaited for this many time limits.
_LINGERING = 10

#: The Python server writes such outputs as Python does, which is no JSON.
_NOT_FINITE = re.compile(r'\s*\{\s*"output".*\b(nan|inf)\b', re.DOTALL)


class ServerTable(UserTable):
    """A UM-Bridge server: ``[model]`` for a solver behind that protocol."""

    kind: Annotated[str, keyword("umbridge")]
    """Chooses this kind of model."""
    url: str
    """The server's address."""
    name: Name
    """Of the model on it."""
    version: Name | None = None
    """Change it when the server's model changes, so that stored solves are made anew."""
    concurrent: Count = 1
    """The requests that each rank has under way at once."""
    retries: Annotated[Integer, Field(ge=0)] = 3
    """How often a request without an answer is repeated, after 1, 2, 4, ... seconds."""


class _NoAnswer(Exception):
    """The server is not there, or has stopped answering."""


class UMBridgeModel(UserModel):
    """Sends theta as the inputs and the design as the config, and joins the outputs.

    The server is not contacted until a solve is needed, so stored solves serve without it.
    """

    table_type = ServerTable
    table: ServerTable
    vectorized, expensive, files = False, True, ()

    def __init__(self, file: StudyFile, folder: Path) -> None:
        super().__init__(file, folder)
        table = self.table
        self._url, self.concurrent = _read_url(table.url), table.concurrent
        self._slots = threading.Semaphore(table.concurrent)
        # A stated number of retries is the limit, and so it is once the server has answered.
        self._seconds_to_start = 0 if "retries" in table.model_fields_set else table.timeout or 0
        self._connect = functools.lru_cache(maxsize=16)(self._open)
        if table.discretization and "h" in self.base:
            raise InputError("the config's h is the resolution. Rename this key.", "design.h")
        self.set_function(takes_h=table.discretization is not None)

    def depends_on(self) -> Any:
        """Return all that can be known of it: a server does not show its code."""
        return [self._url, self.table.name, self.table.version]

    def observe(self, theta: np.ndarray, design: Design, h: float | None = None) -> Any:
        """Solve on the server, and try again while it does not answer."""
        config = self.own_copy(design) | ({} if h is None else {"h": h})
        deadline = time.monotonic() + self._seconds_to_start
        for attempt in itertools.count():
            try:
                return self._solve(theta, config)
            except _NoAnswer as silence:
                reason = str(silence)
            if attempt >= self.table.retries:
                if not self._seconds_to_start or time.monotonic() > deadline:
                    break
                message = (
                    f"waiting up to {self.timeout:g} s for the server at {self._url} to start."
                )
                warn(message)
            time.sleep(min(_FIRST_PAUSE * 2 ** min(attempt, 10), _LONGEST_PAUSE))
        raise SolverUnavailable(
            f"no UM-Bridge server answers at {self._url} ({reason}; tried "
            f"{f'{attempt + 1} times' if attempt else 'once'}, for theta = {theta.tolist()}). "
            "Start it, correct model.url, or give it time with model.timeout. With --out, the same "
            "command goes on from the solves that have ended."
        )

    def _solve(self, theta: np.ndarray, config: Design) -> np.ndarray:
        input_sizes, output_sizes = self._connect(json.dumps(config))
        inputs = [part.tolist() for part in np.split(theta, np.cumsum(input_sizes)[:-1])]
        if not self._slots.acquire(timeout=self.timeout and _LINGERING * self.timeout):
            raise SolverUnavailable(
                f"the server at {self._url} is still busy with solves that passed the timeout, so "
                "others would only queue behind them. Make it give such a solve up, and restart it."
            )
        body = {"name": self.table.name, "input": inputs, "config": config}
        request = _in_thread(lambda: _request(f"{self._url}/Evaluate", "output", body))
        request.add_done_callback(lambda _: self._slots.release())
        try:
            outputs = request.result(self.timeout)
        except TimeoutError:
            self._ask("Info", "models")
            raise TimeoutError(f"the solve passed its timeout of {self.timeout:g} s") from None
        except RuntimeError:
            self._ask("Info", "models")
            raise
        if (sizes := list(map(len, outputs))) != output_sizes:
            raise InputError(
                f"the server declares outputs of sizes {output_sizes}, but sent {sizes}.", "model"
            )
        return np.concatenate(outputs)

    def _ask(self, path: str, key: str, body: dict[str, Any] | None = None) -> Any:
        """Return the answer to a request that needs no solve. A server may start only now."""
        seconds = self.timeout and max(self.timeout, _PROMPT)
        try:
            return _in_thread(lambda: _request(f"{self._url}/{path}", key, body)).result(seconds)
        except TimeoutError:
            raise _NoAnswer(f"no reply in {seconds:g} s") from None

    def _open(self, config: str) -> tuple[list[int], list[int]]:
        """Return the sizes of the inputs and outputs under this config."""
        name = self.table.name
        if name not in (names := self._ask("Info", "models")):
            raise InputError(
                f"{self._url} has no model {name!r}. {suggest(name, names)}", "model.name"
            )
        if not self._ask("ModelInfo", "support", {"name": name}).get("Evaluate"):
            raise InputError(f"the model {name!r} does not support Evaluate.", "model.name")
        body = {"name": name, "config": json.loads(config)}
        try:
            inputs = self._ask("InputSizes", "inputSizes", body)
            outputs = self._ask("OutputSizes", "outputSizes", body)
        except RuntimeError:
            self._ask("Info", "models")
            raise InputError(
                f"the server cannot tell its sizes for the config {config:.200}. Does it need "
                "other keys? Its log may say.",
                "design",
            ) from None
        if sum(inputs) != len(self.prior.names):
            raise InputError(
                f"the server's model takes {sum(inputs)} numbers, as inputs of sizes {inputs}, but "
                f"[prior] has {len(self.prior.names)}. List one for each, in the inputs' order.",
                "prior",
            )
        self._seconds_to_start = 0
        return inputs, outputs


def _request(url: str, key: str, body: dict[str, Any] | None) -> Any:
    """Return the entry `key` of the reply.

    Raises
    ------
    RuntimeError
        If the server's model failed. Only a request with a config runs the model's code.
    _NoAnswer
        For any other fault, such as a gateway's 502 or a reply that is cut short.
    """
    requests = _http()
    try:
        response = requests.get(url) if body is None else requests.post(url, json=body)
    except OSError as error:
        raise _NoAnswer(_reason(error)) from None
    reply, status = {}, response.status_code
    with suppress(ValueError, TypeError):
        reply = dict(response.json())
    if status == 200 and key in reply and reply.get("protocolVersion", 1.0) == 1.0:
        return reply[key]
    if "config" in (body or ()):
        if status in (200, 400, 500) and isinstance(fault := reply.get("error"), dict):
            raise RuntimeError(f"the server says {fault.get('type')}: {fault.get('message')}")
        if status == 500 or (status == 200 and _NOT_FINITE.match(response.text)):
            raise RuntimeError("the server's model raised, or returned NaN; its log may say why")
    if status == 200:
        raise _NoAnswer("the reply is not in version 1.0 of its protocol")
    raise _NoAnswer(f"status {status}, {response.reason}")


def _http() -> Any:
    try:
        return importlib.import_module("requests")
    except ImportError as error:
        raise SolverUnavailable(
            f'kind = "umbridge" needs the package umbridge ({error}). Install it with: '
            "pip install 'thermo-oed[umbridge]'"
        ) from None


def _read_url(text: str) -> str:
    url = text.strip().rstrip("/")
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass
    raise InputError(f'expected an address like "http://HOST:PORT", got {text!r}.', "model.url")


def _in_thread(function: Callable[[], _Result]) -> Future[_Result]:
    """Start `function` in a thread that, unlike a pool's, does not keep the process alive."""
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _reason(error: BaseException) -> str:
    while error.__context__:  # The client's own message runs to several lines.
        error = error.__context__
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
