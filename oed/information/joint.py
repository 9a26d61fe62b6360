"""The data and a prediction as one signal, as if the prediction were measured too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oed.arrays import Array
from oed.problem.likelihood import ConstantNoise, Likelihood
from oed.problem.proposal import Components, Proposal
from oed.response.response import Response


@dataclass(frozen=True)
class JointLikelihood:
    """Unit Gaussian noise on the first `count` components, and `rest` on the others.

    The methods are those of `Likelihood`.
    """

    count: int
    rest: Likelihood

    @property
    def cut(self) -> float:
        """The normal score at which Gaussian noise ends."""
        return self.rest.cut

    @property
    def is_regular(self) -> bool:
        """Whether the score and the metric are exact."""
        return self.rest.is_regular

    def noise_dimension(self, width: int) -> int:
        """Return how many uniform numbers `simulate` needs."""
        return self.count + self.rest.noise_dimension(width - self.count)

    def simulate(self, signal: Array, u: Array) -> Array:
        """Return the data of both parts, side by side."""
        return np.hstack([part.simulate(*arrays) for part, *arrays in self._parts(signal, u)])

    def log_density(self, data: Array, signals: Array) -> Array:
        """Return the sum of both parts' log densities."""
        first, rest = (part.log_density(*arrays) for part, *arrays in self._parts(data, signals))
        return np.asarray(first + rest)

    def score(self, data: Array, signal: Array) -> Array:
        """Return the gradient of the log density in the signal."""
        return np.hstack([part.score(*arrays) for part, *arrays in self._parts(data, signal)])

    def metric(self, signal: Array) -> Array:
        """Return the Fisher information of each component of the signal."""
        return np.concatenate(
            [part.metric(one) for part, one, _ in self._parts(signal, signal)], -1
        )

    def curvature(self, data: Array, signal: Array) -> Array:
        """Return the curvature for a Newton step."""
        return np.hstack([part.curvature(*arrays) for part, *arrays in self._parts(data, signal)])

    def outcomes(self, signals: Array) -> None:
        """Return none: a prediction is continuous."""

    def term_work(self, width: int) -> float:
        """Return the work of one likelihood."""
        return self.count + self.rest.term_work(width - self.count)

    def _parts(self, one: Array, other: Array) -> list[tuple[Likelihood, Array, Array]]:
        parts = (ConstantNoise(self.cut), slice(self.count)), (self.rest, slice(self.count, None))
        return [(part, one[..., own].copy(), other[..., own].copy()) for part, own in parts]


class JointResponse(Response):
    """Two responses side by side, with all that a scheme asks of one. Creating it is collective.

    It evaluates their surrogates, so it costs no further solves, and adds no error of its own.
    The run, and so the count of evaluations, is that of `one`.
    """

    def __init__(self, one: Response, other: Response) -> None:
        # A prediction's noise is always constant, so at least one of them has unit noise.
        first, rest = self._parts = (
            (other, one) if isinstance(other.likelihood, ConstantNoise) else (one, other)
        )
        self.experiment, self.h, self.prior, self.run = one.experiment, one.h, one.prior, one.run
        self.width = one.width + other.width
        self.likelihood = rest.likelihood
        if not isinstance(rest.likelihood, ConstantNoise):
            self.likelihood = JointLikelihood(first.width, rest.likelihood)
        self.proposal = _cover_both(one.proposal, other.proposal)
        self.exact, self.smooth = one.exact, one.smooth and other.smooth

        (beside,) = self.run.map("predicting", other, [one.validation.x])
        signals = [beside if part is other else one.validation_signals for part in self._parts]
        self.validation_signals = np.hstack(signals)
        self.validation = one.validation

    def __call__(self, x: Array) -> Array:
        """Return the signals of both."""
        return np.concatenate([part(x) for part in self._parts], axis=-1)

    @property
    def work(self) -> float:
        """The work of one evaluation."""
        return sum(part.work for part in self._parts)


def _cover_both(one: Proposal, other: Proposal) -> Proposal:
    """Return a density with the rare regimes of both."""
    if one.components is None or other.components is None:
        return other if one.components is None else one
    share, mean, sd = map(np.concatenate, zip(one.components, other.components, strict=True))
    return Proposal(one.coordinates, Components(share / 2, mean, sd))
