"""A response rotated onto another, so that the same noise gives both nearly the same data.

Each response has principal axes of its own, and axes of equal spread may point anywhere. Under
constant noise a shift, a rotation and further components of zero leave the EIG as it is.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from oed.arrays import Array
from oed.response.interface import AbstractResponse


class AlignedResponse(AbstractResponse):
    """`source` in `width` components, as near to `target` as can be. Creating it is collective.

    It shows the validation points of `target`, so that schemes choose the same controls for both.
    """

    def __init__(self, source: AbstractResponse, target: AbstractResponse, width: int) -> None:
        super().__init__(source.experiment, source.h)
        self._source, self.width, self.exact = source, width, source.exact
        self.likelihood, self.smooth = source.likelihood, target.smooth
        self.proposal, self.validation = target.proposal, target.validation

        x, weights = target.validation.x, target.validation.weights
        own = source.validation_signals
        if not np.array_equal(source.validation.x, x):
            own = np.concatenate(
                self.run.map("aligning", source, np.array_split(x, min(len(x), 16)))
            )
        theirs = np.pad(target.validation_signals, [(0, 0), (0, width - target.width)])
        # The orthogonal Procrustes problem.
        left, _, right = np.linalg.svd((own - weights @ own).T * weights @ theirs, False)
        self._rotation = np.eye(source.width, width) if source is target else left @ right
        self._shift = weights @ (theirs - own @ self._rotation)
        self.validation_signals = theirs

    def __call__(self, x: Array) -> Array:
        return self._source(x) @ self._rotation + self._shift

    @property
    def work(self) -> float:
        return self._source.work


def align(responses: Sequence[AbstractResponse]) -> list[AbstractResponse]:
    """Return responses with the same EIGs, all rotated onto the first. Collective."""
    if not responses[0].likelihood.is_whitened:
        return list(responses)  # Their components are the outputs themselves.
    width = max(response.width for response in responses)
    aligned = {one: AlignedResponse(one, responses[0], width) for one in dict.fromkeys(responses)}
    return [aligned[response] for response in responses]
