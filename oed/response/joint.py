"""The data and a prediction as one signal, as if the prediction were measured too."""

from __future__ import annotations

import numpy as np

from oed.arrays import Array
from oed.forward.model import Experiment
from oed.problem.noise.product import Product
from oed.problem.proposal import Components, Proposal
from oed.response.interface import AbstractResponse


class JointResponse(AbstractResponse):
    """Two responses side by side. Creating it is collective.

    It evaluates their surrogates, so it costs no further solves, and adds no error of its own.
    The run, and so the count of evaluations, is that of `one`.
    """

    def __init__(self, one: AbstractResponse, other: AbstractResponse) -> None:
        super().__init__(one.experiment, one.h)
        # A prediction's noise is always constant, so at least one of them has unit noise.
        self._parts = (other, one) if other.likelihood.is_whitened else (one, other)
        rest = self._parts[1]
        self.width = one.width + other.width
        self.likelihood = rest.likelihood
        if not rest.likelihood.is_whitened:
            self.likelihood = Product([(part.likelihood, part.width) for part in self._parts])
        self.proposal = _cover_both(one.proposal, other.proposal)
        self.exact, self.smooth = one.exact, one.smooth and other.smooth

        (beside,) = self.run.map("predicting", other, [one.validation.x])
        signals = [beside if part is other else one.validation_signals for part in self._parts]
        self.validation_signals = np.hstack(signals)
        self.validation = one.validation

    def __call__(self, x: Array) -> Array:
        return np.concatenate([part(x) for part in self._parts], axis=-1)

    @property
    def work(self) -> float:
        return sum(part.work for part in self._parts)

    @property
    def experiments(self) -> list[Experiment]:
        return [part.experiment for part in self._parts]


def _cover_both(one: Proposal, other: Proposal) -> Proposal:
    """Return a density with the rare regimes of both."""
    if one.components is None or other.components is None:
        return other if one.components is None else one
    share, mean, sd = map(np.concatenate, zip(one.components, other.components, strict=True))
    return Proposal(one.coordinates, Components(share / 2, mean, sd))
