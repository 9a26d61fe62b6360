"""``kind = "umbridge"``: a model behind a UM-Bridge server.

The client has no time limits, and reports a model's exception, a NaN and a broken gateway alike, as
text that is no JSON. So each request runs in a thread that can be left behind, and after any
fault the server is asked whether it is still there: only then is the fault that of the solve.
"""

from __future__ import annotations

import functools
import json
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Annotated, Any, TypeVar
from urllib.parse import urlsplit

import numpy as np
from pydantic import Field

from oed.errors import InputError, SolverUnavailable
from studies.errors import suggest
from studies.models.base import Design
from studies.models.user import UserModel, UserTable
from studies.schema.base import Count, Integer, Name, keyword, parse
from studies.schema.file import StudyFile

_Result = TypeVar("_Result")

#: Seconds for an answer that needs no solve.
_PROMPT = 20.0

#: Seconds before the first retry. Each later one waits twice as long, up to the second figure.
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0

#: A solve that was given up still occupies the server. It is awaited for this many time limits.
_LINGERING = 10


class ModelTable(UserTable):
    kind: Annotated[str, keyword("umbridge")]
    url: str
    name: Name
    version: Name | None = None
    concurrent: Count = 1
    retries: Annotated[Integer, Field(ge=0)] = 3


class _NoAnswer(Exception):
    """The server is not there, or has stopped answering."""


class UMBridgeModel(UserModel):
    """Sends theta as the inputs and the design as the config, and joins the outputs.

    The server is not contacted until a solve is needed, so stored solves serve without it.
    """

    table: ModelTable
    vectorized, expensive, files = False, True, ()

    def __init__(self, file: StudyFile, folder: Path) -> None:
        super().__init__(file, folder, table := parse(ModelTable, file.model, "model"))
        self._url, self.concurrent = _read_url(table.url), table.concurrent
        self._slots = threading.Semaphore(table.concurrent)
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
        for attempt in range(self.table.retries + 1):
            if attempt:
                time.sleep(min(_FIRST_PAUSE * 2 ** (attempt - 1), _LONGEST_PAUSE))
            try:
                return self._solve(theta, config)
            except _NoAnswer as silence:
                reason = str(silence)
        raise SolverUnavailable(
            f"no UM-Bridge server answers at {self._url} ({reason}; tried "
            f"{f'{attempt + 1} times' if attempt else 'once'}, for theta = {theta.tolist()}). "
            "Start it, or mend model.url. With --out, the same command goes on from the solves "
            "that have ended."
        )

    def _solve(self, theta: np.ndarray, config: Design) -> np.ndarray:
        client, input_sizes, output_sizes = self._connect(json.dumps(config))
        inputs = [part.tolist() for part in np.split(theta, np.cumsum(input_sizes)[:-1])]
        if not self._slots.acquire(timeout=self.timeout and _LINGERING * self.timeout):
            raise SolverUnavailable(
                f"the server at {self._url} is still busy with solves that passed the timeout, so "
                "others would only queue behind them. Make it give such a solve up, and restart it."
            )
        request = _in_thread(lambda: client(inputs, config))
        request.add_done_callback(lambda _: self._slots.release())
        try:
            outputs = request.result(self.timeout)
        except Exception as error:
            raise self._judge(error) from None
        if (sizes := list(map(len, outputs))) != output_sizes:
            raise InputError(
                f"the server declares outputs of sizes {output_sizes}, but sent {sizes}.", "model"
            )
        return np.concatenate(outputs)

    def _judge(self, error: Exception) -> Exception:
        """Return what to raise for the fault of a request."""
        is_garbled = isinstance(error, ValueError)
        if isinstance(error, OSError) and not (is_garbled or isinstance(error, TimeoutError)):
            return _NoAnswer(_reason(error))
        _ask(lambda: _client().supported_models(self._url))
        if isinstance(error, TimeoutError):
            return TimeoutError(f"the solve passed its timeout of {self.timeout:g} s")
        if is_garbled:
            return RuntimeError("the server's model raised, or returned NaN; its log may say why")
        return RuntimeError(str(error))

    def _open(self, config: str) -> tuple[Any, list[int], list[int]]:
        """Return a client, and the sizes of the inputs and outputs under this config."""
        umbridge, url, name = _client(), self._url, self.table.name
        if name not in (names := _ask(lambda: umbridge.supported_models(url))):
            raise InputError(f"{url} has no model {name!r}. {suggest(name, names)}", "model.name")
        client = _ask(lambda: umbridge.HTTPModel(url, name))
        if not client.supports_evaluate():
            raise InputError(f"the model {name!r} does not support Evaluate.", "model.name")
        try:
            inputs = _ask(lambda: client.get_input_sizes(json.loads(config)))
            outputs = _ask(lambda: client.get_output_sizes(json.loads(config)))
        except _NoAnswer:
            _ask(lambda: umbridge.supported_models(url))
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
        return client, inputs, outputs


def _client() -> Any:
    try:
        import umbridge
    except ImportError as error:
        raise SolverUnavailable(
            f'kind = "umbridge" needs the package umbridge ({error}). Install it with: '
            "pip install 'thermo-oed[umbridge]'"
        ) from None
    return umbridge


def _read_url(text: str) -> str:
    url = text.strip().rstrip("/")
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass
    raise InputError(f'expected an address like "http://HOST:PORT", got {text!r}.', "model.url")


def _ask(question: Callable[[], _Result]) -> _Result:
    """Return the answer to a request that needs no solve."""
    try:
        return _in_thread(question).result(_PROMPT)
    except Exception as error:
        raise _NoAnswer(_reason(error)) from None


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
    if isinstance(error, ValueError | LookupError | TypeError | RuntimeWarning):
        return "the reply is not in version 1.0 of its protocol"
    while error.__context__:  # The client's own message runs to several lines.
        error = error.__context__
    return getattr(error, "strerror", None) or str(error) or f"no reply in {_PROMPT:g} s"
