"""The statement of a design problem."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from oed.arrays import Array
from oed.errors import InputError, InputTypeError
from oed.problem.derived import Derived, require_derived
from oed.problem.noise.interface import AnyNoise, NoiseModel, noise_model
from oed.problem.parameters import Parameters
from oed.settings import positive, whole


@dataclass(frozen=True)
class Discretized:
    """A family of models that converges as its resolution `h` goes to zero.

    Parameters
    ----------
    function : callable
        ``function(theta, design, h)``; otherwise like the model of a `Problem`.
    coarsest, finest : float
        Estimators halve `h` from `coarsest` until the error is small enough, or `finest` is
        reached (default: ``coarsest / 256``). A bound needs three levels, or two with
        `halves_error`.
    order : float, optional
        The theoretical rate of convergence. Once the observed rate confirms it, the EIG is
        extrapolated to ``h = 0``, which saves a level or two.
    faster : Discretized, optional
        Another family with the same limit, which is used in place of this one when `h` is free.
    halves_error : bool
        A promise that each level has at most half the error of the one before.
    floor : callable, optional
        ``floor(design)`` returns the nats of error that no level can reveal, such as the
        geometry's own, and a sentence that says what they are. They count when `h` is free.
    gamma : float, optional
        Declares that a solve costs ``h ** -gamma``. Finer levels then only correct the coarser
        ones, and get the fewer solves the more they cost. At 0, the finest level that is needed
        gets nearly all solves.
    """

    function: Callable[..., Any]
    coarsest: float = 0.25
    finest: float | None = None
    order: float | None = None
    faster: Discretized | None = None
    halves_error: bool = False
    floor: Callable[[Any], tuple[float, str]] | None = None
    gamma: float | None = None

    def __post_init__(self) -> None:
        _check_callable("function", self.function, "function(theta, design, h)")
        positive("coarsest", self.coarsest)
        if self.order is not None:
            positive("order", self.order)
        if self.gamma is not None and (self.gamma is False or self.gamma != 0):
            positive("gamma", self.gamma)
        if not isinstance(self.faster, Discretized | None):
            raise InputTypeError(
                f"faster must be an oed.Discretized or None, got {self.faster!r}", "faster"
            )
        if not isinstance(self.halves_error, bool):
            raise InputTypeError(
                f"halves_error must be True or False, got {self.halves_error!r}", "halves_error"
            )
        if self.floor is not None:
            _check_callable("floor", self.floor, "floor(design)")
        if self.finest is not None and positive("finest", self.finest) > self.coarsest:
            raise InputError(
                f"finest = {self.finest} must not exceed coarsest = {self.coarsest}", "finest"
            )

    def __call__(self, theta: Array, design: Any, h: float) -> Any:
        """Evaluate the member of the family with resolution `h`."""
        return self.function(theta, design, h)

    @property
    def levels(self) -> list[float]:
        """The resolutions that estimators choose from, coarsest first."""
        halvings = 8 if self.finest is None else math.log2(self.coarsest / self.finest)
        return [self.coarsest / 2**level for level in range(int(halvings + 1e-9) + 1)]


@dataclass(frozen=True)
class Problem:
    """An experiment whose data are ``model(theta, design)`` under noise.

    Parameters
    ----------
    model : callable or Discretized
        ``model(theta, design)`` maps shape (n, d_theta) to (n, d_y). It must be deterministic.
        Under MPI it is called on single ranks, never collectively.
    prior : list of scipy.stats distributions, or a multivariate_normal
        In the order of the model's parameters. A multivariate normal, `Samples` or a `Transformed`
        stands for several, alone or in the list.
    noise : GaussianNoise, SlowNoise, Noise, Censored or CustomNoise
        Or a function from the design to one of these.
    repeats : int
        Independent repetitions of the experiment.
    vectorized : bool
        False if the model takes one theta, shape (d_theta,), and returns shape (d_y,).
    expensive : bool, optional
        Whether an evaluation takes a millisecond or more, so that estimators should save
        evaluations before anything else. Default: true for a model that is discretized or
        not vectorized.
    derived : dict of callables, optional
        Further quantities by name: ``function(theta)`` maps shape (n, d_theta) to (n,). They may
        be the `interest`, or have a precision, and `shrinkage` and `infer` report them.
    """

    model: Callable[..., Any]
    prior: Any
    noise: AnyNoise | Callable[[Any], AnyNoise]
    repeats: int = 1
    vectorized: bool = True
    expensive: bool | None = None
    derived: Derived = field(default_factory=dict, repr=False, hash=False)
    parameters: Parameters = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        _check_callable("model", self.model, "model(theta, design)")
        if not (isinstance(self.noise, AnyNoise) or callable(self.noise)):
            raise InputTypeError(
                f"noise must be like oed.GaussianNoise(sd=0.1), got {self.noise!r}", "noise"
            )
        whole("repeats", self.repeats, 1)
        require_derived(self.derived)
        is_read = isinstance(self.prior, Parameters)  # As a posterior is.
        object.__setattr__(self, "parameters", self.prior if is_read else Parameters(self.prior))


def family_of(problem: Problem, h: float | None = None) -> Discretized | None:
    """Return the model if it can be refined: if it is `Discretized`, and no `h` is fixed."""
    return problem.model if isinstance(problem.model, Discretized) and h is None else None


def levels_of(problem: Problem, h: float | None = None) -> Sequence[float | None]:
    """Return the resolutions to choose from: only `h` if fixed, and None for a model without."""
    if (family := family_of(problem)) is None:
        return [None]
    return family.levels if h is None else [h]


def noise_at(problem: Problem, design: Any) -> NoiseModel:
    """Return the model of the problem's noise at `design`."""
    noise = problem.noise(design) if callable(problem.noise) else problem.noise
    if not isinstance(noise, AnyNoise):
        raise InputTypeError(
            f"noise(design) must return a noise such as an oed.GaussianNoise, got {noise!r}; "
            "a function of the outputs goes in GaussianNoise(sd=...)",
            "noise",
        )
    return noise_model(noise)


def altered(problem: Problem, **changes: Any) -> Problem:
    """Return a copy with these `changes`. A new problem would tabulate its prior again."""
    other = copy.copy(problem)
    vars(other).update(changes)
    return other


def require_problem(problem: object, h: float | None = None) -> None:
    """Refuse what is no problem, and a resolution `h` for a model that has none."""
    if not isinstance(problem, Problem):
        raise InputTypeError(f"problem must be an oed.Problem, got {problem!r}", "problem")
    if h is not None and not family_of(problem):
        raise InputError(
            "h is given, but the model has no resolution; drop h, or declare the model discretized",
            "h",
        )


def is_expensive(problem: Problem) -> bool:
    """Whether estimators should save evaluations of the model before anything else."""
    if problem.expensive is not None:
        return problem.expensive
    return bool(family_of(problem)) or not problem.vectorized


def _check_callable(key: str, value: object, signature: str) -> None:
    if not callable(value):
        raise InputTypeError(f"{key} must be callable as {signature}, got {value!r}", key)
