"""What every scheme for a nested integral offers to the loop that grows it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from scipy import special

from oed.arrays import Array
from oed.estimate import Trace
from oed.run import Cost, Run
from oed.settings import MAX_POINTS

#: Replicates agree by chance if their interval is under this share of the effect of so many points.
_BY_CHANCE, _FEW_POINTS = 1e-3, 6


class Sizes(NamedTuple):
    """Points per replicate, the paper's N and M; None leaves a loop free to grow."""

    n_outer: int | None = None
    n_inner: int | None = None


#: Neither size is set.
FREE = Sizes()


@dataclass(frozen=True)
class Statistics:
    """The value of each replicate, and bounds on the errors of their mean.

    Attributes
    ----------
    inner_noise : float
        The part of `statistical` that more inner points would lower.
    unresolved, lost : float
        The part of `bias` from mass that the inner points missed, and that they missed by far.
    truncation : float
        What the scheme leaves out: at any size, unless it `refines`.
    trace : Trace or None
        The gaps behind `bias`, if it is in proportion to them.
    """

    samples: Array
    statistical: float
    bias: float = 0.0
    inner_noise: float = 0.0
    unresolved: float = 0.0
    lost: float = 0.0
    truncation: float = 0.0
    trace: Trace | None = None

    @property
    def error(self) -> float:
        """The scheme's whole error."""
        return self.statistical + self.bias + self.truncation


class UnsuitedError(Exception):
    """A scheme has found that it cannot serve this problem. All ranks raise it together."""


class Scheme(ABC):
    """Independent replicates of an estimator, whose sizes can grow.

    A new scheme writes `step_cost`, `extend` and `statistics`. Planning, limits, the race against
    other schemes and the error budget come with `growth.grow`.
    """

    #: What the scheme is called in results.
    name: str
    #: Whether it converges so fast that no other need start while it can go on.
    preferred = False
    #: Whether it takes its bias off the value, which leaves a bound on it that is not loose.
    extrapolates = False
    #: Whether more outer points make a finer rule, which leaves out less.
    refines = False
    #: Sizes to begin with, and the largest possible.
    first_outer, first_inner = 128, 16
    max_outer = max_inner = MAX_POINTS

    def __init__(self, run: Run) -> None:
        self.run = run
        self.n_outer = self.n_inner = 0
        self.spent = Cost(0, 0)

    @abstractmethod
    def step_cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort of going from the present sizes to these."""

    @abstractmethod
    def extend(self, n_outer: int, n_inner: int) -> None:
        """Sample up to these sizes, and set `n_outer` and `n_inner`. Collective."""

    @abstractmethod
    def statistics(self) -> Statistics:
        """Return the replicates and the error bounds at the present sizes."""

    @property
    def prior_points(self) -> int:
        """Points of each replicate that range over the whole prior."""
        return self.n_outer

    def sizes_to_see(self, points: int) -> tuple[int, int]:
        """Return the least sizes at which a replicate meets an event of probability 1 / points."""
        return points, 1

    def event_size(self, probability: float) -> float:
        """Return what an event of this probability may add: for information, its entropy."""
        return float(special.entr(probability) + special.entr(1 - probability))

    def stronger(self) -> Scheme | None:
        """Return a new scheme that searches harder for the posterior's modes, if this kind can."""
        return None

    def interval(self, samples: Array, one_point: float) -> float:
        """Return the statistical error, where one point moves a replicate by about `one_point`.

        An integrand with jumps can give all replicates one value, and yet be off by a point.
        """
        interval, few_points = self.run.interval(samples), _FEW_POINTS * one_point / len(samples)
        return few_points if interval < _BY_CHANCE * few_points else interval

    def resize(self, n_outer: int, n_inner: int) -> Statistics:
        """Extend the scheme, count what that costs, and return its statistics. Collective."""
        before = self.run.spent()
        self.extend(n_outer, n_inner)
        self.spent = self.spent.plus(self.run.spent().minus(before))
        return self.statistics()
