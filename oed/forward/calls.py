"""Calls of the user's functions, with errors that name the culprit."""

from __future__ import annotations

from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, ModelError, ResolutionLimit, SolverUnavailable
from oed.forward.outputs import NotNumbers, as_numbers, describe
from oed.problem.definition import Problem

#: Errors that say nothing about the theta that met them.
NOT_FAILURES = (InputError, MemoryError, SolverUnavailable)

_ONE_AT_A_TIME = "if it takes one theta at a time, declare vectorized=False"


class ModelCall:
    """The user's model at one design and resolution.

    Attributes
    ----------
    short_float : dtype or None
        The type of its results, if that has less than double precision.
    """

    def __init__(self, problem: Problem, design: Any, h: float | None) -> None:
        self._model = problem.model
        self.vectorized = problem.vectorized
        self._arguments = (design,) if h is None else (design, h)
        self.short_float: Any = None

    def __call__(self, theta: Array) -> Array:
        """Return finite outputs, shape (n, d_y), for parameters of shape (n, d_theta)."""
        outputs = self._call_batch(theta) if self.vectorized else self._call_each(theta)
        if not np.isfinite(outputs).all():
            row, column = np.argwhere(~np.isfinite(outputs))[0]
            value = outputs[row, column]
            what = "nan, or a masked or missing value," if np.isnan(value) else value
            raise ModelError(
                f"the model returned {what} in output {column} for {self.locate(theta[row])}; "
                "mend the model, or narrow the prior to where it holds"
            )
        return outputs

    def attempt(self, theta: Array, count: int) -> Array:
        """Return `count` outputs for each theta, which are not finite where the model fails.

        A `count` of -1 takes as many as a single theta gives.
        """
        if self.vectorized or len(theta) == 1:
            try:
                given = (theta if self.vectorized else theta[0]).copy()
                outputs = self._as_floats(self._model(given, *self._arguments))
                return outputs.reshape(len(theta), count if outputs.size else 1)
            except (ResolutionLimit, MemoryError, SolverUnavailable):
                raise
            except (Exception, SystemExit):
                if len(theta) == 1:
                    return np.full((1, abs(count)), np.nan)
        return np.concatenate([self.attempt(half, count) for half in np.array_split(theta, 2)])

    def locate(self, theta: Array) -> str:
        """Describe one evaluation, exactly enough to repeat it."""
        design, *h = self._arguments
        place = f"theta = {theta.tolist()} and design = {describe.repr(design)}"
        return f"{place} at h = {h[0]:g}" if h else place

    def _call_batch(self, theta: Array) -> Array:
        try:
            returned = self._model(theta.copy(), *self._arguments)
        except NOT_FAILURES:
            raise
        except (Exception, SystemExit) as error:
            raise self._blame(theta, error) from error
        outputs = self._as_floats(returned)
        if outputs.ndim not in (1, 2) or len(outputs) != len(theta) or outputs.size == 0:
            raise ModelError(
                f"for theta of shape {theta.shape} the model must return shape "
                f"({len(theta)}, d_y), one row per theta, but it returned {outputs.shape}; "
                + _ONE_AT_A_TIME
            )
        return outputs.reshape(len(theta), -1)

    def _call_each(self, theta: Array) -> Array:
        rows: list[Array] = []
        for point in theta:
            try:
                returned = self._model(point.copy(), *self._arguments)
            except NOT_FAILURES:
                raise
            except (Exception, SystemExit) as error:
                raise ModelError(self._raised(point, error)) from error
            row = np.atleast_1d(self._as_floats(returned).squeeze())
            if row.ndim > 1 or row.size == 0 or (rows and row.shape != rows[0].shape):
                raise ModelError(
                    f"with vectorized=False the model must return shape "
                    f"{rows[0].shape if rows else '(d_y,)'}, but it returned {row.shape} for "
                    f"{self.locate(point)}; return one flat array of a fixed length"
                )
            rows.append(row)
        return np.array(rows)

    def _as_floats(self, returned: Any) -> Array:
        try:
            outputs = as_numbers(returned)
        except NotNumbers as what:
            raise ModelError(
                f"the model must return an array of real numbers, but it returned {what}; "
                "make it return a NumPy array of floats"
            ) from None
        if outputs.dtype.kind == "f" and outputs.itemsize < 8:
            self.short_float = outputs.dtype
        return outputs.astype(float)  # A copy: models may reuse their output buffer.

    def _blame(self, theta: Array, error: BaseException) -> ModelError:
        """Find, by halving the batch, a theta for which the model raises."""
        batch = theta
        while len(theta) > 1:
            half = theta[: len(theta) // 2]
            theta = half if self._failure(half) else theta[len(half) :]
        culprit = self._failure(theta)
        if culprit is None or (np.all(theta == batch[0]) and not self._failure(theta[0])):
            return ModelError(
                f"for theta of shape {batch.shape}, starting with {self.locate(batch[0])}, the "
                f"model must return shape ({len(batch)}, d_y), but it raised "
                f"{type(error).__name__}: {error}; {_ONE_AT_A_TIME}"
            )
        return ModelError(self._raised(theta[0], culprit))

    def _failure(self, theta: Array) -> BaseException | None:
        try:
            self._model(theta.copy(), *self._arguments)
        except (Exception, SystemExit) as error:
            return error
        return None

    def _raised(self, theta: Array, error: BaseException) -> str:
        return f"the model raised {type(error).__name__}: {error} for {self.locate(theta)}"
