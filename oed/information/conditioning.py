"""From the EIG with failure as an outcome to the EIG given that the model works.

Let F say whether the solve fails, which it does on a share p of the prior. The data show F, and
after a failure nothing else. So by the chain rule

    I(interest; data) = I(interest; F) + (1 - p) I(interest; data | no failure).

The first term is the entropy H(p), less the mean of that entropy given the parameters of interest.
Both it and p are measured on the response that the EIG was sampled on, so that a surrogate's
errors count once, in its own bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.errors import ModelError
from oed.response.response import Response
from oed.run import Cost
from oed.sampling.points import seeded_sobol

#: The share of the tolerance that p and the first term may cost.
_SHARE = 0.1

#: Points in a replicate, as powers of four: the fewest and the most.
_FEWEST, _MOST = 3, 9

#: A parameter locates the failures if their range leaves out this share of the other points.
_LOCATES = 0.2

#: A few tails, in which nothing works, describe the failures if they leave only this share of them.
_MOST_NAMED, _UNEXPLAINED = 3, 0.1

_UNCERTAIN_SHARE = (
    "the share of the prior on which the model fails is not known well enough; raise "
    "max_evaluations, or narrow the prior to where the model holds"
)


class Exclusion(NamedTuple):
    """The failing `share`, the `information` in failure, and the nats that their errors cost."""

    share: float = 0.0
    information: float = 0.0
    error: float = 0.0
    power: int = 0
    where: str = ""

    @property
    def gain(self) -> float:
        """The factor by which conditioning enlarges the EIG, and its errors."""
        return 1 / (1 - self.share)

    def condition(self, eig: Array) -> Array:
        """Return the EIG given that the model works."""
        return (eig - self.information) * self.gain

    def enlarge(self, errors: dict[str, float]) -> dict[str, float]:
        """Return the budget's parts beside sampling, for the conditioned EIG."""
        enlarged = {source: self.gain * error for source, error in errors.items()}
        return enlarged | {"truncation": enlarged["truncation"] + self.error}

    def causes(self, errors: dict[str, float]) -> dict[str, str]:
        """Return the cause of the enlarged truncation error, if it lies here."""
        return {"truncation": _UNCERTAIN_SHARE} if 2 * self.error > errors["truncation"] else {}

    @property
    def notes(self) -> list[str]:
        """What is excluded, in words."""
        where = f", {self.where}" if self.where else ""
        note = f"the model fails on {100 * self.share:.3g}% of the prior{where}; that is excluded"
        return [note] if self.share else []


def measure_exclusion(response: Response, power: int = 0) -> Exclusion:
    """Return what is excluded: on 4^`power` points a replicate, or on enough. Collective."""
    run = response.run
    if run.settings.failures != "exclude" or response.smooth:
        return Exclusion()
    found = _measure(response, power or _FEWEST)
    while not power and found.error > _SHARE * run.aim and found.power < _MOST:
        count = run.settings.replicates * 4 ** (found.power + 1) * (1 + _has_nuisance(response))
        # Sampling is still to come, and needs more.
        if run.limit_passed_by(Cost(int(3 * count * response.work), 3 * count * response.exact)):
            break
        found = _measure(response, found.power + 1)
    return found


def _measure(response: Response, power: int) -> Exclusion:
    run, prior, proposal = response.run, response.prior, response.proposal
    count, given = 4**power, prior.n_interest

    def points(label: str, replicate: int, size: int, dimension: int) -> Array:
        return seeded_sobol(size, dimension, run.settings.seed, "failures", label, str(replicate))

    def measure(replicate: int) -> tuple[float, float, float, str]:
        x = proposal.sample(points("share", replicate, count, proposal.dimension))
        failed, entropies = response.fails(x), [0.0, 0.0]
        share = float(np.average(failed, weights=np.exp(proposal.log_weight(x))))
        if _has_nuisance(response):
            u = np.empty((2**power, 2**power, prior.dimension))
            u[..., :given] = points("given", replicate, 2**power, given)[:, None]
            u[..., given:] = points("free", replicate, 2**power, prior.dimension - given)
            grid = response.fails(prior.sample(u.reshape(count, -1))).reshape(2**power, 2, -1)
            entropies = [_entropy(grid.mean(axis=axes)).mean() for axes in ((1, 2), 2)]
        return share, entropies[0], entropies[1], _locate(prior.theta(x), failed)

    *columns, places = zip(
        *run.map("failures", measure, range(run.settings.replicates)), strict=True
    )
    shares, whole, halves = np.array(columns)
    share, unseen = float(shares.mean()), 1 / (count * len(shares))
    if share > 1 - 10 * unseen:
        raise ModelError("the model fails on nearly all of the prior, so nothing is left of it")
    # The slope of the conditioned EIG in p, with the capacity as a generous guess at the EIG.
    slope = abs(math.log((1 - share) / max(share, unseen))) + response.validation.capacity
    error = slope * (run.interval(shares) + unseen) if len(shares) > 1 else math.inf
    if _has_nuisance(response):
        # Few points understate an entropy, and half as many do so at least twice as much.
        error += run.interval(whole) + abs(float(np.mean(whole - halves)))
    information = float(_entropy(np.array(share)) - whole.mean())
    return Exclusion(share, information, error / (1 - share), power, next(filter(None, places), ""))


def _has_nuisance(response: Response) -> bool:
    return response.prior.n_interest < response.prior.dimension


def _entropy(p: Array) -> Array:
    return special.entr(p) + special.entr(1 - p)


def _locate(theta: Array, failed: Array) -> str:
    """Say where the failures lie, if there are any."""
    if not failed.any() or failed.all():
        return ""
    bad, good = theta[failed], theta[~failed]
    tails: list[str] = []
    left = np.ones(len(bad), bool)
    edges = np.concatenate([good.max(axis=0), good.min(axis=0)])
    beyond = np.hstack([bad > good.max(axis=0), bad < good.min(axis=0)])
    while left.mean() > _UNEXPLAINED and len(tails) < _MOST_NAMED:
        best = int(beyond[left].sum(axis=0).argmax())
        side, column = divmod(best, theta.shape[1])
        tails.append(f"theta[{column}] {'><'[side]} {edges[best]:.3g}")
        left &= ~beyond[:, best]
    if left.mean() <= _UNEXPLAINED:
        return f"where {' or '.join(tails)}"
    low, high = bad.min(axis=0), bad.max(axis=0)
    outside = ((good < low) | (good > high)).mean(axis=0)
    ranges = [
        f"{low[column]:.3g} <= theta[{column}] <= {high[column]:.3g}"
        for column in np.argsort(-outside, kind="stable")[:_MOST_NAMED]
        if outside[column] > _LOCATES
    ]
    example = ", ".join(f"{value:.3g}" for value in bad[0])
    return f"within {' and '.join(ranges)}" if ranges else f"for instance at theta = [{example}]"
