"""Rare regimes: parts of the prior whose signals are unlike all that a modest sample gives.

Such a part is very informative when it occurs. Points from the prior meet it too seldom to
measure that, or to resolve its posteriors, and their spread does not show what they lack.
"""

from __future__ import annotations

import numpy as np

from oed.arrays import Array, compiled
from oed.problem.proposal import Components, Proposal
from oed.validation.effect import SignalMap
from oed.validation.losses import Loss
from oed.validation.points import ValidationSet
from oed.validation.regimes.extremes import track
from oed.validation.regimes.search import RegimeSearch
from oed.validation.sampling import Sample, draw, solve_sample

#: A signal is isolated if no reference is within this many noise deviations of it, nor within
#: this many times the distance at which three quarters of the references have a neighbour.
_DISTINCT, _SPARSE = 3.0, 5.0

#: A smooth tail thins out just beyond that reach, and the widened prior serves it better. A third
#: of a regime must lie this many times as far, and this many spreads of the usual signals away.
#: With few coordinates, that part may count alone.
_REMOTE, _SPREADS, _FEW = 2.5, 1.5, 6

#: References. With more, a regime on a hundredth of the prior would no longer look isolated.
_REFERENCES = 128

#: Points of a surrogate on which regimes are sought.
_SEARCHED = 2**14

#: A regime that may move the EIG by this share of the tolerance gets this share of all points.
_NOTABLE, _REGIME_SHARE = 0.1, 0.25

_UNMEASURED = (
    "a small part of the prior gives unusual signals, and too few evaluations are left to measure "
    "it; raise max_evaluations"
)


def find_regimes(search: RegimeSearch, surrogate: SignalMap | None) -> tuple[Proposal | None, Loss]:
    """Return a proposal for the rare regimes of the `surrogate`, or else of the model. Collective.

    Also bound the effect of a regime that was seen, but that the limits left unmeasured.
    """
    validation, probes = search.validation, search.probes()
    model, belongs = validation.model, _Isolation(validation)

    def evaluate(x: Array, weights: Array) -> Sample:
        return Sample(x, weights, surrogate(x)) if surrogate else solve_sample(model, x, weights)

    if surrogate:
        points = draw(validation.proposal, _SEARCHED, model.run.settings.seed, "search")
        samples, count = [evaluate(*points), probes], _SEARCHED // 16
    else:
        search.large_sample()
        samples, count = search.samples, search.tracked
    found = Sample.join([sample.where(belongs(sample)) for sample in samples])
    if len(found.x) and not (surrogate or search.can_track):
        return None, Loss(float(search.unseen * validation.largest_effect()), _UNMEASURED)

    def is_notable(members: Sample) -> bool:
        share, remote = members.weights.sum(), members.weights @ belongs(members, is_remote=True)
        counted = share if remote > share / 3 else remote * (model.prior.dimension <= _FEW)
        return bool(counted * validation.largest_effect() > _NOTABLE * model.run.aim)

    # Probes, which have no weight, may show a second regime beside one that others have met.
    kinds = [found.where(found.weights > 0), found.where(found.weights == 0)]
    regimes = [track(model, belongs, kind, count, evaluate) for kind in kinds if len(kind.x)]
    if not (parts := [regime.components for regime in regimes if is_notable(regime.members)]):
        return None, Loss()
    share, mean, sd = map(np.concatenate, zip(*parts, strict=True))
    return Proposal(model.prior, Components(share * _REGIME_SHARE / len(parts), mean, sd)), Loss()


class _Isolation:
    """Marks the signals of a sample that are far from all of the validation set's first."""

    def __init__(self, validation: ValidationSet) -> None:
        self._validation = validation
        references = (validation.signals[:_REFERENCES] - validation.mean) * validation.scale
        weights, squares = validation.weights[:_REFERENCES], np.square(references).sum(axis=1)
        apart = squares + squares[:, None] - 2 * references @ references.T
        np.fill_diagonal(apart, np.inf)
        order = np.argsort(gaps := apart.min(axis=1))
        usual = gaps[order[np.searchsorted(np.cumsum(weights[order]), 0.75 * weights.sum())]]
        reach = max(_DISTINCT**2, _SPARSE**2 * usual)
        # A reference that is itself isolated must not vouch for its regime.
        self._references = np.ascontiguousarray(references[gaps <= reach])
        weights = weights[gaps <= reach]
        offsets = self._references - np.average(self._references, 0, weights)
        variance = np.average(np.square(offsets).sum(axis=1), weights=weights)
        self._reaches = float(reach), float(max(_REMOTE**2 * reach, _SPREADS**2 * variance))

    def __call__(self, sample: Sample, is_remote: bool = False) -> Array:
        signals = (sample.signals - self._validation.mean) * self._validation.scale
        isolated, reach = ~sample.failed, self._reaches[is_remote]
        _strike_near(np.ascontiguousarray(signals), self._references, reach, isolated)
        return isolated


@compiled
def _strike_near(signals: Array, references: Array, reach: float, isolated: Array) -> None:
    for n in range(len(signals)):
        for m in range(len(references)):
            square = 0.0
            for k in range(signals.shape[1]):
                square += (signals[n, k] - references[m, k]) ** 2
            if square <= reach:
                isolated[n] = False
                break
