"""What the schemes that sum over the data, and simulate no experiment, have in common.

Inner points from the prior make the evidence a finite mixture, whose entropy a rule in the data
gives almost exactly. So only the inner loop's error remains. What is measured is the information
about *which* inner point is the true one. That falls short of the EIG until the points are dense
on the scale of the noise, and the gaps between quarters, halves and the whole show by how much.
"""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from oed.arrays import Array, joined
from oed.kernels.quadrature import PARTS
from oed.nested.scheme import Scheme, Statistics, UnsuitedError
from oed.run import standard_error
from oed.sampling.points import child_keys, root_key, sobol
from oed.schemes.task import Task

#: The gaps shrink by two at each doubling in a long tail, and by eight along one bounded axis.
#: Their ratio is extrapolated within that range.
_SLOWEST_RATIO, _FASTEST_RATIO = 2.0, 8.0

#: The extrapolation has been off by up to half of itself where the ratio is slowest, and far less
#: where it is faster. The bound is this share over (ratio - 1), and at least this share of a gap.
_SERIES_ERROR, _LEAST_ERROR = 0.6, 0.1

#: Slower gaps mean an unresolved posterior. Their series, with a margin, is then all in the bound.
_MARGIN, _STALLED_RATIO = 1.25, 1.05

#: From the informations about `PARTS`: the whole, the two gaps, and the difference of the halves.
_CONTRASTS = np.array(
    [
        [0, 0, 0, 0, 0, 0, 1],
        [-1 / 4, -1 / 4, -1 / 4, -1 / 4, 1 / 2, 1 / 2, 0],
        [0, 0, 0, 0, -1 / 2, -1 / 2, 1],
        [0, 0, 0, 0, 1, -1, 0],
    ]
)

#: Points that one rank takes at a time.
_GROUP_POINTS = 2**14


class Quadrature(Scheme):
    """A rule in the data, whose nodes `n_outer` counts, on `n_inner` points of the prior."""

    extrapolates = True
    first_outer, max_inner = 1, 2**19

    #: Random numbers that each replicate's rule takes.
    rule_draws = 0

    def __init__(self, task: Task) -> None:
        super().__init__(task.response.run)
        self.response, self._proposal = task.response, task.proposal
        count = self.run.settings.replicates
        key = root_key(self.run.settings.seed, task.stream, self.name)
        #: A column for each replicate: the key of its points, and then random bits for its rule.
        self.keys = child_keys(key, 0, (1 + self.rule_draws) * count).reshape(-1, count)
        self._informations, self._left_out = np.empty((0, len(PARTS))), np.empty(0)

    @abstractmethod
    def integrate(
        self, replicates: range, signals: Array, weights: Array
    ) -> tuple[Array, Array] | None:
        """Return each replicate's information about each of `PARTS`, and a bound on its bias.

        That bias is the rule's own. None means that the rule does not suit these signals.
        """

    @property
    def prior_points(self) -> int:
        return self.n_inner

    def sizes_to_see(self, points: int) -> tuple[int, int]:
        """Only the inner points are drawn from the prior."""
        return 1, min(points, self.max_inner)

    def extend(self, n_outer: int, n_inner: int) -> None:
        """Integrate anew: nothing of the last step is used again."""
        self.n_outer, self.n_inner = n_outer, n_inner
        replicates, together = range(self.run.settings.replicates), max(_GROUP_POINTS // n_inner, 1)
        groups = [replicates[first:][:together] for first in replicates[::together]]
        parts = self.run.map(f"sampling, M = {n_inner}", self._sample, groups)
        found = [part for part in parts if part is not None]
        if len(found) < len(parts):
            raise UnsuitedError
        self._informations, self._left_out = map(joined, zip(*found, strict=True))

    def statistics(self) -> Statistics:
        """Extrapolate the gaps as a geometric series, as in Aitken's delta-squared process."""
        whole, earlier, latest, split = contrasts = _CONTRASTS @ self._informations.T
        _, earlier_gap, gap, _ = (contrasts.sum(axis=1) / len(whole)).tolist()
        observed = abs(earlier_gap) / max(abs(gap), 1e-300)
        ratio = min(max(observed, _SLOWEST_RATIO), _FASTEST_RATIO)
        # The second term has mean zero. It gives the replicates the noise of the ratio itself.
        excess = ratio * latest - earlier - (ratio * gap - earlier_gap)
        samples = whole + latest / (ratio - 1) + excess / (ratio - 1) ** 2
        unresolved = _MARGIN / (max(observed, _STALLED_RATIO) - 1) - 1
        gaps = max(_SERIES_ERROR / (ratio - 1) ** 2, _LEAST_ERROR, unresolved)
        # Across a jump of the model, the information of a point changes by a nat or so.
        spread = 0.0 if self.response.smooth else 1.0
        return Statistics(
            samples=samples,
            statistical=self.interval(samples, spread / self.n_inner),
            bias=float(gaps * (abs(gap) + standard_error(latest))),
            # At least the noise of the whole: a finer rule is the more costly remedy.
            inner_noise=self.run.interval(split) / math.sqrt(2),
            truncation=float(self._left_out.sum()) / len(whole),
        )

    def _sample(self, replicates: range) -> tuple[Array, Array] | None:
        keys = self.keys[0, replicates.start : replicates.stop]
        x = self._proposal.sample(sobol(keys, 0, self.n_inner, self._proposal.dimension))
        weights = np.ascontiguousarray(np.exp(self._proposal.log_weight(x)))
        return self.integrate(replicates, self.response(x), weights)
