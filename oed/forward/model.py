"""The true map from standard coordinates to the signal."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import Array, joined
from oed.errors import InputError, ModelError
from oed.forward.calls import ModelCall
from oed.forward.evaluation import Evaluator
from oed.forward.exclusion import MARK, MarkingEvaluator
from oed.forward.projection import Projection, capacity_for
from oed.problem.campaign import RunsNoise
from oed.problem.definition import Problem, family_of, is_expensive, levels_of, noise_at
from oed.problem.noise.interface import Encoding
from oed.problem.prior import Prior
from oed.run import Cost, Run
from oed.sampling.points import seeded_sobol

#: Signals and their rounding that are already known, by resolution and point.
Memo = dict[float | None, dict[bytes, tuple["Solved", int]]]

#: One call of the model gets at most this many points, and returns at most this many numbers.
_BATCH, _BATCH_ENTRIES = 4096, 2**22

#: The first call is small, since nothing yet tells how long the record is.
_FIRST_BATCH = 8

#: Numbers that the ranks may have to exchange before the basis of a long record grows.
_ROUND_ENTRIES = 2**24

#: The basis of a long record leaves out this many noise deviations, per nat of tolerance.
_REACH = 0.03

#: Points at which a noise is looked at first. Few records have this length, so a parameter with
#: one value for each theta is not mistaken for one with a value for each output.
_TYPICAL = 19

_BATCHES_PER_RANK = 16
_EXPENSIVE_WORK = 100_000

#: From this length on, a record costs about what an expensive evaluation does.
_LONG = 2**14

#: Signals that cannot be projected are kept whole for every point, so their width has a limit.
_MAX_WIDTH = 2**17


@dataclass(frozen=True)
class Experiment:
    """A problem at one design, within one run, and what all its levels share.

    Attributes
    ----------
    subspaces
        A cache of the subspaces of theta that it informs, alone or with other experiments.
    """

    problem: Problem
    design: Any
    prior: Prior
    run: Run
    noise_cut: float = math.inf
    memo: Memo = field(default_factory=dict)
    subspaces: dict[tuple[int, ...], Any] = field(default_factory=dict)

    @property
    def first_h(self) -> float | None:
        """The fixed resolution, or else the coarsest; None for a model that has none."""
        return levels_of(self.problem, self.run.settings.h)[0]

    @property
    def gamma(self) -> float | None:
        """The model's declared cost rate."""
        return family.gamma if (family := family_of(self.problem)) else None


class Solved(NamedTuple):
    """Signals, and the squared length of their rounding steps in noise deviations."""

    signals: Array
    rounding: Array


