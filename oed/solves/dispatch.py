"""A model that looks each theta up before it solves, and writes each solve down as it ends."""

from __future__ import annotations

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import StoreWarning
from oed.forward.calls import NOT_FAILURES
from oed.forward.outputs import NotNumbers, as_numbers
from oed.problem.campaign import Runs
from oed.problem.definition import Discretized, Problem, altered, is_expensive
from oed.settings import Settings
from oed.solves.identity import design_digest, digest, model_digest, modules_of, solver_of
from oed.solves.store import FORMAT, Outcome, SolveCache

#: A kill loses the call that is under way. So a vectorized model gets twice the points only while
#: a call takes under this many seconds, or under this many times the quickest: a model that solves
#: its points side by side keeps its batches, and one that takes them in turn gets one at a time.
_BRIEF, _NO_SLOWER = 2e-3, 1.5

#: One in between gets more points while each takes at most this share of the quickest call, and
#: a kill would lose no more than this many seconds.
_SAVING, _BEARABLE = 0.75, 3.0

#: Thetas by their bytes.
_Points = dict[bytes, Array]


def dispatched(problem: Problem, settings: Settings) -> Problem:
    """Return the problem with its solves stored and run side by side, if either is asked for."""
    model, store, expensive = problem.model, settings.store, is_expensive(problem)
    function = model.function if isinstance(model, Discretized) else model
    if isinstance(function, Runs):  # Each run is stored by itself, and so serves any campaign.
        single = dispatched(
            altered(problem, model=function.function, expensive=expensive), settings
        )
        runs = function.memoized(single.model) if expensive else function
        return altered(single, model=_with_function(model, runs))
    if store and not expensive:
        store = None
        warnings.warn(
            "nothing is stored, since the model counts as cheap; declare it expensive if it is",
            StoreWarning,
            stacklevel=1,
        )
    is_threaded = solver_of(function).concurrent > 1 and not problem.vectorized
    if isinstance(function, Dispatcher) or not (store or is_threaded):
        return problem
    dispatcher = Dispatcher(
        function, problem.vectorized, Path(store) if store else None, settings.failures == "exclude"
    )
    model, vectorized = _with_function(model, dispatcher), problem.vectorized or is_threaded
    return altered(problem, model=model, vectorized=vectorized, expensive=expensive)


def _with_function(model: Any, function: Callable[..., Any]) -> Any:
    return replace(model, function=function) if isinstance(model, Discretized) else function


class _Malformed(Exception):
    """The model did not return a row of numbers for each theta. It holds what was returned."""


