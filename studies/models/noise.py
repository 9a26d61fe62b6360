"""``[noise]``, applied to the observations of a design."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import oed
from fem.formulas import Values, read
from oed.errors import InputError
from studies.errors import at, suggest, under
from studies.models.base import Design, Model
from studies.models.code import load_function
from studies.schema.base import rename_keys
from studies.schema.formulas import find_formulas
from studies.schema.noise import Noise

_KINDS = ("strain", "temperature", "displacement")

Kinds = tuple[str, ...]


class NoiseModel:
    """The function from a design to its `oed.GaussianNoise` or `oed.Noise`.

    Attributes
    ----------
    files
        The source files of a noise ``function``.
    """

    def __init__(self, table: Noise, model: Model, folder: Path) -> None:
        self._table, self._model = table, model
        self._shared = lru_cache(maxsize=64)(self._build)
        self._function = None
        self.files: tuple[Path, ...] = ()
        if table.function:
            with at("noise", "function"):
                self._function, self.files = load_function(table.function, folder)
        self._formulas = list(find_formulas(table.resolved()))
        self._names = set().union(*(formula.names for _, formula in self._formulas))
        self._is_uncertain = not self._names.isdisjoint(model.prior.uncertain)

    def __call__(self, design: Design) -> oed.GaussianNoise | oed.Noise:
        """Return the noise of a design. Designs that it does not tell apart share one."""
        kinds = tuple(self._model.kinds(design) or ())
        known = self._model.prior.fixed | {
            key: float(value) for key, value in design.items() if isinstance(value, numbers.Real)
        }
        with under("noise"):
            settings = tuple((name, known[name]) for name in sorted(self._names & known.keys()))
            noise = self._shared(kinds, settings)
        if self._table.correlation_time is None:
            return noise
        with under("noise", "correlation_time"):
            if (pauses := self._model.pauses(design)) is None:
                raise InputError("this model has no times to correlate by: give 'cov'.")
            if not isinstance(noise, oed.GaussianNoise):
                raise InputError("this needs a known 'sd', and not one that depends on [prior].")
            memory = per_observation(self._table.correlation_time, kinds, 0.0)
            with np.errstate(divide="ignore"), at():
                return oed.GaussianNoise(noise.sd, correlation=np.exp(-pauses / memory))

    def deviations(self, design: Design, observations: np.ndarray) -> np.ndarray:
        """Return about how far each of these observations scatters, at the prior's medians."""
        noise, outputs, prior = self(design), observations[None], self._model.prior
        if not isinstance(noise, oed.GaussianNoise):
            theta = prior.medians()[None, [name in prior.uncertain for name in prior.names]]
            data = noise.function(outputs, theta)
            quartiles = (data.ppf(0.75) - data.ppf(0.25)) / 1.349
            sd = np.where(np.isfinite(data.std()), data.std(), quartiles)
        elif noise.cov is not None:
            sd = np.sqrt(np.diag(noise.cov))
        else:
            sd = noise.sd(outputs) if callable(noise.sd) else noise.sd
        return np.broadcast_to(sd, outputs.shape)[0]

    def _build(
        self, kinds: Kinds, settings: tuple[tuple[str, float], ...]
    ) -> oed.GaussianNoise | oed.Noise:
        table, prior = self._table, self._model.prior
        known = dict(settings)
        for key, formula in self._formulas:
            for name in sorted(formula.names - {*prior.uncertain, *known}):
                remedy = suggest(name, [*prior.names, *self._model.base])
                with at(*key):
                    raise InputError(f'unknown name {name!r} in "{formula}". {remedy}')
        if table.cov is not None:
            with under("cov"):
                _require_length(len(table.cov), len(kinds))
            return oed.GaussianNoise(cov=table.cov)

        def parts(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return sd and relative, for each row of theta if they depend on it."""
            values = known | dict(zip(prior.uncertain, theta.T, strict=True))
            with under("sd"):
                floor = per_observation(table.sd or 0.0, kinds, None, values)
            with under("relative"):
                return floor, per_observation(table.relative or 0.0, kinds, 0.0, values)

        def scale(outputs: np.ndarray, theta: np.ndarray) -> Any:
            if self._function:
                return self._function(outputs)
            floor, share = parts(theta) if self._is_uncertain else fixed
            return np.hypot(floor, share * outputs) if share.any() else floor

        columns = [name in prior.uncertain for name in prior.names]
        fixed = parts(
            prior.outskirts()[:, columns] if self._is_uncertain else prior.medians()[None, columns]
        )
        if self._is_uncertain or table.distribution not in (None, "normal"):
            return oed.Noise(_distribution(table, kinds, scale))
        if self._function or fixed[1].any():
            return oed.GaussianNoise(sd=partial(scale, theta=np.empty(0)))
        return oed.GaussianNoise(sd=fixed[0])


def _distribution(table: Noise, kinds: Kinds, scale: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function from the outputs and theta to the distribution of the data."""
    from scipy import stats

    with under("trials"):
        trials = per_observation(table.trials or 1, kinds, None).astype(int)
    families: dict[str, Callable[..., Any]] = {
        "normal": lambda y, theta: stats.norm(y, scale(y, theta)),
        "student": lambda y, theta: stats.t(table.df, y, scale(y, theta)),
        "lognormal": lambda y, theta: stats.lognorm(scale(y, theta), scale=y),
        "poisson": lambda y, theta: stats.poisson(y),
        "bernoulli": lambda y, theta: stats.bernoulli(y),
        "binomial": lambda y, theta: stats.binom(trials, y),
    }
    return families[table.distribution or "normal"]


def per_observation(
    given: Any, kinds: Kinds, default: float | None, values: Values | None = None
) -> np.ndarray:
    """Return a number, a list or a table by kind, with the observations on the last axis.

    Where it holds formulas in arrays of `values`, their rows are on an axis before that.
    """
    if isinstance(given, dict):
        if not kinds:
            raise InputError("this model has no kinds of sensor: give a number or a list.")
        by_kind, parts = rename_keys(given, _KINDS), {}
        for kind in dict.fromkeys(kinds):
            with under(kind):
                if (value := by_kind.get(kind, default)) is None:
                    raise InputError(f"there are {kind} sensors, so they need a deviation here.")
                parts[kind] = per_observation(value, (kind,) * kinds.count(kind), default, values)
        rows = np.broadcast_shapes(*(part.shape[:-1] for part in parts.values()))
        result = np.empty((*rows, len(kinds)))
        for kind, part in parts.items():
            result[..., np.array(kinds) == kind] = part
        return result
    if isinstance(given, list):
        _require_length(len(given), len(kinds))
        if any(isinstance(entry, str) for entry in given):
            result = np.stack(np.broadcast_arrays(*(read(one)(values or {}) for one in given)), -1)
        else:
            result = np.array(given, dtype=float)
    else:
        result = np.array(read(given)(values or {}))
        result = result[:, None] if result.ndim else result
    if not np.all(np.isfinite(result) & (result >= 0)):
        where = " on all of the prior" * (result.ndim > 1)
        raise InputError(f"this must be positive{where}, got {given}.")
    return result


def _require_length(given: int, observations: int) -> None:
    if observations and given != observations:
        raise InputError(
            f"expected one entry for each of the {observations} observations "
            f"(sensors times observation times), got {given}."
        )
