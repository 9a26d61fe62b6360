"""The EIG of one response, as the terms of the chain rule that takes out nuisance parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.nested.growth import SchemeResult, grow
from oed.nested.scheme import Sizes
from oed.response.response import Response
from oed.schemes.choice import choose_schemes
from oed.schemes.evidence import EvidenceLoop
from oed.schemes.task import Task

#: An event that n points miss has a probability of about 1 / n, and is worth some nats. So all
#: replicates together draw this many over the target, within limits on the total and on each.
_NATS_OF_AN_EVENT, _MOST_FOR_EVENTS, _FEWEST_POINTS = 4, 2**16, 128


@dataclass(frozen=True)
class SampledEIG:
    """The information about all parameters, and about the nuisance given the rest, if any.

    The information about the parameters of interest is their difference.
    """

    terms: tuple[SchemeResult, ...]

    @property
    def samples(self) -> Array:
        """The EIG of each replicate."""
        everything, *nuisance = (term.statistics.samples for term in self.terms)
        return np.asarray(everything - sum(nuisance))

    @property
    def bias(self) -> float:
        """The bound on the inner bias."""
        return sum(term.statistics.bias for term in self.terms)

    @property
    def loops(self) -> list[EvidenceLoop]:
        """The schemes that won, if double loops were asked for."""
        return [cast(EvidenceLoop, term.scheme) for term in self.terms]

    def replay(self, response: Response) -> SampledEIG:
        """Sample `response` with the same loops, sizes and random numbers. Collective.

        The difference from this EIG then has far less noise than either.
        """
        terms = []
        for original in self.loops:
            loop = type(original)(original.task.applied_to(response))
            terms.append(SchemeResult(loop, loop.resize(original.n_outer, original.n_inner)))
        return SampledEIG(tuple(terms))


def sample_eig(
    response: Response,
    target: float,
    stream: str,
    method: str = "auto",
    fixed: Sizes = Sizes(),  # noqa: B008
    start: Sizes = Sizes(),  # noqa: B008
    double_loop: bool = True,
) -> SampledEIG:
    """Sample the EIG of `response` until the sampling error is within `target`. Collective.

    Parameters
    ----------
    double_loop : bool
        Use only schemes that simulate experiments, so that the result can be replayed.
    """
    prior, replicates = response.prior, response.run.settings.replicates
    points = min(_NATS_OF_AN_EVENT / target, _MOST_FOR_EVENTS) / replicates
    rarest = max(next_power_of_two(points), _FEWEST_POINTS)
    conditions = [0] if prior.n_interest == prior.dimension else [0, prior.n_interest]
    terms: list[SchemeResult] = []
    share = target / len(conditions)
    for given in conditions:
        schemes = choose_schemes(Task(response, stream, given), method, double_loop)
        terms.append(grow(schemes, share, fixed, start, rarest))
        share = max(share, target - terms[-1].statistics.error)
    return SampledEIG(tuple(terms))
