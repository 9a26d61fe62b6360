"""Rare regimes: parts of the prior whose signals are unlike all that a modest sample gives.

Such a part is very informative when it occurs. Points from the prior meet it too seldom to
measure that, or to resolve its posteriors, and their spread does not show what they lack.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from oed.arrays import Array, compiled
from oed.problem.proposal import Components, Proposal
from oed.validation.effect import SignalMap
from oed.validation.points import ValidationSet
from oed.validation.regimes.extremes import track
from oed.validation.regimes.search import Survey
from oed.validation.sampling import Sample, draw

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

#: A regime that may be worth this share of the tolerance gets this share of all points.
_NOTABLE, _REGIME_SHARE = 0.1, 0.25


def find_regimes(survey: Survey, surrogate: SignalMap | None) -> Proposal | None:
    """Return a proposal for the rare regimes of the `surrogate`, or else the model. Collective."""
    validation, probes = survey.validation, survey.probes()
    if surrogate is None:
        survey.search()
        return _follow(validation, survey.samples, survey.tracked)

    def evaluate(x: Array, weights: Array) -> Sample:
        return Sample(x, weights, surrogate(x))

    points = draw(validation.proposal, _SEARCHED, validation.model.run.settings.seed, "search")
    return _follow(validation, [evaluate(*points), probes], _SEARCHED // 16, evaluate)


def _follow(
    validation: ValidationSet,
    samples: list[Sample],
    count: int,
    evaluate: Callable[[Array, Array], Sample] | None = None,
) -> Proposal | None:
    """Track the regimes that `samples` touch, and return a proposal for those that matter."""
    model, scale = validation.model, validation.scale
    references = (validation.signals[:_REFERENCES] - validation.mean) * scale
    weights, squares = validation.weights[:_REFERENCES], np.square(references).sum(axis=1)
    apart = squares + squares[:, None] - 2 * references @ references.T
    np.fill_diagonal(apart, np.inf)
    gaps = np.sort(apart.min(axis=1).clip(0))
    order = np.argsort(apart.min(axis=1))
    usual = gaps[np.searchsorted(np.cumsum(weights[order]), 0.75 * weights.sum())]
    reach = max(_DISTINCT**2, _SPARSE**2 * usual)
    # A reference that is itself isolated must not vouch for its regime.
    is_usual = apart.min(axis=1) <= reach
    references, weights = np.ascontiguousarray(references[is_usual]), weights[is_usual]
    offsets = references - np.average(references, 0, weights)
    variance = np.average(np.square(offsets).sum(axis=1), weights=weights)
    remote_reach = max(_REMOTE**2 * reach, _SPREADS**2 * variance)

    def belongs(sample: Sample, reach: float = reach) -> Array:
        signals = np.ascontiguousarray((sample.signals - validation.mean) * scale)
        isolated = ~sample.failed
        _strike_near(signals, references, float(reach), isolated)
        return isolated

    def is_notable(members: Sample) -> bool:
        share, remote = members.weights.sum(), members.weights @ belongs(members, remote_reach)
        counted = share if remote > share / 3 else remote * (model.prior.dimension <= _FEW)
        return bool(counted * validation.worth() > _NOTABLE * model.run.aim)

    found = Sample.join([sample.where(belongs(sample)) for sample in samples])
    # Probes, which have no weight, may show a second regime beside one that others have met.
    kinds = [found.where(found.weights > 0), found.where(found.weights == 0)]
    regimes = [track(model, belongs, kind, count, evaluate) for kind in kinds if len(kind.x)]
    notable = [regime for regime in regimes if regime and is_notable(regime.members)]
    if not notable:
        return None
    parts = [regime.components for regime in notable]
    share, mean, sd = map(np.concatenate, zip(*parts, strict=True))
    components = Components(share * _REGIME_SHARE / len(parts), mean, sd)
    return Proposal(model.prior, components)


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
