"""The record that every estimator returns."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple

from oed.notebook import round_up, table

SOURCES = ("statistical", "inner_bias", "discretization", "surrogate", "truncation")


class Trace(NamedTuple):
    """The signed measurements behind a part of a bound, which may cancel between two designs.

    Attributes
    ----------
    basis : str
        What they were measured on. Only traces of one kind and basis can be subtracted.
    bound : float
        How much of the estimate's `error` they account for.
    correction, ratio : float
        Of steps in h: what extrapolation added to the value, and how fast the outputs converge.
    """

    kind: Literal["gaps", "steps", "draws"]
    basis: str
    bound: float
    rows: list[list[float]]
    correction: float = 0.0
    ratio: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A value with its error bound, and how both came about.

    Attributes
    ----------
    value : float
        The estimate; in nats for an EIG.
    error : float
        Bound on the distance from `value` to `target`, at `confidence`. It is the sum of
        `budget`, and infinite where the run gives no ground for a bound.
    converged : bool
        Whether `error` is within `tol`. Without a tolerance: whether there is a bound and the
        inner samples found the posterior.
    budget : dict
        `error` by source: statistical, inner_bias, discretization, surrogate, truncation.
    evaluations : int
        Calls of the real model, one per parameter vector, over all ranks.
    h : float or None
        The finest resolution used.
    target : str
        What `value` estimates.
    method, scheme : str
        The method asked for, and the scheme that ran.
    n_outer, n_inner, replicates : int
        Points per replicate in each loop, and the number of replicates.
    work : int
        Counted work, in the units of `max_work`.
    notes : tuple of str
        Choices made on the way.
    cause : str or None
        Why the run did not converge, and the remedy.
    samples : tuple of float
        The value of each replicate. Runs with one seed can be compared in pairs.
    unseen : float or None
        Behaviour of the model on a smaller share of the prior than this may have been missed,
        and is not in `error`.
    excluded : float or None
        With ``failures="exclude"``, the share of the prior on which the model fails.
    traces : tuple of Trace
        What `compare` and `select` pair beside `samples`. Its form may change.
    """

    value: float
    error: float
    converged: bool
    budget: dict[str, float]
    evaluations: int
    h: float | None
    target: str
    method: str
    scheme: str
    n_outer: int
    n_inner: int
    replicates: int
    confidence: float
    tol: float | None
    work: int
    notes: tuple[str, ...]
    cause: str | None
    samples: tuple[float, ...] = field(repr=False)
    unseen: float | None = None
    excluded: float | None = None
    traces: tuple[Trace, ...] = field(default=(), repr=False, compare=False)

    def __str__(self) -> str:
        text = f"{self.value:.6f} ± {round_up(self.error):.2g} ({self.confidence:.0%} confidence)"
        return text if self.converged else f"{text}; not converged: {self.cause}"

    def _repr_html_(self) -> str:
        rows = [
            (source.replace("_", " "), f"{round_up(part):.1e}")
            for source, part in self.budget.items()
        ]
        headings = str(self), "error bound"
        notes = f"The bound holds for {self.target}.", *self.notes
        return table(headings, rows, notes, list(self.budget.values()))

    def to_dict(self) -> dict[str, Any]:
        """Return the record in a form that strict JSON holds: an infinite bound becomes None."""
        return asdict(self) | {
            "error": _finite_or_none(self.error),
            "budget": {source: _finite_or_none(part) for source, part in self.budget.items()},
            "notes": list(self.notes),
            "samples": list(self.samples),
            "traces": list(map(list, self.traces)),
        }

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Estimate:
        """Rebuild the estimate that `to_dict` gave. Other keys in `record` are ignored."""
        # Older records lack these.
        record = {"unseen": None, "excluded": None, "traces": ()} | record
        known = {key: record[key] for key in cls.__dataclass_fields__}
        restored: dict[str, Any] = {
            "error": _infinite_if_none(record["error"]),
            "budget": {key: _infinite_if_none(part) for key, part in record["budget"].items()},
            "notes": tuple(record["notes"]),
            "samples": tuple(record["samples"]),
            "traces": tuple(Trace(*trace) for trace in record["traces"]),
        }
        return cls(**(known | restored))


def _finite_or_none(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


def _infinite_if_none(bound: float | None) -> float:
    return math.inf if bound is None else bound
