"""Limits that a design must keep to, and the verdict on each."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, InputTypeError, ModelError
from oed.forward.outputs import NotNumbers, as_numbers, describe
from oed.notebook import round_up
from oed.settings import positive, whole

#: A value that passes its limit by less than this share of it has only been rounded.
ROUNDING = 1e-9

#: A search keeps this many bounds from a limit, so that other seeds confirm its winner.
CAUTION = 1.3

#: To show a larger share would take more than 65,536 evaluations for each design.
_MAX_PROBABILITY = 0.9999


@dataclass(frozen=True)
class Deviation:
    """The function of a limit on a precision. Only `Precisions` can evaluate it."""

    quantity: int | str

    def __call__(self, design: Any) -> float:
        raise InputError("a precision depends on the problem; ask oed.check for it", "constraints")


@dataclass(frozen=True)
class Constraint:
    """A limit on a function of the design, or of the parameters and the design.

    Parameters
    ----------
    function : callable or Discretized
        ``function(design)`` returns a number, or an array whose every entry has the limit. With
        a `probability` it is called as a model is, ``function(theta, design)``, and all outputs
        of a theta must keep the limit together.
    at_most, at_least : float
        Give one. With neither, ``function(design)`` returns whether the design is allowed, which
        gives a search no slope to follow.
    probability : float, optional
        The share of the prior on which the limit must hold.
    name : str
        What results and messages call it. Default: the function's name.
    vectorized, expensive
        As for a `Problem`.

    `Constraint.precision` makes a limit on how well a quantity will be known.
    """

    function: Callable[..., Any]
    at_most: float | None = None
    at_least: float | None = None
    probability: float | None = None
    name: str = ""
    vectorized: bool = True
    expensive: bool | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputTypeError(
                f"a constraint needs a function of the design, got {self.function!r}", "constraints"
            )
        limits = {k: x for k in ("at_most", "at_least") if (x := getattr(self, k)) is not None}
        if len(limits) > 1:
            raise InputError("give at_most and at_least in two constraints", "at_least")
        for key, limit in limits.items():
            if not (isinstance(limit, numbers.Real) and math.isfinite(limit)):
                raise InputError(f"{key} must be a finite number, got {limit!r}", key)
        if self.probability is None:
            return
        if not limits:
            raise InputError("a probability needs at_most or at_least", "probability")
        require_probability(self.probability)

    @classmethod
    def precision(cls, quantity: int | str, at_most: float, name: str = "") -> Constraint:
        """Return a limit on the root of a quantity's expected posterior variance.

        `quantity` is a parameter's index, or a name of the problem's `derived`.
        """
        if not isinstance(quantity, str):
            quantity = whole("quantity", quantity, 0)
        label = quantity if isinstance(quantity, str) else f"theta[{quantity}]"
        limit = positive("at_most", at_most)
        return cls(Deviation(quantity), limit, name=name or f"precision of {label}")

    @property
    def sign(self) -> float:
        """1 for an upper limit, and -1 for a lower one."""
        return 1.0 if self.at_least is None else -1.0

    @property
    def limit(self) -> float:
        """The limit, which is 0 for a function that only allows or refuses."""
        return float(self.at_most or self.at_least or 0.0)

    def excess(self, values: Any) -> Any:
        """Return how far `values` are past the limit, relative to it. Negative is within."""
        return self.sign * (values - self.limit) / (abs(self.limit) or 1.0)

    def values(self, design: Any) -> Array:
        """Call a function of the design alone. A refusal is 1, and a permission -1."""
        place = f"the constraint {self.name!r} at design = {{}}"
        try:
            returned = self.function(design)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            remedy = "; one that takes theta too needs a probability" * isinstance(error, TypeError)
            where = place.replace("{}", describe.repr(design))
            raise ModelError(f"{where} raised {type(error).__name__}: {error}{remedy}") from error
        is_limited = self.at_most is not None or self.at_least is not None
        try:
            is_verdict = np.asarray(returned).dtype == bool
            values = as_numbers(returned).astype(float).ravel()
        except (NotNumbers, ValueError):
            is_verdict, values = is_limited, np.empty(0)
        if is_verdict == is_limited or np.isnan(values).any():
            expected = "numbers" if is_limited else "True or False, or have at_most or at_least"
            where = place.replace("{}", describe.repr(design))
            raise ModelError(f"{where} must return {expected}; got {describe.repr(returned)}")
        return values if is_limited else 1 - 2 * values


@dataclass(frozen=True)
class Check:
    """How one design stands against one constraint.

    Attributes
    ----------
    value, error : float
        The function's worst entry, its quantile at `probability`, or the expected posterior
        deviation; and the bound on that.
    holds : bool
        Whether the limit is kept even at the far end of the bound.
    binds : bool
        Whether a search was held back by it.
    """

    name: str
    value: float
    error: float
    at_most: float | None
    at_least: float | None
    probability: float | None
    holds: bool
    binds: bool = False

    @classmethod
    def of(cls, constraint: Constraint, value: float, error: float = 0.0) -> Check:
        """Return the verdict on a value of the constraint's function."""
        holds = bool(constraint.excess(value + constraint.sign * error) <= ROUNDING)
        limits = constraint.at_most, constraint.at_least
        return cls(constraint.name, value, error, *limits, constraint.probability, holds)

    def __str__(self) -> str:
        if self.at_most is None and self.at_least is None:
            return f"{self.name} {'allows' if self.holds else 'refuses'} it"
        limit = f"most {self.at_most:g}" if self.at_least is None else f"least {self.at_least:g}"
        bound = f" ± {round_up(self.error):.2g}" if self.error else ""
        share = f" on {self.probability * 100:g}% of the prior" if self.probability else ""
        return f"{self.name} is {self.value:.6g}{bound}{share}, and must be at {limit}"


