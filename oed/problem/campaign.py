"""Several runs of one experiment as a single problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, InputTypeError
from oed.problem.definition import Discretized, Problem, altered, noise_at, require_problem
from oed.problem.noise.interface import NoiseModel
from oed.problem.noise.runs import concatenate, of_run
from oed.problem.runs import Columns
from oed.settings import whole

RUNS = "runs"

#: The outputs that are kept for one design, at most.
_REMEMBERED = 2**23


def campaign(problem: Problem, runs: int) -> Problem:
    """Return the problem of up to so many `runs` of `problem`, with independent noise.

    Its design is a sequence with the design of each run; or a dict whose ``"runs"`` lists the keys
    in which each run differs from that dict. Its outputs are theirs, run after run. The runs share
    the parameters, but for those that are `PerRun`: its theta is the first run's, followed by each
    further run's own. An evaluation of it is one of all its runs.

    Examples
    --------
    >>> import math, oed
    >>> from scipy import stats
    >>> prior = [stats.norm(), oed.PerRun(stats.norm())]  # A slope, and each run's offset.
    >>> one = oed.Problem(lambda t, d: d * t[:, 0] + t[:, 1], prior, oed.GaussianNoise(sd=1.0))
    >>> result = oed.eig(oed.campaign(one, 2), [1.0, 3.0], interest=[0])
    >>> abs(result.value - math.log(1 + (1 + 9) / 2) / 2) <= result.error
    True
    """
    require_problem(problem)
    if isinstance(problem.noise, RunsNoise):
        raise InputError("this is a campaign already; give the problem of one run", "problem")
    parameters = problem.parameters.for_runs(whole("runs", runs, 1))
    model, noise = of_runs(problem.model, parameters.columns), RunsNoise(problem, runs)
    return dataclasses.replace(problem, model=model, prior=parameters, noise=cast(Any, noise))


def list_runs(design: Any) -> list[Any]:
    """Return the design of each run of a campaign. A dict without ``"runs"`` is one run."""
    if isinstance(design, Mapping):
        common = {key: value for key, value in design.items() if key != RUNS}
        if all(isinstance(run, Mapping) for run in design.get(RUNS, ())):
            return [common | dict(run) for run in design.get(RUNS, ())] or [common]
    elif (
        isinstance(design, list | tuple | np.ndarray)
        and getattr(design, "ndim", 1) > 0
        and len(design)
    ):
        return list(design)
    raise InputTypeError(
        f"a campaign's design must be a list with the design of each run, got {design!r}", "design"
    )


def of_runs(model: Any, columns: Columns, only: int | None = None) -> Any:
    """Return a model, `Discretized` or not, for the theta of several runs.

    It takes their designs and joins their outputs; or is the model of one run `only`.
    """
    if not isinstance(model, Discretized):
        return Runs(model, columns, only)
    floor, faster = model.floor, model.faster and of_runs(model.faster, columns, only)

    def floors(design: Any) -> tuple[float, str]:
        each = [floor(run) for run in list_runs(design)] if floor else []
        return sum(nats for nats, _ in each), max(each)[1]

    function, own = Runs(model.function, columns, only), floors if floor and only is None else floor
    return dataclasses.replace(model, function=function, faster=faster, floor=own)


def as_run(problem: Problem, design: Any, columns: Columns, run: int) -> Problem:
    """Return the model and the noise at `design` as one `run` among several."""
    noise = of_run(noise_at(problem, design), columns.of(run))
    return altered(problem, model=of_runs(problem.model, columns, run), noise=noise)


class Runs:
    """Calls `function` once for each run, with that run's parameters and design."""

    def __init__(self, function: Callable[..., Any], columns: Columns, only: int | None) -> None:
        self.function, self._columns, self._only = function, columns, only

    def __call__(self, theta: Array, design: Any, *h: float) -> Array:
        runs = enumerate(self._designs(design), start=self._only or 0)
        return np.concatenate([self._solve_run(theta, *run, h) for run in runs], axis=-1)

    def memoized(self, function: Callable[..., Any]) -> Runs:
        """Return the same runs of an expensive `function`, to be used for one estimate."""
        return _MemoizedRuns(function, self._columns, self._only)

    def _designs(self, design: Any) -> list[Any]:
        return list_runs(design) if self._only is None else [design]

    def _solve_run(self, theta: Array, run: int, design: Any, h: Sequence[float]) -> Array:
        return self._solve(theta[..., self._columns.of(run)], design, h)

    def _solve(self, theta: Array, design: Any, h: Sequence[float]) -> Array:
        """Return a copy, since a model may reuse its buffer."""
        outputs = np.ma.filled(np.ma.array(self.function(theta, design, *h), copy=True), np.nan)
        if theta.ndim == 1 or len(theta) == 1:
            return outputs.reshape(*theta.shape[:-1], -1)
        if outputs.ndim not in (1, 2) or len(outputs) != len(theta):
            raise ValueError(f"it returned {outputs.shape} for a run, and not one row per theta")
        return outputs.reshape(len(theta), -1)


