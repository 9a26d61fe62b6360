"""The options that every estimator takes, checked in one place."""

from __future__ import annotations

import difflib
import math
import numbers
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, cast

from oed.errors import InputError, InputTypeError

METHODS = ("auto", "rdlqmc", "dlmc")
FAILURES = ("stop", "exclude")
DEFAULT_TOL = 1e-2
DEFAULT_MAX_WORK = 4e10
MAX_POINTS = 2**30
MAX_REPLICATES = 2**16


@dataclass(frozen=True)
class Prediction:
    """A quantity that will not be measured, but that the experiment should tell us about.

    The EIG is then the information in the data about its value, to the precision `sd`.

    Parameters
    ----------
    function : callable or Discretized
        ``function(theta)`` maps shape (n, d_theta) to (n, k), or to (n,). A `Discretized` is
        called as a model is, at `design`, and refined like one.
    sd : float or sequence of k floats
        Finer differences are of no interest. It is as if they were hidden by Gaussian noise.
    vectorized, expensive
        As for a `Problem`.
    """

    function: Callable[..., Any]
    sd: Any
    design: Any = None
    vectorized: bool = True
    expensive: bool | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputTypeError(
                f"function must be callable as function(theta), got {self.function!r}", "function"
            )
        sd = self.sd.tolist() if hasattr(self.sd, "tolist") else self.sd
        for one in sd if isinstance(sd, list | tuple) and sd else [sd]:
            positive("sd", one)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Options of `eig`, `compare`, `optimize` and their relatives.

    Parameters
    ----------
    tol : float, optional
        Error to reach, in nats. Default 1e-2, or none when both sample counts are fixed.
    seed : int
        Determines the result, on any number of ranks.
    method : {"auto", "rdlqmc", "dlmc"}
        The cheapest sound scheme, the paper's estimator, or plain double-loop Monte Carlo.
    n_outer, n_inner : int, optional
        Fixed points per replicate, rounded up to a power of two.
    replicates : int
        Independent randomizations; their spread gives the statistical error.
    interest : sequence of int or str, optional
        What to learn about: parameters by index, and the problem's `derived` quantities by name.
        All else is integrated out.
    prediction : Prediction, optional
        A function of the parameters to learn about, in place of `interest`.
    h : float, optional
        Fixed resolution of a discretized model. The target is then the EIG at that `h`.
    confidence : float
        Probability with which the error bound holds.
    chebyshev : bool
        Use Chebyshev's constant, which does not assume normal replicates.
    truncate : bool
        Cut Gaussian noise and priors at the paper's c(tol).
    surrogate : bool
        Allow an interpolant to stand in for the model.
    max_work : float, optional
        Limit in units of one likelihood term, about a nanosecond. Default 4e10.
    max_evaluations : int, optional
        Limit on calls of the model. Default 100,000 for an expensive model, else none.
    max_unseen : float, optional
        The largest share of the prior that the check of the model may miss, at about 3 / this
        evaluations. By default an expensive model's is several percent.
    store : path, optional
        A folder that keeps every evaluation of an expensive model, for this call and later ones.
    failures : {"stop", "exclude"}
        What a failed evaluation does: end the run, or condition the prior on success.
    pilot : Pilot, optional
        What `oed.pilot` returned for this `method`. The run starts from its plan, or plans from its
        laws if `tol` differs, and runs no pilot of its own.
    """

    tol: float | None = None
    seed: int = 0
    method: str = "auto"
    n_outer: int | None = None
    n_inner: int | None = None
    replicates: int = 16
    interest: Sequence[int | str] | None = None
    prediction: Prediction | None = None
    h: float | None = None
    confidence: float = 0.95
    chebyshev: bool = False
    truncate: bool = False
    surrogate: bool = True
    max_work: float | None = None
    max_evaluations: int | None = None
    max_unseen: float | None = None
    store: str | os.PathLike[str] | None = None
    failures: str = "stop"
    pilot: Any = None

    def __post_init__(self) -> None:
        def store(key: str, value: object) -> None:
            object.__setattr__(self, key, value)

        if self.method not in METHODS:
            raise InputError(f"method must be one of {METHODS}, got {self.method!r}", "method")
        if self.failures not in FAILURES:
            raise InputError(
                f"failures must be one of {FAILURES}, got {self.failures!r}", "failures"
            )
        for key in ("tol", "h", "max_work", "max_unseen"):
            if getattr(self, key) is not None:
                store(key, positive(key, getattr(self, key)))
        for key, most in (
            ("n_outer", MAX_POINTS),
            ("n_inner", MAX_POINTS),
            ("max_evaluations", None),
        ):
            if getattr(self, key) is not None:
                store(key, whole(key, getattr(self, key), 1, most))
        store("seed", whole("seed", self.seed, 0))
        store("replicates", whole("replicates", self.replicates, 1, MAX_REPLICATES))
        if positive("confidence", self.confidence) >= 1:
            raise InputError(
                f"confidence must be below 1, as in 0.95; got {self.confidence}", "confidence"
            )
        if self.max_unseen and self.max_unseen >= 1:
            raise InputError(
                f"max_unseen is a share of the prior, as in 1e-3; got {self.max_unseen}",
                "max_unseen",
            )
        if self.interest is not None:
            store("interest", _indices(self.interest))
        if self.store is not None:
            store("store", _folder("store", self.store))
        if not isinstance(self.prediction, Prediction | None):
            raise InputTypeError(
                "prediction must be like oed.Prediction(lambda theta: ..., sd=0.01), got "
                f"{self.prediction!r}",
                "prediction",
            )
        if self.pilot is not None and getattr(self.pilot, "method", None) != self.method:
            raise InputError(
                "pilot must be what oed.pilot returned for the same method, 'rdlqmc' or 'dlmc'; "
                f"the method here is {self.method!r}",
                "pilot",
            )
        if self.prediction and self.interest:
            raise InputError("interest and prediction are two goals; give one", "prediction")
        if self.prediction or self.method != "auto":
            self.refuse_exclusion("a prediction" if self.prediction else "the paper's estimators")
        if self.tol is None and not self.fixed_sizes:
            store("tol", DEFAULT_TOL)

    def refuse_exclusion(self, what: str) -> None:
        """Refuse to exclude failures with `what`, which cannot condition on them."""
        if self.failures == "exclude":
            raise InputError(
                f'failures = "exclude" does not work with {what}; narrow the prior to where the '
                "model holds",
                "failures",
            )

    @property
    def fixed_sizes(self) -> bool:
        """Whether both sample counts are given."""
        return self.n_outer is not None and self.n_inner is not None


def interest_columns(settings: Settings) -> tuple[int, ...] | None:
    """Return the parameters among the `interest`, without the derived quantities; or None."""
    return tuple(one for one in settings.interest or () if isinstance(one, int)) or None


def parse_options(options: dict[str, Any]) -> Settings:
    """Return the settings for keyword `options`, naming the nearest option to a misspelled one."""
    known = [field.name for field in fields(Settings)]
    for key in options:
        if key not in known:
            nearest = difflib.get_close_matches(key, known, n=1)
            remedy = f"did you mean {nearest[0]!r}?" if nearest else f"the options are {known}"
            raise InputTypeError(f"unknown option {key!r}; {remedy}", key)
    return Settings(**options)


def positive(key: str, value: Any) -> float:
    """Return `value` as a finite positive number, or raise."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{key} must be a positive number, got {value!r}", key)
    if not 0 < float(value) < math.inf:
        raise InputError(f"{key} must be positive and finite, got {value}", key)
    return float(value)