class Infeasible(InputError):
    """No design that was tried keeps to all constraints.

    Attributes
    ----------
    design
        The nearest miss.
    checks : tuple of Check
        How it stands against each constraint.
    """

    def __init__(self, design: Any, checks: Iterable[Check]) -> None:
        self.design, self.checks = design, tuple(checks)
        super().__init__(self.explain(describe.repr(design)), "constraints")

    def explain(self, design: str, *more: str) -> str:
        """Return the message, with the nearest miss in these words, and `more` sentences on it."""
        faults = "; ".join(str(check) for check in self.checks if not check.holds)
        miss = f"no feasible design was found. The nearest miss is {design}, where {faults}."
        return " ".join(
            [miss, *more, f"Relax {'the limit' if more else 'that'}, or widen the search"]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Infeasible, (self.design, self.checks)


def require_probability(probability: Any) -> None:
    """Refuse a share of the prior that samples cannot show."""
    if not 1 - _MAX_PROBABILITY <= positive("probability", probability) <= _MAX_PROBABILITY:
        raise InputError(
            f"probability is a share of the prior, as in 0.95, and samples can show at most "
            f"{_MAX_PROBABILITY}; got {probability}",
            "probability",
        )


def read_constraints(given: Any) -> tuple[Constraint, ...]:
    """Return the argument `constraints`, each with a name. A bare function allows or refuses."""
    if isinstance(given, Constraint) or callable(given):
        given = [given]
    if isinstance(given, str | dict) or not isinstance(given, Iterable):
        raise InputTypeError(
            f"constraints must be like [oed.Constraint(function, at_most=80)], got {given!r}",
            "constraints",
        )
    constraints = []
    for index, one in enumerate(given):
        one = one if isinstance(one, Constraint) else Constraint(one)
        own = getattr(getattr(one.function, "function", one.function), "__name__", "")
        name = one.name or (own if own.isidentifier() else f"constraints[{index}]")
        constraints.append(replace(one, name=name))
    return tuple(constraints)


def outline(constraints: Iterable[Constraint]) -> list[Any]:
    """Return the constraints as plain data, by which ranks can check that they agree."""
    return [[one.name, one.at_most, one.at_least, one.probability] for one in constraints]
