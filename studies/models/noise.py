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
from oed.problem.noise import NoiseModel
from oed.problem.noise.grouped import Grouped
from studies.errors import at, suggest, under
from studies.models.base import Design, Model
from studies.models.code import load_function
from studies.schema.base import rename_keys
from studies.schema.formulas import find_formulas
from studies.schema.noise import Noise

_KINDS = ("strain", "temperature", "displacement")
_COUNTS = ("poisson", "bernoulli", "binomial")

Kinds = tuple[str, ...]


class StudyNoise:
    """The function from a design to its noise.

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
        self._uncertain = [name in model.prior.uncertain for name in model.prior.names]

    def __call__(self, design: Design) -> NoiseModel:
        """Return the noise of a design. Designs that it does not tell apart share one."""
        kinds = tuple(self._model.kinds(design) or ())
        known = self._model.prior.fixed | {
            key: float(value) for key, value in design.items() if isinstance(value, numbers.Real)
        }
        with under("noise"):
            pauses: tuple[float, ...] = ()
            if self._table.correlation_time is not None:
                if (found := self._model.pauses(design)) is None:
                    raise InputError(
                        "this model has no times to correlate by: give 'cov'.",
                        key="correlation_time",
                    )
                pauses = tuple(found.tolist())
            settings = tuple((name, known[name]) for name in sorted(self._names & known.keys()))
            return self._shared(kinds, settings, pauses)

    def deviations(self, design: Design, observations: np.ndarray) -> np.ndarray:
        """Return about how far each of these observations scatters, at the prior's medians."""
        return self(design).deviations(observations, self._model.prior.medians()[self._uncertain])

    def _build(
        self, kinds: Kinds, settings: tuple[tuple[str, float], ...], pauses: tuple[float, ...]
    ) -> NoiseModel:
        table, prior = self._table, self._model.prior
        known = dict(settings)
        for key, formula in self._formulas:
            for name in sorted(formula.names - {*prior.uncertain, *known}):
                remedy = suggest(name, [*prior.names, *self._model.base])
                with at(*key):
                    raise InputError(f'unknown name {name!r} in "{formula}". {remedy}')
        names, ranges = self._by_kind("distribution", kinds), self._by_kind("range", kinds)
        # Sensors that never saturate keep their faster likelihood, and may be correlated.
        may_part = table.cov is None and not self._function
        styles = [
            (name or "normal", may_part and ends is not None)
            for name, ends in zip(names, ranges, strict=True)
        ]
        groups = []
        for style in dict.fromkeys(styles):
            own = np.flatnonzero([one == style for one in styles])
            noise = self._plain(style[0], kinds, own, known)
            with under("correlation_time"):
                noise = self._correlated(noise, style, kinds, own, pauses) if pauses else noise
            if any(ranges[index] for index in own):
                ends = np.array([ranges[index] or (-np.inf, np.inf) for index in own], float)
                with under("range"):
                    if style[0] in _COUNTS or (table.cov and np.triu(table.cov, 1).any()):
                        raise InputError(
                            "only continuous readings with independent errors can saturate. "
                            "Remove this."
                        )
                noise = oed.Censored(noise, *ends.T)
            groups.append((own, noise))
        return Grouped(groups) if groups[1:] else groups[0][1]

    def _by_kind(self, key: str, kinds: Kinds) -> list[Any]:
        """Return the entry of `key` for each observation, or None. Without kinds, there is one."""
        if not isinstance(given := getattr(self._table, key), dict):
            return [given] * max(len(kinds), 1)
        with under(key):
            if not kinds:
                raise InputError("this model has no kinds of sensor: give one entry for all.")
            return list(map(rename_keys(given, _KINDS).get, kinds))

    def _plain(self, name: str, kinds: Kinds, own: np.ndarray, known: Values) -> NoiseModel:
        """Return the noise of the observations `own`, before limits and correlation times."""
        table, prior = self._table, self._model.prior
        if table.cov is not None:
            with under("cov"):
                _require_length(len(table.cov), len(kinds))
            return oed.GaussianNoise(cov=table.cov)

        def part(key: str, default: float | None, values: Values | None = None) -> np.ndarray:
            given = getattr(table, key) or (default or 0.0)
            with under(key):
                if isinstance(given, dict) and kinds:
                    return per_observation(given, tuple(kinds[i] for i in own), default, values)
                result = per_observation(given, kinds, default, values)
            return result[..., own] if kinds and result.shape[-1:] == (len(kinds),) else result

        if name in _COUNTS:
            return oed.Noise(_distribution(name, part("trials", 1).astype(int), None))

        def parts(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return sd and relative, for each row of theta if they depend on it."""
            values = {**known, **dict(zip(prior.uncertain, theta.T, strict=True))}
            return part("sd", None, values), part("relative", 0.0, values) * (name != "lognormal")

        def scale(outputs: np.ndarray, theta: np.ndarray) -> Any:
            if self._function:
                return self._function(outputs)
            floor, share = parts(theta) if self._is_uncertain else fixed
            return np.hypot(floor, share * outputs) if share.any() else floor

        thetas = prior.outskirts() if self._is_uncertain else prior.medians()[None]
        fixed = parts(thetas[:, self._uncertain])
        if self._is_uncertain or name != "normal":
            return oed.Noise(
                _distribution(name, part("df", None) if name == "student" else None, scale)
            )
        if self._function or fixed[1].any():
            return oed.GaussianNoise(sd=partial(scale, theta=np.empty(0)))
        return oed.GaussianNoise(sd=fixed[0])

    def _correlated(
        self,
        noise: Any,
        style: tuple[str, bool],
        kinds: Kinds,
        own: np.ndarray,
        pauses: tuple[float, ...],
    ) -> Any:
        """Return `noise` with the correlation times of the observations `own`."""
        memory = np.broadcast_to(
            per_observation(self._table.correlation_time, kinds, 0.0), len(kinds)
        )[own]
        if self._is_uncertain:
            raise InputError("this needs a known 'sd', and not one that depends on [prior].")
        if style == ("normal", False):
            with np.errstate(divide="ignore"), at():
                return oed.GaussianNoise(
                    noise.sd, correlation=np.exp(-np.take(pauses, own) / memory)
                )
        if memory.any():
            raise InputError(
                f"this needs normal noise without a 'range', which the "
                f"{kinds[own[memory.argmax()]]} sensors do not have. Give it "
                "as a table by kind, for the other sensors."
            )
        return noise


def _distribution(name: str, shape: np.ndarray | None, scale: Any) -> Callable[..., Any]:
    """Return the function from the outputs and theta to the distribution of the data."""
    from scipy import stats

    families: dict[str, Callable[..., Any]] = {
        "normal": lambda y, theta: stats.norm(y, scale(y, theta)),
        "student": lambda y, theta: stats.t(shape, y, scale(y, theta)),
        "lognormal": lambda y, theta: stats.lognorm(scale(y, theta), scale=y),
        "poisson": lambda y, theta: stats.poisson(y),
        "bernoulli": lambda y, theta: stats.bernoulli(y),
        "binomial": lambda y, theta: stats.binom(shape, y),
    }
    return families[name]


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
                    raise InputError(f"there are {kind} sensors, so they need a value here.")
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
