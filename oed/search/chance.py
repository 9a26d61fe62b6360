"""The quantile over the prior that a constraint with a probability limits."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.errors import ModelError, ResolutionLimit
from oed.forward.calls import ModelCall
from oed.information.setup import choose_family
from oed.problem.definition import Discretized, Problem, is_expensive
from oed.problem.prior import MAX_SCORE
from oed.run import Run
from oed.sampling.points import child_keys, root_key, sobol
from oed.search.constraints import Check, Constraint
from oed.solves.dispatch import dispatched

_REPLICATES = 16

#: Sampling starts with this many points expected beyond the quantile.
_IN_THE_TAIL = 6

#: For a cheap and an expensive function: the share of the limit to which a quantile near it is
#: sampled, the most points for that, and the points of a search's estimate.
_PRECISION, _MOST, _FOR_SEARCH = (4e-3, 8e-3), (2**17, 2**13), (512, 16)

#: Finer resolutions are tried at this many points, which lie nearest to the quantile.
_REFINED = 4

#: A search keeps this many bounds from the limit, so that other seeds confirm its winner.
_CAUTION = 1.3

#: A quantile needs no closer look if it is so many bounds from the limit: for a verdict, and for a
#: search that may yet move towards the limit.
_CLEAR, _FAR = 3.0, 20.0

_BATCH = 64


class _Sample(NamedTuple):
    """Parameters and their weights, with the replicates on the second axis."""

    theta: Array
    weights: Array


class Chance:
    """One constraint with a probability, on the points of one run. Creating one is collective.

    Inside, a lower limit is an upper one on the negated function.
    """

    def __init__(self, constraint: Constraint, problem: Problem, run: Run) -> None:
        assert constraint.probability is not None
        self.constraint, self._share, self._run = constraint, constraint.probability, run
        own = copy.copy(problem)  # A new problem would tabulate its prior again.
        vars(own).update(
            model=constraint.function,
            vectorized=constraint.vectorized,
            expensive=constraint.expensive,
        )
        self._expensive, own = is_expensive(own), choose_family(own, faster=True)
        self._problem = dispatched(own, run.settings) if self._expensive else own
        self._levels: list[Any] = own.model.levels if isinstance(own.model, Discretized) else [None]
        self._prior = problem.parameters.prepare(run, MAX_SCORE)
        self._few = self._draw(0, _FOR_SEARCH[self._expensive], replicates=1)
        self._deviations = self._shift = 0.0

    def estimate(self, design: Any) -> float:
        """Return a quick stand-in for the quantile and its bound, good near the last `calibrate`.

        It is local to a rank, and continuous in the design.
        """
        quantile, sd = self._summarize(design)
        return self.constraint.sign * (quantile + self._deviations * sd + self._shift)

    def calibrate(self, design: Any, closely: bool) -> Check:
        """Return the verdict on `design`, and make `estimate` agree with it. Collective."""
        check = self.check(design, _FAR if closely else _CLEAR)
        quantile, sd = self._run.team.on_root(lambda: self._summarize(design))
        margin = _CAUTION * check.error if closely and math.isfinite(check.error) else 0.0
        gap = self.constraint.sign * check.value + margin - quantile
        # In deviations, the correction stays right when a design scales the function.
        self._deviations, self._shift = (gap / sd, 0.0) if 10 * sd > abs(gap) else (0.0, gap)
        return check

    def check(self, design: Any, clear: float = _CLEAR) -> Check:
        """Refine until the limit is `clear` bounds away, or the bound is small. Collective."""
        sign, share = self.constraint.sign, self._share
        limit = sign * self.constraint.limit

        def is_settled(value: float, error: float, other: float = 0.0) -> bool:
            is_small = error <= _PRECISION[self._expensive] * abs(limit)
            return is_small or abs(value - limit) > clear * (error + other)

        count = max(next_power_of_two(_IN_THE_TAIL / min(share, 1 - share)) // _REPLICATES, 4)
        most = max(_MOST[self._expensive] // _REPLICATES, 16 * count)
        sample = self._draw(0, count)
        values = self._spread(sample.theta, design, self._levels[0])
        while True:
            low, quantile, high = self._bracket(values, sample.weights)
            error = max(high - quantile, quantile - low)
            if is_settled(quantile, error) or count >= most:
                nearest = np.argsort(abs(values - quantile), axis=None)[:_REFINED]
                theta = sample.theta.reshape(values.size, -1)[nearest]
                earlier = math.inf
                for shift, doubt in self._refine(theta, values.ravel()[nearest], design):
                    # What differs between the points does not fall with h.
                    if is_settled(quantile + shift, 3 * doubt, error) or doubt > 0.7 * earlier:
                        break
                    earlier = doubt
                if is_settled(quantile + shift, error, doubt) or count >= most:
                    return Check.of(self.constraint, sign * (quantile + shift), error + doubt)
            more = self._draw(count, 2 * count)
            values = np.vstack([values, self._spread(more.theta, design, self._levels[0])])
            sample = _Sample(*map(np.concatenate, zip(sample, more, strict=True)))
            count *= 2

    def _bracket(self, values: Array, weights: Array) -> list[float]:
        """Return the quantile between the ends of its confidence interval."""
        weights = weights * np.isfinite(values)
        quantile = _quantiles(values, weights, [self._share])[0]
        shares = (weights * (values <= quantile)).sum(axis=0) / weights.sum(axis=0).clip(1e-300)
        # Replicates of a net can agree exactly, though each misplaces a point at the boundary.
        least = 2 * np.square(weights).sum() / weights.sum() ** 2
        reach = max(self._run.interval(shares), least)
        return _quantiles(values, weights, self._share + reach * np.arange(-1, 2))

    def _refine(self, theta: Array, coarsest: Array, design: Any) -> Iterator[tuple[float, float]]:
        """Yield what each resolution adds to values near the quantile, and the bound on that."""
        model: Any = self._problem.model
        yield 0.0, 0.0 if self._levels == [None] else math.inf
        last, change = coarsest, math.nan
        for h in self._levels[1:]:
            try:
                values = self._spread(theta, design, h)
            except ResolutionLimit:
                return
            change, before = float(np.nanmax(abs(values - last))), change
            ratio = 0.5 if model.halves_error or not change else change / (before or math.nan)
            left = change * max(ratio / (1 - ratio), 1) if ratio < 1 else math.inf
            shifts, last = values - coarsest, values
            shift = float(np.nanmean(shifts))
            yield shift, left + float(np.nanmax(abs(shifts - shift)))

    def _summarize(self, design: Any) -> tuple[float, float]:
        values = self._evaluate(self._few.theta[:, 0], design, self._levels[0])
        weights = self._few.weights[:, 0] * np.isfinite(values)
        share = np.clip(self._share, 1 / len(values), 1 - 1 / len(values))
        return _quantiles(values, weights, [share])[0], float(np.nanstd(values))

    def _draw(self, start: int, stop: int, replicates: int = _REPLICATES) -> _Sample:
        prior, run = self._prior, self._run
        keys = child_keys(root_key(run.settings.seed, "constraint"), 0, replicates)
        x = prior.sample(sobol(keys, start, stop, prior.dimension).transpose(1, 0, 2))
        weights = np.ones(x.shape[:2])
        if ratio := prior.ratio:
            weights = np.exp(run.team.on_root(lambda: ratio.log(x)))
        return _Sample(prior.theta(x), weights)

    def _spread(self, theta: Array, design: Any, h: float | None) -> Array:
        """Return the value at each theta, spread over the ranks."""
        rows = theta.reshape(-1, theta.shape[-1])
        size = (_BATCH if self._problem.vectorized else 1) if self._expensive else _BATCH**2
        batches = np.split(rows, range(size, len(rows), size))
        stage = f"checking {self.constraint.name}"
        parts = self._run.map(stage, lambda batch: self._evaluate(batch, design, h), batches)
        return np.concatenate(parts).reshape(theta.shape[:-1])

    def _evaluate(self, theta: Array, design: Any, h: float | None) -> Array:
        """Return the worst output of each theta; NaN where it fails, if failures are excluded."""
        call = ModelCall(self._problem, design, h)
        try:
            if self._run.settings.failures == "exclude":
                outputs = [call.attempt(row[None], -1)[0] for row in theta]
                worst = np.array([np.max(self.constraint.sign * row) for row in outputs])
                return np.where(np.isfinite(worst), worst, np.nan)
            return np.asarray((self.constraint.sign * call(theta)).max(axis=1))
        except ModelError as error:
            raise ModelError(f"in the constraint {self.constraint.name!r}: {error}") from error


def _quantiles(values: Array, weights: Array, shares: Any) -> list[float]:
    """Interpolate between the weighted values. Past the last of them, nothing is known."""
    values, weights = values[weights > 0], weights[weights > 0]
    if not len(values):
        return [math.inf] * len(shares)
    order = np.argsort(values)
    places = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return list(np.interp(shares, places, values[order], -math.inf, math.inf).tolist())
