"""The true map from standard coordinates to the signal."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputTypeError, ModelError
from oed.problem.definition import Problem, is_expensive
from oed.problem.likelihood import ConstantNoise, Likelihood, SignalNoise
from oed.problem.noise import GaussianNoise, whiten
from oed.problem.prior import Prior
from oed.response.calls import ModelCall
from oed.run import Run

#: Signals that are already known, by resolution and point.
Memo = dict[tuple[float | None, bytes], Array]

_MAX_SIGNAL = 1e60
_BATCH = 4096
_BATCHES_PER_RANK = 16
_EXPENSIVE_WORK = 100_000


@dataclass(frozen=True)
class Experiment:
    """A problem at one design, within one run."""

    problem: Problem
    design: Any
    prior: Prior
    run: Run
    noise_cut: float = math.inf
    memo: Memo = field(default_factory=dict)


class Forward:
    """The real model at one resolution. Every evaluation is checked and counted."""

    def __init__(self, experiment: Experiment, h: float | None) -> None:
        problem = experiment.problem
        noise = problem.noise
        if not isinstance(noise, GaussianNoise):
            noise = noise(experiment.design)
            if not isinstance(noise, GaussianNoise):
                raise InputTypeError(
                    f"noise(design) must return an oed.GaussianNoise, got {noise!r}; a function "
                    "of the outputs goes in GaussianNoise(sd=...)",
                    "noise",
                )
        self.experiment = experiment
        self.h = h
        self.expensive = is_expensive(problem)
        self.likelihood: Likelihood = (
            SignalNoise(int(problem.repeats), experiment.noise_cut)
            if callable(noise.sd)
            else ConstantNoise(experiment.noise_cut)
        )
        self.width = 0
        self._noise = noise
        self._call = ModelCall(problem, experiment.design, h)

    @property
    def work(self) -> int:
        """The work that one evaluation counts for."""
        return _EXPENSIVE_WORK if self.expensive else 40 + 25 * self.width

    def __call__(self, x: Array) -> Array:
        """Return the signals, shape (n, width), at the points `x`. Local to this rank."""
        parts = [self._evaluate(x[start : start + _BATCH]) for start in range(0, len(x), _BATCH)]
        self.experiment.run.charge(self.work * len(x), len(x))
        return np.concatenate(parts)

    def solve(self, x: Array) -> Array:
        """Return the signals at `x`, spread over the ranks and remembered. Collective."""
        run, memo = self.experiment.run, self.experiment.memo
        keys = [(self.h, point.tobytes()) for point in x]
        missing = [row for row, key in enumerate(keys) if key not in memo]
        if missing:
            # Many small batches balance uneven costs, but a single one has the least overhead.
            shared = self.expensive and run.team.size > 1
            divided = shared or not self.experiment.problem.vectorized
            count = min(len(missing), _BATCHES_PER_RANK * run.team.size) if divided else 1
            batches = np.array_split(x[missing], count)
            stage = "solving" if self.h is None else f"solving at h = {self.h:.4g}"
            signals = run.map(stage, self._evaluate, batches)
            for batch in signals:
                self._check_width(batch)
            memo.update(zip([keys[row] for row in missing], np.concatenate(signals), strict=True))
        solved = np.array([memo[key] for key in keys])
        self._check_width(solved)
        # Remembered points count too, so that a resumed run makes the same decisions.
        if run.team.rank == 0:
            run.charge(self.work * len(x), len(x))
        return solved

    def _evaluate(self, x: Array) -> Array:
        theta = self.experiment.prior.theta(x)
        outputs = self._call(theta)
        if callable(self._noise.sd):
            log_sd = np.log(self._call.deviations(self._noise.sd, outputs, theta))
            signals = np.concatenate([outputs, log_sd], axis=1)
        else:
            signals = whiten(self._noise, outputs) * math.sqrt(self.experiment.problem.repeats)
        self._check_width(signals)
        if abs(signals).max() > _MAX_SIGNAL:
            row = np.argmax(abs(signals).max(axis=1))
            raise ModelError(
                f"an output exceeds {_MAX_SIGNAL:g} noise deviations for "
                f"{self._call.locate(theta[row])}; check the units of the noise, "
                "and the prior's tails"
            )
        return signals

    def _check_width(self, signals: Array) -> None:
        self.width = self.width or signals.shape[1]
        if signals.shape[1] != self.width:
            per_output = 2 if callable(self._noise.sd) else 1
            raise ModelError(
                f"the model returned shape ({len(signals)}, {signals.shape[1] // per_output}) "
                f"where ({len(signals)}, {self.width // per_output}) was expected: the number of "
                "outputs must not depend on theta; if it takes one theta at a time, declare "
                "vectorized=False"
            )
