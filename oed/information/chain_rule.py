"""The EIG of one response, as a sum of informations about all of theta, by the chain rule.

With nuisance parameters it is I(theta; y) - I(nuisance; y | interest). For a prediction z, which
is independent of y given theta, it is I(theta; z) + I(theta; y) - I(theta; y, z). The terms share
their random numbers where their schemes allow it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from oed.arrays import Array, next_power_of_two
from oed.estimate import Trace
from oed.information.conditioning import Exclusion, measure_exclusion
from oed.nested.growth import SchemeResult, grow
from oed.nested.scheme import FREE, Sizes
from oed.response.interface import AbstractResponse
from oed.response.joint import JointResponse
from oed.response.response import Response
from oed.run import Run
from oed.schemes.choice import choose_schemes
from oed.schemes.evidence import EvidenceLoop
from oed.schemes.task import Task
from oed.settings import MAX_POINTS

#: An event that n points miss has a probability of about 1 / n, and can add some nats / n to the
#: EIG. So all replicates together draw this many over the target, within limits on all and on each.
_NATS_OF_AN_EVENT, _MOST_FOR_EVENTS, _FEWEST_POINTS = 4, 2**16, 128


class ChainTerm(NamedTuple):
    """The information in `response` about the coordinates after the first `given`, given those."""

    sign: int
    response: AbstractResponse
    given: int = 0


@dataclass(frozen=True)
class SampledEIG:
    """The terms of the chain rule. The last is subtracted, unless it is the only one."""

    terms: tuple[SchemeResult, ...]
    prediction: Response | None = None
    exclusion: Exclusion = field(default_factory=Exclusion)

    @property
    def samples(self) -> Array:
        """The EIG of each replicate."""
        *added, last = (term.statistics.samples for term in self.terms)
        return self.exclusion.condition(sum(added) - last if added else last)

    @property
    def bias(self) -> float:
        """The bound on the inner bias."""
        return self.exclusion.gain * sum(term.statistics.bias for term in self.terms)

    @property
    def traces(self) -> list[Trace]:
        """The gaps of each term that has them."""
        traces = enumerate(term.statistics.trace for term in self.terms)
        return [one._replace(basis=f"term {index}, {one.basis}") for index, one in traces if one]

    @property
    def loops(self) -> list[EvidenceLoop]:
        """The schemes that won, if double loops were asked for."""
        return [cast(EvidenceLoop, term.scheme) for term in self.terms]

    def replay(self, response: Response, most_outer: int = MAX_POINTS) -> SampledEIG:
        """Sample `response` with the same loops, sizes and random numbers. Collective.

        The difference from this EIG then has far less noise than either.
        """
        terms = []
        pairs = zip(self.terms, self.loops, chain_terms(response, self.prediction), strict=True)
        for term, original, (_, source, _) in pairs:
            if source is original.response:
                terms.append(term)
                continue
            loop = type(original)(original.task.applied_to(source))
            n_outer = min(original.n_outer, most_outer)
            terms.append(SchemeResult(loop, loop.resize(n_outer, original.n_inner)))
        exclusion = measure_exclusion(response, self.exclusion.power)
        return SampledEIG(tuple(terms), self.prediction, exclusion)


Measure = Callable[[SampledEIG], Array]
"""Gives figures of one level in nats, shape (figures, replicates). Collective."""


def sample_eig(
    response: Response,
    target: float,
    stream: str,
    method: str = "auto",
    fixed: Sizes = FREE,
    start: Sizes = FREE,
    double_loop: bool = True,
    prediction: Response | None = None,
    exclusion: Exclusion | None = None,
    seeks_events: bool = True,
) -> SampledEIG:
    """Sample the EIG of `response` until the sampling error is within `target`. Collective.

    Parameters
    ----------
    double_loop : bool
        Use only schemes that simulate experiments, so that the result can be replayed.
    exclusion : Exclusion, optional
        That of `response`, if it has been measured.
    seeks_events : bool
        Draw enough points to meet the rare events that could matter, however small the spread.
    """
    exclusion = exclusion or measure_exclusion(response)
    target /= exclusion.gain
    rarest = points_for_events(response.run, target) if seeks_events else 1
    sources, left = chain_terms(response, prediction), target
    terms: list[SchemeResult] = []
    for done, (_, source, given) in enumerate(sources):
        share = max(left / (len(sources) - done), target / len(sources))
        schemes = choose_schemes(Task(source, stream, given), method, double_loop)
        terms.append(grow(schemes, share, fixed, start, rarest, len(sources) - done - 1))
        left -= terms[-1].statistics.error
    return SampledEIG(tuple(terms), prediction, exclusion)


def points_for_events(run: Run, target: float) -> int:
    """Return the points that each replicate needs to meet the events that could matter."""
    points = min(_NATS_OF_AN_EVENT / target, _MOST_FOR_EVENTS) / run.settings.replicates
    return max(next_power_of_two(points), _FEWEST_POINTS)


def chain_terms(response: AbstractResponse, prediction: Response | None) -> list[ChainTerm]:
    """Return the informations whose signed sum is the EIG of `response`."""
    if prediction:
        joint = JointResponse(response, prediction)
        return [ChainTerm(1, prediction), ChainTerm(1, response), ChainTerm(-1, joint)]
    whole, prior = ChainTerm(1, response), response.prior
    has_nuisance = prior.n_interest < prior.dimension
    return [whole, ChainTerm(-1, response, prior.n_interest)] if has_nuisance else [whole]