class ForwardModel:
    """The real model at one resolution. Every evaluation is checked and counted.

    Creating one is collective.

    Parameters
    ----------
    coarser : ForwardModel, optional
        The same experiment at another resolution, whose signals must be comparable with these.
    whole : bool
        Keep every output, even of a long record.

    Attributes
    ----------
    width : int
        Components of the signal; 0 until the first `solve`.
    failed_share : float
        The most of the prior on which a sample has shown the model to fail.
    price : float
        What an expensive solve costs here, as a share of one on the finest level so far.
    """

    def __init__(
        self,
        experiment: Experiment,
        h: float | None,
        coarser: ForwardModel | None = None,
        whole: bool = False,
    ) -> None:
        self.experiment, self.h = experiment, h
        self.prior, self.run = experiment.prior, experiment.run
        problem, design = experiment.problem, experiment.design
        self._call = call = ModelCall(problem, design, h)
        like = coarser._evaluator if coarser else None
        encoding = like.encoding if like else self._encoding()
        self._evaluator: Evaluator = (
            MarkingEvaluator(call, encoding, self.prior, self.run, like)
            if self.run.settings.failures == "exclude"
            else Evaluator(call, encoding, self.prior)
        )
        self.likelihood, self.whole = encoding.likelihood, whole
        self.width: int = coarser.width if coarser else 0
        self.projection: Projection | None = coarser.projection if coarser else None
        self.failed_share, self.price = 0.0, 1.0
        self._is_expensive = is_expensive(problem)
        self._counted: set[bytes] = set()
        if like:
            self._evaluator.outputs, self._evaluator.components = like.outputs, like.components

    @property
    def outputs(self) -> int:
        """The length of the record; 0 until the first `solve`."""
        return self._evaluator.outputs

    @property
    def expensive(self) -> bool:
        """Whether evaluations must be saved before anything else."""
        is_long = max(self.outputs, self.width) >= _LONG
        return self._is_expensive or (is_long and self.experiment.problem.expensive is None)

    @property
    def work(self) -> int:
        """The work that one evaluation counts for."""
        handling = 40 + 25 * min(self.outputs, self.width) + 5 * abs(self.outputs - self.width)
        return max(handling, int(self.price * _EXPENSIVE_WORK) * self._is_expensive)

    @property
    def first_batch(self) -> int:
        """The points of the first call. A square theta would hide results that are transposed."""
        return _FIRST_BATCH + (self.prior.n_parameters == _FIRST_BATCH)

    def affords(self, count: int) -> bool:
        """Whether `count` more evaluations keep to the limits. Collective."""
        return not self.run.limit_passed_by(Cost(self.work * count, count))

    def __call__(self, x: Array) -> Array:
        """Return the signals, shape (n, width), at the points `x`. Local to this rank."""
        self.run.charge(0, len(x))
        parts = []
        for start in range(0, len(x), self._batch):
            batch = x[start : start + self._batch]
            signals = self._evaluator(batch)[1]
            parts.append(self.projection.split(signals) if self.projection else signals)
        self.run.charge(self.work * len(x))
        return joined(parts)

    def solve(self, x: Array, forgiving: bool = False, learning: bool = True) -> Solved:
        """Return the signals at `x`, spread over the ranks. Collective.

        Parameters
        ----------
        forgiving : bool
            Return a row of NaN where the model fails, and no rounding. Not for the first call.
        learning : bool
            Let the basis of a long record grow.
        """
        # Points that another run solved count too, so that a resumed run makes the same decisions.
        new = {*_keys(x)} - self._counted if self._remembers else set()
        self.run.count(count := len(new) if self._remembers else len(x))
        self._counted |= new
        solved = (self._recall if self._remembers else self._solve)(x, forgiving, learning)
        if self.run.team.rank == 0:  # Only now is the length of the record known.
            self.run.charge(self.work * count)
        return solved

    def refuse(self, x: Array) -> ModelError:
        """Return the error for the point `x`, at which the model has failed. Collective."""
        self.run.team.on_root(lambda: self._evaluator.strictly(x[None]))
        return ModelError(
            f"the model failed once, and then did not, for {self.locate(x)}; it must be "
            "deterministic"
        )

    @property
    def notes(self) -> list[str]:
        """What was done about failed solves, in words."""
        notes = []
        if share := self._evaluator.retried:
            notes.append(
                f"about {share:.0%} of the solves fail at isolated points; each was repeated just "
                "beside, so those points are not excluded"
            )
        if share := self.failed_share:
            notes.append(f"the model fails in the prior's far tails, on {share:.1g} of it")
        return notes

    def is_failure(self, signals: Array) -> Array:
        """Mark the signals that stand for a failed solve, where those are excluded."""
        assert isinstance(self._evaluator, MarkingEvaluator)
        marked = self._evaluator.encoding
        if self.projection is None:
            return signals[:, marked.column] > MARK / 2
        failure = self.projection.split(marked.failure[None].copy())
        return np.linalg.norm(signals - failure, axis=1) < MARK / 2

    def locate(self, x: Array) -> str:
        """Describe the evaluation at the point `x`."""
        return self._call.locate(self.prior.theta(x))

    def _encoding(self) -> Encoding:
        """Return that of the experiment's noise. Collective."""
        problem, design = self.experiment.problem, self.experiment.design
        if isinstance(problem.noise, RunsNoise):
            noise = problem.noise.joined(design, self._count_outputs)
        else:
            noise = noise_at(problem, design)
        return noise.encoding(int(problem.repeats), self.experiment.noise_cut, self._typical)

    def _count_outputs(self, design: Any) -> int:
        """Solve once at `design`: only that tells where a campaign's runs end. Collective."""
        call = ModelCall(self.experiment.problem, design, self.h)
        centre = self.prior.theta(np.zeros((1, self.prior.dimension)))
        return self.run.solve("solving", call, [centre])[0].size

    def _typical(self) -> tuple[Array, Array]:
        """Return outputs and their theta, from all over the prior but for its tails. Collective."""
        self.run.settings.refuse_exclusion(
            "Noise, Censored, CustomNoise or uncertain slow noise, only with GaussianNoise"
        )
        u = seeded_sobol(_TYPICAL, self.prior.dimension, 0, "typical")
        theta = self.prior.theta(self.prior.sample(u.clip(0.01, 0.99)))
        return self.run.solve("solving", self._call, [theta])[0], theta

    @property
    def _remembers(self) -> bool:
        """Whether signals go into the memo: they are costly, short, and in no basis of ours."""
        is_short = not (self.projection or self.whole) and self.width < _LONG
        return is_short and self._is_expensive

    @property
    def _batch(self) -> int:
        return min(max(_BATCH_ENTRIES // max(self.outputs, 1), 2), _BATCH)

    def _recall(self, x: Array, forgiving: bool, learning: bool) -> Solved:
        """Solve what the memo lacks, and add it."""
        # Each fit of a posterior has its own coordinates, so only theta names a point.
        memo, keys = self.experiment.memo.setdefault(self.h, {}), _keys(self.prior.theta(x))
        # Only an evaluation tells the length of the record.
        rows = [row for row, key in enumerate(keys) if key not in memo or not (row or self.outputs)]
        new = self._solve(x[rows], forgiving, learning)
        solved = Solved(np.empty((len(x), self.width)), np.empty(len(x)))
        for row in sorted({*range(len(x))} - {*rows}):
            kept, place = memo[keys[row]]
            solved.signals[row], solved.rounding[row] = kept.signals[place], kept.rounding[place]
        solved.signals[rows], solved.rounding[rows] = new
        if self._remembers:
            works = np.flatnonzero(np.isfinite(new.signals[:, 0])).tolist()
            memo.update({keys[rows[place]]: (new, place) for place in works})
        return solved

    def _solve(self, x: Array, forgiving: bool, learning: bool) -> Solved:
        parts, done = [], 0
        while done < len(x):
            parts.append(self._solve_round(x[done : done + self._round(done)], forgiving, learning))
            done += len(parts[-1].signals)
        if not parts:
            return Solved(np.empty((0, self.width)), np.empty(0))
        return Solved(*map(joined, zip(*parts, strict=True)))

    def _round(self, done: int) -> int:
        """Return how many points to solve before the ranks meet again."""
        if not self.outputs:
            return self.first_batch
        most = max(_ROUND_ENTRIES // self.outputs, _FIRST_BATCH)
        # While the basis is young most points add to it, at a cost that grows with their square.
        return min(most, 2 * (done + _FIRST_BATCH)) if self.projection else most

    def _solve_round(self, x: Array, forgiving: bool, learning: bool) -> Solved:
        evaluator, projection = self._evaluator, self.projection

        def solve_batch(batch: Array) -> tuple[int, Array, Array, Array]:
            if forgiving:
                (outputs, signals), rounding = evaluator.leniently(batch), np.zeros(len(batch))
            else:
                outputs, signals = evaluator(batch)
                rounding = evaluator.rounding(batch, outputs, signals)
            columns = projection.split(signals) if projection else signals
            outside = projection.is_outside(columns) if projection and learning else slice(0)
            return outputs.shape[1], columns, rounding, signals[outside].copy()

        stage = "solving" if self.h is None else f"solving at h = {self.h:.4g}"
        start = time.perf_counter()
        results = self.run.map(stage, solve_batch, self._divide(x))
        self.run.solving += time.perf_counter() - start
        lengths, *parts = zip(*results, strict=True)
        self._evaluator.outputs = self.outputs or lengths[0]
        for length, columns in zip(lengths, parts[0], strict=True):
            self._evaluator.check_length(len(columns), length)
        columns, rounding, remainders = map(joined, parts)
        del results, parts
        if not self.width:
            columns, remainders = self._lay_out(columns)
        if self.projection and len(remainders):
            outside = self.projection.is_outside(columns)
            updated = columns[outside]
            self.projection.absorb(remainders, updated)
            columns[outside] = updated
        return Solved(columns, rounding)

    def _divide(self, x: Array) -> list[Array]:
        """Many small batches balance uneven costs, but a single one has the least overhead."""
        ranks, count = self.run.team.size, math.ceil(len(x) / self._batch)
        if not self.experiment.problem.vectorized:
            count = max(count, _BATCHES_PER_RANK * ranks)
        elif self.expensive and ranks > 1:
            # A vectorized model gains from large batches, and only the last need be small.
            ends = [0]
            while (left := len(x) - ends[-1]) > 0:
                ends.append(ends[-1] + min(math.ceil(left / (2 * ranks)), self._batch))
            return np.split(x, ends[1:-1])
        return np.array_split(x, min(count, len(x))) if count > 1 else [x]

    def _lay_out(self, signals: Array) -> tuple[Array, Array]:
        """Decide the width from the first signals; return their columns, and what those lack."""
        may_project = self.likelihood.is_whitened and not self.whole
        self._evaluator.components = signals.shape[1]
        has_levels = self.h is not None and self.run.settings.h is None
        if capacity := may_project and capacity_for(self.outputs, self.prior.dimension, has_levels):
            # Below the signals' own rounding, a direction is only an accident of arithmetic.
            reach = max(_REACH * self.run.aim, 1e-13 * float(np.linalg.norm(signals[0])))
            self.projection = Projection(signals[0], capacity, reach)
            self.width, columns = self.projection.width, self.projection.split(signals)
            return columns, signals[self.projection.is_outside(columns)]
        self.width = signals.shape[1]
        if self.width > _MAX_WIDTH:
            raise InputError(
                f"a record of {self.outputs:,} outputs needs Gaussian noise that does not depend "
                f"on them; with this noise the limit is {_MAX_WIDTH * self.outputs // self.width:,}"
                ", so average neighbouring readings, or fix each one's sd at a typical value",
                "noise",
            )
        return signals, signals[:0]


def _keys(x: Array) -> list[bytes]:
    """Return the bytes of each point."""
    return list(np.ascontiguousarray(x).view(f"V{x.shape[1] * x.itemsize}").ravel().tolist())
