"""The EIG of an expensive model as that of a cheap one, plus the differences between them.

This is the multilevel estimator, after Bartuska et al. (arXiv:2412.07723), for a model that no
surrogate may replace. Its levels are a fit that missed the tolerance, and the model at each
resolution. The sum is exact however poor the lower levels are: they only lower the noise.
In that paper the level sets the number of inner points; here they grow by its measured bias.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import cast

import numpy as np

from oed.arrays import Array
from oed.information.chain_rule import (
    Measure,
    SampledEIG,
    chain_terms,
    points_for_events,
    sample_eig,
)
from oed.nested.growth import SchemeResult, grow
from oed.nested.sums import Part, add_up, grow_sum
from oed.response.aligned import align
from oed.response.response import Response
from oed.run import Cost
from oed.schemes.choice import choose_schemes
from oed.schemes.difference import Difference, choose_differences
from oed.schemes.task import Task
from oed.surrogates.choice import NARROW

#: A difference is first sampled to this many nats, which resolves the posterior and no more.
_FIRST_TARGET = 0.15

#: The lowest level's schemes race for the whole target, or for this share if it is a fit.
_SHARE_OF_FIT = 0.5

#: A level is of no use if its difference keeps this share of the noise of the level above.
_USELESS = 0.6

#: No solve is priced below this share of the finest, since overheads take over from the declared
#: cost. So the first level that is this cheap is the lowest.
_LEAST_PRICE = 1 / 64


class Telescope:
    """The differences between successive `levels`, which are sampled on demand. All is collective.

    Parameters
    ----------
    levels : sequence of Response
        Cheapest first. More may be added to the attribute of this name.
    prediction : Response, optional
        What the EIG is about, if not theta.

    Attributes
    ----------
    first_cost : Cost
        What it took to begin the last difference, and is likely to take for the next.
    """

    def __init__(self, levels: Sequence[Response], prediction: Response | None = None) -> None:
        self.levels, self._prediction, self._run = levels, prediction, levels[0].run
        self._differences: dict[tuple[Response, Response], list[Part]] = {}
        self._measured: dict[tuple[object, ...], Array] = {}
        self.first_cost = Cost(0, 0)
        self._fits: dict[Response, Response | None] = {}

    @staticmethod
    def suits(response: Response) -> bool:
        """Whether each sample of `response` is a solve that is worth saving, and can be paired."""
        is_plain = not (response.prior.ratio or response.prior.is_wide)
        # The failing share is measured on the finest level's own solves, so those are not saved.
        is_whole = response.run.settings.failures != "exclude"
        return response.exact and response.validation.model.expensive and is_plain and is_whole

    def steps(self, count: int) -> Array:
        """Return the replicates of the last `count` differences, one to a row."""
        return np.array([add_up(parts).samples for parts in self._last(count)])

    def measure_steps(self, count: int, measure: Measure) -> Array:
        """Return those differences in the figures of `measure`: (count, figures, replicates)."""
        steps = []
        for parts in self._last(count):
            pairs = [cast(Difference, part.scheme) for part in parts]
            key = tuple((pair, pair.n_outer, pair.n_inner) for pair in pairs)
            if key not in self._measured:
                fine, coarse = (
                    SampledEIG(tuple(SchemeResult(loop, loop.statistics()) for loop in loops))
                    for loops in zip(*((pair.fine, pair.coarse) for pair in pairs), strict=True)
                )
                with self._run.counting(parts[0].price):
                    self._measured[key] = measure(fine) - measure(coarse)
            steps.append(self._measured[key])
        return np.array(steps)

    def sharpen(self) -> bool:
        """Halve the errors of the last two differences, if the limits allow."""
        differences = self._last(2)
        before = add_up(differences[-1]).error
        for parts in differences:
            grow_sum(parts, add_up(parts).error / 2)
        return add_up(differences[-1]).error <= before / 2 < before

    def sample(self, target: float, stream: str) -> tuple[SampledEIG, str | None]:
        """Return the EIG of the last level, within `target` if the limits allow, and how."""
        rarest, lowest = points_for_events(self._run, target), self.levels[-1]
        parts: list[Part] = []
        while lower := self._below(lowest):
            more = self._difference(lowest, lower)
            # A fit costs no solves, so it also stays if the limits leave none to start afresh.
            if not _helps(more) and (lower.exact or not self._run.limit_passed_by(_spent(more))):
                break
            parts, lowest = parts + more, lower
            if lower not in self.levels:
                for part in more:  # A fit may lack any rare event, so the solves must meet them.
                    part.resize(max(part.scheme.n_outer, rarest), part.scheme.n_inner)
        if not parts:
            sampled = sample_eig(
                lowest, target, stream, double_loop=False, prediction=self._prediction
            )
            return sampled, None

        terms = chain_terms(lowest, self._prediction)
        share = (1.0 if lowest.exact else _SHARE_OF_FIT) * target / len(terms)
        for number, (sign, source, given) in enumerate(terms):
            schemes = choose_schemes(Task(source, f"{stream} {number}", given), "auto", False)
            with self._run.counting(self._price(lowest)):
                scheme, statistics, _ = grow(schemes, share, rarest=rarest)
            parts.append(Part(sign, scheme, statistics, self._price(lowest)))
        limit = grow_sum(parts, target)
        result = SchemeResult(parts[0].scheme, add_up(parts), limit)
        return SampledEIG((result,), self._prediction), self._describe(lowest)

    def _last(self, count: int) -> list[list[Part]]:
        # The finest goes first, since it matters most if the limits end the others.
        pairs = itertools.pairwise(self.levels[-count - 1 :])
        return [self._difference(fine, coarse) for coarse, fine in reversed(list(pairs))][::-1]

    def _below(self, level: Response) -> Response | None:
        """Return the next cheaper level: a coarser one, or else a rough fit."""
        index = self.levels.index(level) if level in self.levels else 0
        if index and level.exact and self._price(level) > _LEAST_PRICE:
            return self.levels[index - 1]
        return self._fit(level)

    def _fit(self, level: Response) -> Response | None:
        if level not in self._fits:
            self._fits[level] = level.with_rough_fit() if level.exact else None
        return self._fits[level]

    def _price(self, level: Response) -> float:
        """Return the cost of a solve at `level`, as a share of one at the finest so far."""
        gamma, finest = level.experiment.gamma, self.levels[-1].h
        if not (gamma and finest and level.h):
            return 1.0
        return float(max((finest / level.h) ** gamma, _LEAST_PRICE))

    def _difference(self, fine: Response, coarse: Response) -> list[Part]:
        """Return the terms of the EIG of `fine` less that of `coarse`."""
        for level in self.levels:
            level.validation.model.price = self._price(level)
        if (fine, coarse) not in self._differences:
            with self._run.counting(self._price(fine)):
                self._differences[fine, coarse] = self._begin(fine, coarse)
            if fine is self.levels[-1]:
                self.first_cost = _spent(self._differences[fine, coarse])
        for part in (parts := self._differences[fine, coarse]):
            part.price = self._price(fine)
        return parts

    def _begin(self, fine: Response, coarse: Response) -> list[Part]:
        prior, levels, parts = fine.prior, [fine, coarse], []
        is_narrow = fine.validation.capacity > NARROW
        if is_narrow or self._prediction or prior.n_interest < prior.dimension:
            levels += [self._fit(level) or level for level in levels]
        each = [chain_terms(level, self._prediction) for level in align(levels)]
        for number, ((sign, upper, given), *others) in enumerate(zip(*each, strict=True)):
            lower, *guides = (term.response for term in others)
            if upper is lower:
                continue
            # Where shared points will do, aimed ones would win the race, and then cost more.
            is_aimed = is_narrow or sign < 0
            task = Task(upper, f"difference {fine.h} {coarse.h} {number}", given)
            schemes = choose_differences(task, lower, guides if is_aimed else ())
            scheme, statistics, _ = grow(schemes, _FIRST_TARGET)
            parts.append(Part(sign, scheme, statistics))
        return parts

    def _describe(self, lowest: Response) -> str:
        if lowest.h == self.levels[-1].h:
            return "a rough fit is sampled, and corrected by samples of the model itself"
        start = "the model" if lowest.exact else "a fit to the model"
        return (
            f"the EIG is that of {start} at h = {lowest.h:.4g}, plus the differences between "
            "levels; behaviour that only the finer levels have could have gone unseen"
        )


def _spent(parts: Sequence[Part]) -> Cost:
    return functools.reduce(Cost.plus, (part.scheme.spent for part in parts))


def _helps(parts: Sequence[Part]) -> bool:
    """Tell whether these differences have clearly less noise than their upper level alone."""
    alone = [cast(Difference, part.scheme).fine.statistics().statistical for part in parts]
    return add_up(parts).statistical <= _USELESS * float(np.linalg.norm(alone))
