"""Growing an interpolant until it passes its check, or shows that it will not."""

from __future__ import annotations

import math
from collections.abc import Sequence

from oed.surrogates.first_terms import select_terms
from oed.surrogates.interpolant import Degrees, Interpolant, term_work
from oed.validation.effect import Effect, SignalMap, bound_effect
from oed.validation.points import ValidationSet
from oed.validation.sampling import Sample

#: Shares of the tolerance. A small polynomial aims at the first, since more terms cost it little,
#: and a large one at the second. The third is still better than the model itself.
_AIM, _LARGE_AIM, ACCEPTED = 0.04, 0.15, 0.25

#: Up to this many terms a polynomial is small, and cheaper to enlarge than to judge finely.
_SMALL = 64
_MAX_TERMS = 6000

#: A new polynomial of an expensive model takes up to this many terms at once, three for each of
#: eight ranks, and aims this many times beyond its goal, since a guess that falls short costs
#: another round. One that only needs amending takes the fewest. A cheap model begins with the whole
#: degrees that fit in a round, unless a plane serves.
_ROUND, _AHEAD = 24, 2.0

#: A model whose cost does not grow with its resolution is a reduced one, and `select_terms` costs
#: more than a few of its solves. So it begins with all terms up to one of these degrees, if few.
_USUAL_DEGREES, _FEW_TERMS = (3, 4), 35

#: An error that falls more slowly than this power of the terms has stopped falling.
_STALLED_RATE = 0.1


class Growth:
    """An interpolant that grows until it passes a check, or shows that it will not.

    The check decides only when to stop: no coefficient is fitted to it. A kink or a jump shows as
    an error that falls too slowly to reach the aim with an affordable number of terms.
    It interpolates `target`, which gives NaN where the model fails, to `slack` times the tolerance.
    """

    def __init__(
        self,
        validation: ValidationSet,
        coarser: Interpolant | None,
        start: Sequence[Degrees],
        target: SignalMap,
        slack: float = 1.0,
    ) -> None:
        self._model = model = validation.model
        self._validation, self._target, self._aim = validation, target, slack * model.run.aim
        self._interpolant = Interpolant(model.prior, validation.scale, coarser)
        self._next = list(start) or self._interpolant.first_terms()
        self._looks_ahead = model.expensive and not (start or coarser)
        if not (start or coarser):
            likely = self._guess_terms()
            self._next = likely if model.affords(2 * len(likely)) else self._next
        # Beyond this, the polynomial would cost more per point than a cheap model plausibly does.
        width = model.projection.rank if model.projection else model.width
        cheap = 400 * max(model.prior.dimension, 3) * max(model.outputs / model.width, 1)
        self._max_terms = _MAX_TERMS
        if not model.expensive:
            self._max_terms = min(int(cheap / term_work(min(width, 32))), _MAX_TERMS)

    def run(self, sample: Sample, enough: float = 0.0) -> tuple[Interpolant, Effect] | None:
        """Return the best polynomial, by `sample`; stop at its aim, or at `enough`. Collective."""
        interpolant, model = self._interpolant, self._model
        aim, dimension = self._aim, model.prior.dimension
        patience = (40 if model.expensive else 24) * dimension
        history: list[tuple[int, float]] = []
        best: tuple[Interpolant, Effect] | None = None
        while True:
            if size := interpolant.n_nodes:
                terms = len(interpolant.coefficients)
                goal = max(aim * min(_AIM * max(terms / _SMALL, 1), _LARGE_AIM), enough)
                effect = bound_effect(
                    interpolant, sample, self._validation, goal, ACCEPTED * aim * (terms > _SMALL)
                )
                if best is None or effect.bound < best[1].bound:
                    best = interpolant.copy(), effect
                # Without the misses, the error would seem to rise as they become near points.
                history.append((size, max(math.sqrt(2 * effect.floor), 1e-300)))
                needed = _terms_needed(history, math.sqrt(ACCEPTED * aim) / 4)
                if effect.bound <= goal or (size > patience and needed > 4 * self._max_terms):
                    return best
                self._next = self._propose(effect.bound / goal)[: max(self._max_terms - size, 0)]
            if not (self._next and model.affords(2 * len(self._next))):
                return best
            nodes = interpolant.nodes(self._next)
            interpolant.add(self._next, self._target(nodes))
            self._next = []

    def _guess_terms(self) -> list[Degrees]:
        """Return the terms of the first round."""
        validation, model = self._validation, self._model
        goal, dimension = _AIM * self._aim, model.prior.dimension
        if not model.expensive:
            degree = _highest_degree(dimension, _ROUND)
            is_curved = degree > 1 and validation.effect(validation.plane.misfit) > goal
            return self._interpolant.first_terms(degree if is_curved else 1)
        degree = _highest_degree(dimension, _FEW_TERMS)
        if model.experiment.gamma == 0 and degree >= _USUAL_DEGREES[0]:
            return self._interpolant.first_terms(degree)
        return select_terms(validation, goal)

    def _propose(self, excess: float) -> list[Degrees]:
        """Return the next terms, where the bound is `excess` times its goal."""
        interpolant = self._interpolant
        terms = interpolant.propose(interpolant.next_count)
        most = _ROUND * self._looks_ahead
        if not self._model.expensive:  # A round's check costs more than a few spare terms.
            most = min(4 * interpolant.n_nodes, _ROUND)
        if len(terms) >= most:
            return terms
        return max(terms, interpolant.foresee(most, _AHEAD * excess), key=len)


def _highest_degree(dimension: int, most: int) -> int:
    """Return the total degree, up to the usual ones, that takes at most `most` terms; or one."""
    degrees = range(2, _USUAL_DEGREES[-1] + 1)
    return max((k for k in degrees if math.comb(dimension + k, k) <= most), default=1)


def _terms_needed(history: list[tuple[int, float]], goal: float) -> float:
    """Extend the decay of the error, since a third of the present size, down to `goal`."""
    size, error = history[-1][0], min(error for _, error in history)
    earlier = [step for step in history if step[0] <= size / 3]
    if not earlier:
        return size
    rate = math.log(min(error for _, error in earlier) / error) / math.log(size / earlier[-1][0])
    if rate < _STALLED_RATE:
        return math.inf
    return size * math.exp(min(math.log(error / goal) / rate, 100))