def whole(key: str, value: Any, least: int, most: int | None = None) -> int:
    """Return `value` as an integer from `least` to `most`, or raise."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise InputTypeError(f"{key} must be a whole number, got {value!r}", key)
    count = int(cast(float, value))
    if count < least:
        raise InputError(f"{key} must be at least {least}, got {count}", key)
    if most is not None and count > most:
        raise InputError(f"{key} = {count:,} is past the limit of {most:,}; lower it", key)
    return count


def _folder(key: str, value: Any) -> str:
    """Return an absolute path, since a model may change the working folder."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputTypeError(f"{key} must be the path of a folder, got {value!r}", key)
    path = os.path.abspath(os.path.expanduser(os.fsdecode(value)))
    if os.path.exists(path) and not os.path.isdir(path):
        raise InputError(f"{path} is a file, but {key} must be a folder; choose another", key)
    return path


def _indices(interest: Any) -> tuple[int | str, ...]:
    if isinstance(interest, str) or not isinstance(interest, Iterable):
        raise InputTypeError(
            f"interest must be a list of parameter indices, as in [0]; got {interest!r}", "interest"
        )
    indices = tuple(x if isinstance(x, str) else whole("interest", x, 0) for x in interest)
    if not indices or len(set(indices)) < len(indices):
        raise InputError(
            f"interest must name one or more parameters, each once; got {list(indices)}", "interest"
        )
    return indices
