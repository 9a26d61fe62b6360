"""Calls of the user's functions, with errors that name the culprit."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, ModelError
from oed.problem.definition import Problem

_ONE_AT_A_TIME = "if it takes one theta at a time, declare vectorized=False"

_describe = reprlib.Repr()
_describe.maxdict = _describe.maxlist = _describe.maxtuple = 12
_describe.maxstring = _describe.maxother = 200


class ModelCall:
    """The user's model at one design and resolution."""

    def __init__(self, problem: Problem, design: Any, h: float | None) -> None:
        self._model = problem.model
        self._vectorized = problem.vectorized
        self._arguments = (design,) if h is None else (design, h)

    def __call__(self, theta: Array) -> Array:
        """Return finite outputs, shape (n, d_y), for parameters of shape (n, d_theta)."""
        outputs = self._call_batch(theta) if self._vectorized else self._call_each(theta)
        if not np.isfinite(outputs).all():
            row, column = np.argwhere(~np.isfinite(outputs))[0]
            raise ModelError(
                f"the model returned {outputs[row, column]} in output {column} for "
                f"{self.locate(theta[row])}; mend the model, or narrow the prior to where it holds"
            )
        return outputs

    def locate(self, theta: Array) -> str:
        """Describe one evaluation, exactly enough to repeat it."""
        design, *h = self._arguments
        place = f"theta = {theta.tolist()} and design = {_describe.repr(design)}"
        return f"{place} at h = {h[0]:g}" if h else place

    def deviations(self, sd: Callable[[Array], Any], outputs: Array, theta: Array) -> Array:
        """Return the user's signal-dependent noise deviations, in the shape of `outputs`."""
        try:
            values = np.asarray(sd(outputs.copy()), float)
            deviations = np.broadcast_to(values, outputs.shape)
        except Exception as error:
            raise ModelError(
                f"the noise's sd function must map outputs of shape {outputs.shape} to "
                f"deviations of that shape, but: {type(error).__name__}: {error}"
            ) from error
        valid = np.isfinite(deviations) & (deviations > 0)
        if not valid.all():
            row, column = np.argwhere(~valid)[0]
            raise ModelError(
                f"the noise's sd function returned {deviations[row, column]} for output {column} "
                f"= {outputs[row, column]:g} at {self.locate(theta[row])}; deviations must be "
                "positive, so give it a floor"
            )
        return deviations

    def _call_batch(self, theta: Array) -> Array:
        try:
            returned = self._model(theta.copy(), *self._arguments)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise self._blame(theta, error) from error
        outputs = self._as_numbers(returned)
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
            except (InputError, MemoryError):
                raise
            except Exception as error:
                raise ModelError(self._raised(point, error)) from error
            row = np.atleast_1d(self._as_numbers(returned).squeeze())
            if row.ndim > 1 or row.size == 0 or (rows and row.shape != rows[0].shape):
                raise ModelError(
                    f"with vectorized=False the model must return shape "
                    f"{rows[0].shape if rows else '(d_y,)'}, but it returned {row.shape} for "
                    f"{self.locate(point)}; return one flat array of a fixed length"
                )
            rows.append(row)
        return np.array(rows)

    def _as_numbers(self, returned: Any) -> Array:
        try:
            outputs = np.asarray(returned)
        except ValueError:
            outputs = np.array(None)
        if outputs.dtype.kind not in "biuf":
            remedy = f"; {_ONE_AT_A_TIME}" if self._vectorized else ""
            raise ModelError(
                f"the model must return an array of real numbers, but it returned "
                f"{_describe.repr(returned)}{remedy}"
            )
        return outputs.astype(float)  # A copy: models may reuse their output buffer.

    def _blame(self, theta: Array, error: Exception) -> ModelError:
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

    def _failure(self, theta: Array) -> Exception | None:
        try:
            self._model(theta.copy(), *self._arguments)
        except Exception as error:
            return error
        return None

    def _raised(self, theta: Array, error: Exception) -> str:
        return f"the model raised {type(error).__name__}: {error} for {self.locate(theta)}"
