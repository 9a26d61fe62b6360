"""The EIG of one response: choosing the schemes, and taking out nuisance parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.information.evidence import EvidenceLoop
from oed.information.fresh import FreshLoop, MonteCarloLoop, PaperLoop
from oed.information.laplace import LaplaceLoop
from oed.information.lattice import measure_on_lattice
from oed.information.shared import SharedLoop
from oed.nested.growth import Outcome, Sizes, grow
from oed.response.response import Response

PAPER_LOOPS = {"rdlqmc": PaperLoop, "dlmc": MonteCarloLoop}


@dataclass(frozen=True)
class Measurement:
    """The information about all parameters, and about the nuisance given the rest, if any.

    By the chain rule, the information about the parameters of interest is their difference.
    """

    outcomes: tuple[Outcome, ...]

    @property
    def samples(self) -> Array:
        """The EIG of each replicate."""
        everything, *nuisance = (outcome.summary.samples for outcome in self.outcomes)
        return np.asarray(everything - sum(nuisance))

    @property
    def bias(self) -> float:
        """The bound on the inner bias."""
        return sum(outcome.summary.bias for outcome in self.outcomes)

    @property
    def loops(self) -> list[EvidenceLoop]:
        """The loops that won."""
        return [cast(EvidenceLoop, outcome.loop) for outcome in self.outcomes]

    def replay(self, response: Response) -> Measurement:
        """Measure `response` with the same schemes, sizes and random numbers. Collective."""
        outcomes = []
        for original in self.loops:
            loop = original.applied_to(response)
            loop.resize(original.n_outer, original.n_inner)
            outcomes.append(Outcome(loop, loop.summary(), None))
        return Measurement(tuple(outcomes))


def measure(
    response: Response,
    target: float,
    stream: str,
    method: str = "auto",
    fixed: Sizes = Sizes(),  # noqa: B008
    start: Sizes = Sizes(),  # noqa: B008
) -> Measurement:
    """Sample the EIG of `response` until the sampling error is within `target`. Collective."""
    prior, least_outer = response.prior, _least_points(response, target)
    conditions = [0] if prior.n_interest == prior.dimension else [0, prior.n_interest]
    outcomes: list[Outcome] = []
    share = target / len(conditions)
    for given in conditions:
        schemes = [PAPER_LOOPS[method]] if method in PAPER_LOOPS else _auto_schemes(given)
        loops = [scheme(response, (stream, scheme.name, str(given)), given) for scheme in schemes]
        outcomes.append(grow(loops, share, fixed, start, least_outer))
        share = max(share, target - outcomes[-1].summary.error)
    return Measurement(tuple(outcomes))


def measure_once(
    response: Response, target: float, stream: str, fixed: Sizes, start: Sizes
) -> Measurement:
    """Return what `measure` does, by any scheme: the result need not be fit to `replay`."""
    prior, settings = response.prior, response.run.settings
    is_free = settings.method == "auto" and not any(fixed) and settings.replicates > 1
    if is_free and prior.n_interest == prior.dimension:
        outcome = measure_on_lattice(response, target, stream, _least_points(response, target))
        if outcome:
            return Measurement((outcome,))
    return measure(response, target, stream, settings.method, fixed, start)


def _least_points(response: Response, target: float) -> int:
    """An event that n points miss has a probability of about 1 / n, and is worth some nats."""
    return max(next_power_of_two(min(4 / target, 2**16) / response.run.settings.replicates), 128)


def _auto_schemes(given: int) -> list[type[EvidenceLoop]]:
    return [FreshLoop if given else SharedLoop, LaplaceLoop]
