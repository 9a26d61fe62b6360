"""A quantile of a discretized function over the prior, with its bound.

Every scenario is solved on the coarsest level, and a few on all levels. Those show what each
further level adds, and how far that varies. Of the others, only those that might then lie on either
side of the quantile are solved more finely. This is selective refinement (Elfverson, Hellman and
Målqvist, 2016).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.errors import ResolutionLimit
from oed.refinement import MARGIN, DeclaredRates, Hierarchy, Remainder
from oed.run import Run
from oed.search.scenarios import REPLICATES, Scenarios, ScenarioSource, quantiles, share_error

#: Sampling starts with this many points expected beyond the quantile.
_IN_THE_TAIL = 6

#: Scenarios that are solved on all levels: the first ones, of a family that promises to halve its
#: error and of any other; and those nearest to the quantile.
_FIRST, _NEAREST = (12, 60), 4

#: An error is not worth lowering below this share of one that cannot be lowered.
_MINOR = 0.25


class Quantile(Hierarchy):
    """The quantile at `share` of the values that `evaluate(theta, h)` gives. All is collective.

    It is refined until `limit` is `clear` bounds away, or until sampling is within `precision`
    or has `most` scenarios. A value of NaN excludes its scenario.

    Attributes
    ----------
    value : float
        The estimate so far.
    """

    def __init__(
        self,
        evaluate: Callable[[Array, float | None], Array],
        resolutions: Sequence[float | None],
        law: DeclaredRates,
        source: ScenarioSource,
        run: Run,
        *,
        share: float,
        limit: float,
        clear: float,
        precision: float,
        most: int,
    ) -> None:
        super().__init__(len(resolutions), law)
        self._evaluate, self._resolutions = evaluate, resolutions
        self._source, self._run, self._share = source, run, share
        self._limit, self._clear, self._precision = limit, clear, precision
        first = max(next_power_of_two(_IN_THE_TAIL / min(share, 1 - share)), 4 * REPLICATES)
        self._most, self._is_spent = max(most, 16 * first), False
        self._scenarios = source.draw(0, max(run.affordable(first) // REPLICATES, 1))
        #: The values on each level, and on how many levels each scenario has been solved.
        self._values, self._reached = np.empty((0, 0)), np.empty(0, int)

    def solve(self, level: int) -> None:
        """Solve all scenarios on the first level, and the few on any other."""
        theta = self._scenarios.theta
        if not level:
            self._values = self._evaluate(theta, self._resolutions[0])[None]
            self._reached = np.ones(len(theta), int)
        else:
            if level == 1:
                nearest = np.argsort(abs(self._values[0] - self.value))[:_NEAREST]
                first = np.arange(min(_FIRST[not self.law.halves_error], len(theta)))
                self._few = np.union1d(first, nearest)
            values = np.full(len(theta), np.nan)
            values[self._few] = self._evaluate(theta[self._few], self._resolutions[level])
            self._values = np.vstack([self._values, values])
            self._reached[self._few] += 1
        self._estimate()

    def read(self, level: int, count: int) -> Array:
        """Return the values of the first scenarios that work, in units of the precision."""
        works = np.isfinite(self._values[:, self._few]).all(axis=0)
        rows = self._few[works][:count]
        if level < self.depth:
            values = self._values[level, rows]
        else:
            values = self._evaluate(self._scenarios.theta[rows], self._resolutions[level])
        return values[:, None] / (self._precision or 1e-3 * abs(self.value) + 1e-100)

    def judge(self) -> Remainder:
        """Return the whole bound: of sampling, of the levels' steps, and of the prior."""
        whole = self._values[-3:, np.isfinite(self._values).all(axis=0)]
        steps = abs(np.diff(whole, axis=0)).max(axis=1, initial=0.0)
        self._beyond = self.law.bound(steps, self._precision / 10) if whole.size else math.inf
        return Remainder(0.0, float(self._bracket + self._beyond))

    def is_enough(self, remainder: Remainder) -> bool:
        """Tell whether the verdict is clear, or no part of the bound is worth lowering."""
        if abs(self.value - self._limit) > self._clear * remainder.bound:
            return True
        return self._is_sampled and max(self._beyond, self._unsolved) <= self._small

    def sharpen(self, remainder: Remainder, is_last: bool) -> bool:
        """Double the scenarios, or solve those in doubt more finely, whichever gains more."""
        sampling = 0.0 if self._is_sampled else self._sampling
        unsolved = self._unsolved * bool(self._unsolved > self._small and self._open.any())
        # Beside an error that stays, a much smaller one is left alone.
        if self._is_spent or max(sampling, unsolved) <= self._beyond * (_MINOR if is_last else 1):
            return False
        try:
            self._double() if sampling >= unsolved else self._select()
        except ResolutionLimit:
            self._is_spent = True
        self._estimate()
        return True

    @property
    def _small(self) -> float:
        return max(self._precision / 3, _MINOR * self._sampling)

    def _double(self) -> None:
        count = len(self._reached) // REPLICATES
        more = self._source.draw(count, 2 * count)
        values = np.full_like(self._values, np.nan)
        values[0] = self._evaluate(more.theta, self._resolutions[0])
        self._scenarios = Scenarios(*map(np.concatenate, zip(self._scenarios, more, strict=True)))
        self._values = np.hstack([self._values, values])
        self._reached = np.pad(self._reached, (0, len(more.theta)), constant_values=1)

    def _select(self) -> None:
        level = int(self._reached[self._open].min())
        rows = self._open & (self._reached == level)
        theta, h = self._scenarios.theta[rows], self._resolutions[level]
        self._values[level, rows] = self._evaluate(theta, h)
        self._reached[rows] += 1

    def _estimate(self) -> None:
        """Find `value` on the finest level so far, and the parts of the bound on that."""
        values, margins = self._predict()
        weights, share = self._scenarios.weights * np.isfinite(values), self._share
        (self.value,) = quantiles(values, weights, [share])
        own = share_error(self._run, values <= self.value, weights)
        fixed = self._source.uncertainty(share)
        ends = share + math.hypot(own, fixed) * np.array([-1, 1])
        low, high = quantiles(values, weights, ends)
        (lowest,), (highest,) = (
            quantiles(values + side * margins, weights, [end])
            for side, end in zip((-1, 1), ends, strict=True)
        )
        is_known = math.isfinite(low + high)
        self._sampling = max(high - self.value, self.value - low) if is_known else math.inf
        self._bracket = max(highest - self.value, self.value - lowest) if is_known else math.inf
        self._unsolved = self._bracket - self._sampling if is_known else 0.0
        self._open = (margins > 0) & (values + margins >= lowest) & (values - margins <= highest)
        is_fine = self._sampling <= self._precision or own <= _MINOR * fixed
        self._is_sampled = is_fine or self._is_spent or len(values) >= self._most

    def _predict(self) -> tuple[Array, Array]:
        """Return each scenario's value on the finest level, and how far off that may be.

        A step that was not solved is a linear function of the value, fitted to the few.
        """
        values, margins = self._values[0], np.zeros(len(self._reached))
        for level, solved in enumerate(self._values[1:], 1):
            is_solved, steps = self._reached > level, solved - values
            few = self._few[np.isfinite(steps[self._few])]
            centre = values[few].mean() if len(few) else 0.0
            basis = np.column_stack([np.ones(len(values)), values - centre])
            likely = basis @ np.linalg.lstsq(basis[few], steps[few], rcond=None)[0]
            margin = MARGIN * np.nanmax(abs(steps - likely), initial=0.0)
            values = np.where(is_solved, solved, values + likely)
            margins = np.where(is_solved, 0.0, margins + margin)
        return values, margins