class _MemoizedRuns(Runs):
    """Remembers each run's outputs at the latest design.

    A surrogate's nodes mostly move the parameters of one run alone, and the other runs need no new
    solve. The runs' solves then add up, and do not multiply.
    """

    def __init__(self, function: Callable[..., Any], columns: Columns, only: int | None) -> None:
        super().__init__(function, columns, only)
        self._design: Any = None
        self._runs: list[Any] = []
        # By run, h and the run's parameters: the whole theta that was solved, and the outputs.
        self._known: dict[tuple[Any, ...], tuple[bytes, Array]] = {}

    def _designs(self, design: Any) -> list[Any]:
        """Return the same objects while `design` is the same, since a store goes by identity."""
        if not self._runs or design is not self._design:
            self._design, self._runs, self._known = design, super()._designs(design), {}
        return self._runs

    def _solve_run(self, theta: Array, run: int, design: Any, h: Sequence[float]) -> Array:
        """Solve what is not known, and a whole theta that comes again: that tests the model."""
        if not self._columns.own:
            return super()._solve_run(theta, run, design, h)
        rows, columns, known = np.atleast_2d(theta), self._columns.of(run), self._known
        keys = [(run, *h, row.tobytes()) for row in rows[:, columns]]
        new = {
            key: row
            for key, row in zip(keys, rows, strict=True)
            if key not in known or known[key][0] == row.tobytes()
        }
        if new:
            points = np.array(list(new.values()))[:, columns]
            solved = self._solve(points if theta.ndim > 1 else points[0], design, h)
            for (key, row), own in zip(new.items(), np.atleast_2d(solved), strict=True):
                known[key] = row.tobytes(), own
        outputs = np.array([known[key][1] for key in keys])
        if len(known) * outputs.shape[1] > _REMEMBERED:
            known.clear()
        return outputs if theta.ndim > 1 else outputs[0]


@dataclasses.dataclass(frozen=True)
class RunsNoise:
    """The noise of a campaign of up to so many `runs` of the `single` problem."""

    single: Problem
    runs: int

    def __call__(self, design: Any) -> list[NoiseModel]:
        """Return that of each run."""
        designs, columns = list_runs(design), self.single.parameters.columns
        if len(designs) > self.runs and columns.own:
            raise InputError(
                f"the design has {len(designs)} runs, but the campaign at most {self.runs}; give "
                "it more",
                "design",
            )
        return [of_run(noise_at(self.single, x), columns.of(k)) for k, x in enumerate(designs)]

    def joined(self, design: Any, count: Callable[[Any], int]) -> NoiseModel:
        """Return that of all their outputs. `count` tells how many a campaign's design has."""
        return concatenate(self(design), lambda run: count([list_runs(design)[run]]))