class Dispatcher:
    """Stands in for `function` during one estimate, with a cache of its solves.

    Where threads may call a model of one theta, it takes a batch and shares that among them.
    What is malformed is passed on unstored, so that the caller can say what is wrong with it.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        vectorized: bool,
        store: Path | None,
        keeps_failures: bool,
    ) -> None:
        self._function, self._vectorized, self._solver = function, vectorized, solver_of(function)
        self._store, self._keeps_failures = store, keeps_failures
        self._model = model_digest(function) if store else ""
        self._modules = modules_of(function) if store else None
        # Each design is kept beside its digest, so that no other takes over its id.
        self._designs: dict[int, tuple[Any, str]] = {}
        self._caches: dict[tuple[Any, ...], tuple[SolveCache, _Batcher]] = {}

    def __call__(self, theta: Array, design: Any, *h: float) -> Any:
        if self._vectorized and theta.ndim == 1:
            return self._function(theta, design, *h)  # Only a diagnosis asks this.
        cache, batcher = self._cache(design, h)
        rows = np.atleast_2d(theta)
        keys = [row.astype("<f8").tobytes() for row in rows]
        known = {key: outcome for key in keys if (outcome := cache.get(key)) is not None}
        missing = {key: row for key, row in zip(keys, rows, strict=True) if key not in known}

        def solve(points: _Points) -> None:
            outcomes = self._solve(points, (design, *h))
            cache.put(outcomes)
            known.update(outcomes)
            _raise_first(outcomes.values())

        try:
            _raise_first(known.values())
            if self._vectorized:
                batcher.feed(solve, missing)
            else:
                _in_threads(solve, missing, self._solver.concurrent)
        except _Malformed as malformed:
            is_whole = theta.ndim == 1 or (self._vectorized and len(missing) == len(rows))
            if is_whole or not self._vectorized:
                return malformed.args[0]
            return self._function(theta, design, *h)
        except Exception:
            cache.hold(known)  # The caller halves the batch, in search of the culprit.
            raise
        return known[keys[0]] if theta.ndim == 1 else [known[key] for key in keys]

    def _solve(self, points: _Points, arguments: tuple[Any, ...]) -> dict[bytes, Outcome]:
        theta = np.array(list(points.values()))
        try:
            with self._modules.following() if self._modules else nullcontext():
                returned = self._function(theta if self._vectorized else theta[0], *arguments)
        except NOT_FAILURES:
            raise
        except (Exception, SystemExit) as error:
            if len(points) > 1:
                raise
            return dict.fromkeys(points, error)
        return dict(zip(points, _as_rows(returned, len(points), self._vectorized), strict=True))

    def _cache(self, design: Any, h: tuple[float, ...]) -> tuple[SolveCache, _Batcher]:
        if id(design) not in self._designs:
            self._designs[id(design)] = design, design_digest(design) if self._store else ""
        if (place := (id(design), *h)) not in self._caches:
            name = digest([self._model, self._designs[id(design)][1], *map(float, h)])
            folder = self._store / FORMAT / name if self._store else None
            cache = SolveCache(folder, self._keeps_failures, self._solver.timeout, self._modules)
            self._caches[place] = cache, _Batcher()
        return self._caches[place]


class _Batcher:
    """How many points a vectorized model gets at once. No result depends on it, but by rounding."""

    def __init__(self) -> None:
        self._size, self._most, self._quickest = 1, sys.maxsize, math.inf

    def feed(self, solve: Callable[[_Points], None], points: _Points) -> None:
        """Solve the points in pieces."""
        items = list(points.items())
        try:
            for piece in self._pieces(len(items)):
                solve(dict(items[piece]))
        except _Malformed:
            # A model may squeeze a single row, and still be right for a whole batch.
            self._size = self._most = sys.maxsize
            solve(points)

    def _pieces(self, count: int) -> Iterator[slice]:
        start = 0
        while start < count:
            size, began = min(self._size, count - start), time.perf_counter()
            yield slice(start, start + size)
            start, seconds = start + size, time.perf_counter() - began
            self._quickest = min(self._quickest, seconds)
            worthwhile = min(_SAVING * size * self._quickest, _BEARABLE)
            if size > 1 and seconds > max(_BRIEF, _NO_SLOWER * self._quickest, worthwhile):
                self._size = self._most = size // 2
            elif size == self._size and 2 * size <= self._most:
                self._size = 2 * size


def _in_threads(solve: Callable[[_Points], None], points: _Points, threads: int) -> None:
    """Solve the points one each. After a failure, those under way end and no others begin."""
    singles = [{key: theta} for key, theta in points.items()]
    if threads == 1 or len(singles) < 2:
        for single in singles:
            solve(single)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        list(pool.map(solve, singles))
    finally:
        pool.shutdown(cancel_futures=True)


def _as_rows(returned: Any, count: int, vectorized: bool) -> Array:
    """Return a copy, of shape (count, d_y), that keeps a precision below double."""
    try:
        values = as_numbers(returned)
    except NotNumbers:
        raise _Malformed(returned) from None
    values = values if vectorized else values.squeeze()[None]
    if values.ndim not in (1, 2) or len(values) != count or not values.size:
        raise _Malformed(returned)
    is_short = values.dtype.kind == "f" and values.itemsize < 8
    return values.reshape(count, -1).astype(values.dtype if is_short else float)


def _raise_first(outcomes: Iterable[Outcome]) -> None:
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
