"""From one table with the keys of ``[noise]`` to the noise of some instruments."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import oed
from fem.formulas import Values, read
from fem.layout import Film
from fem.sensors import KINDS
from fem.sensors.pixels import Pixels
from oed import InputError
from oed.internal import AnyNoise, ConstantGaussian, Frames, Picture, join
from studies.errors import at, suggest, under
from studies.models.base import Design, StudyModel
from studies.models.code import load_function
from studies.models.noise.entries import (
    Kinds,
    Settings,
    Traces,
    for_some,
    kinds_of,
    per_observation,
    require_length,
)
from studies.models.noise.slow import slow_noise
from studies.schema.base import rename_keys
from studies.schema.formulas import find_formulas
from studies.schema.noise import NoiseKeys

_COUNTS = ("poisson", "bernoulli", "binomial")


class FrameNoise(NamedTuple):
    """The noise of one camera.

    Attributes
    ----------
    sd, picture
        The deviation of a pixel, and the correlation within a frame.
    whole, compressed
        The noise of the film, and that of its compression to so many numbers for each frame.
    """

    sd: float
    picture: Picture
    whole: AnyNoise
    compressed: Callable[[int], AnyNoise]


class _Style(NamedTuple):
    """What observations must have in common to share one noise."""

    distribution: str
    saturates: bool
    is_slow: bool


class NoiseTable:
    """One table with the keys of ``[noise]``."""

    def __init__(self, table: NoiseKeys, model: StudyModel, folder: Path) -> None:
        self._table, self._model, self._folder = table, model, folder
        self._noises = lru_cache(maxsize=64)(self._build)
        self._frames = lru_cache(maxsize=8)(self._build_frames)
        self._function = None
        self.files: tuple[Path, ...] = ()
        if table.function:
            with at("noise", "function"):
                self._function, self.files, _ = load_function(table.function, folder)
        self._formulas = list(find_formulas(table.resolved()))
        self._names = set().union(*(formula.names for _, formula in self._formulas))
        if table.relative is not None:
            self._names |= model.zero_names
        white = (formula.names for key, formula in self._formulas if key[0] != "slow")
        self._is_uncertain = not set().union(*white).isdisjoint(model.prior.uncertain)

    def noise(
        self, design: Design, instruments: tuple[Traces, ...], times: bytes = b""
    ) -> AnyNoise:
        """Return the noise of `instruments`, or of a model that has none and is read at `times`."""
        return self._noises(instruments, self._settings(design), times)

    def of_frames(self, design: Design, film: Film, is_rigid: bool) -> FrameNoise:
        """Return the noise of a camera whose frames are whitened as wholes."""
        instrument = Traces(film.instrument.kind, 1, film.times.tobytes())
        return self._frames(film.pixels, instrument, is_rigid, self._settings(design))

    def _settings(self, design: Design) -> Settings:
        """Return the numbers that it depends on. Designs that agree in them share a noise."""
        prior = self._model.prior
        numeric = (item for item in design.items() if isinstance(item[1], numbers.Real))
        known = prior.fixed | {key: float(value) for key, value in numeric}
        for key, formula in self._formulas:
            for name in sorted(formula.names - {*prior.uncertain, *known}):
                remedy = suggest(name, [*prior.names, *self._model.base])
                with at(*key):
                    raise InputError(f'unknown name {name!r} in "{formula}". {remedy}')
        return tuple((name, known[name]) for name in sorted(self._names & known.keys()))

    def with_sd(self, sd: np.ndarray) -> NoiseTable:
        """Return it with a deviation for each reading, which is NaN for a missing one."""
        own = {"sd": np.where(sd > 0, sd, np.nanmax(sd)).ravel().tolist()}
        table = self._table
        if table.sd is None and not (table.relative or table.cov or self._function):
            raise InputError("counts have no deviation of their own. Remove this.")
        table = table.model_copy(update=own | dict.fromkeys(("relative", "cov", "function")))
        return NoiseTable(table, self._model, self._folder)

    def memory(self, kind: str) -> float:
        """Return the longest correlation time of such sensors."""
        return float(np.max(self._by_kind("correlation_time", (kind,))[0] or 0.0))

    def slow_memory(self, design: Design, kinds: Kinds) -> float:
        """Return the longest correlation time of such sensors' slow errors, at the medians."""
        if not self._by_kind("slow.sd", kinds)[0]:
            return 0.0
        prior, (given,) = self._model.prior, self._by_kind("slow.correlation_time", kinds)
        medians = dict(self._settings(design)) | dict(
            zip(prior.names, prior.medians(), strict=True)
        )
        return float(per_observation(given, (), None, medians).max())

    def is_normal(self, kinds: Kinds) -> bool:
        """Tell whether such a sensor has normal errors, which are independent of the others'."""
        name, ends = (self._by_kind(key, kinds)[0] for key in ("distribution", "range"))
        return name in (None, "normal") and not (ends or self._table.cov)

    def is_correlated_in_frame(self, kind: str) -> bool:
        """Tell whether the errors of such a camera are correlated within a frame."""
        return bool(self._by_kind("correlation_length", (kind,))[0])

    def _build_frames(
        self, pixels: Pixels, instrument: Traces, is_rigid: bool, settings: Settings
    ) -> FrameNoise:
        table = self._table
        keys = "sd", "relative", "distribution", "range", "correlation_length", "slow.sd"
        sd, relative, name, ends, length, slow = (
            self._by_kind(x, (instrument.kind,))[0] for x in keys
        )
        is_plain = not (
            relative or ends or slow or table.cov or self._function or isinstance(sd, list)
        )
        names = read(sd or 0).names | read(length or 0).names if is_plain else None
        if names is None or name not in (None, "normal") or names - dict(settings).keys():
            raise InputError(
                "a camera with a correlation_length, with rigid = true or with over a million "
                "readings needs normal noise with one known 'sd', and none that is 'slow'. Give it "
                "a 'noise' of its own."
            )
        with under("sd"):
            sd = float(per_observation(table.sd, (instrument.kind,), None, dict(settings)).item())
            oed.GaussianNoise(sd)
        with under("correlation_length"):
            length = float(per_observation(length or 0.0, (), None, dict(settings)))
        rho = math.exp(-pixels.pitch / length) if length else 0.0
        if rho > 1 - 1e-6:
            raise InputError("this spans a million pixels. Check its unit.", "correlation_length")
        is_seen = np.broadcast_to(pixels.is_seen, (len(pixels.components), *pixels.is_seen.shape))
        motions = np.array(list(rigid_motions(pixels.points))) if is_rigid else None
        picture, links = (
            Picture(is_seen, rho, motions, pixels.scattered),
            self._links((instrument,)),
        )
        short = cache(lambda width: oed.GaussianNoise(1.0, correlation=np.tile(links, width)))
        return FrameNoise(sd, picture, ConstantGaussian(Frames(sd, picture, links)), short)

    def _links(self, instruments: tuple[Traces, ...]) -> np.ndarray:
        """Return the correlation of each error with the one before."""
        kinds = kinds_of(instruments)
        with under("correlation_time"):
            if not kinds:
                raise InputError("this model has no times to correlate by: give 'cov'.")
            memory = per_observation(self._table.correlation_time or 0.0, kinds, 0.0)
        pauses = (
            np.tile(np.diff(np.frombuffer(x.times), prepend=-np.inf), x.traces) for x in instruments
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            links = np.nan_to_num(np.exp(-np.concatenate(list(pauses)) / memory))
        if np.any(links == 1):
            raise InputError(
                "frames with one time would share one error. Keep one.", "correlation_time"
            )
        return links

    def _build(self, instruments: tuple[Traces, ...], settings: Settings, times: bytes) -> AnyNoise:
        """Join the noises of the groups of observations that have one style."""
        table, known = self._table, dict(settings)
        kinds = kinds_of(instruments)
        if table.correlation_length is not None and not kinds:
            raise InputError("this model has no cameras: give 'cov'.", "correlation_length")
        links = None if table.correlation_time is None else self._links(instruments)
        names, ranges, slows = (
            self._by_kind(x, kinds) for x in ("distribution", "range", "slow.sd")
        )
        # Sensors that never saturate keep their faster likelihood, and may be correlated.
        may_part = table.cov is None and not self._function
        styles = [
            (name or "normal", may_part and ends is not None, bool(slow))
            for name, ends, slow in zip(names, ranges, slows, strict=True)
        ]
        groups = []
        for style in map(_Style._make, dict.fromkeys(styles)):
            own = np.flatnonzero([one == style for one in styles])
            if style.is_slow:
                groups.append((own, self._slow(instruments or (Traces("", 1, times),), own, known)))
                continue
            noise = self._plain(style.distribution, kinds, own, known)
            if links is not None:
                with under("correlation_time"):
                    noise = self._correlated(noise, style, kinds, own, links)
            if any(ranges[index] for index in own):
                if style.distribution in _COUNTS or (table.cov and np.triu(table.cov, 1).any()):
                    raise InputError(
                        "only continuous readings with independent errors can saturate. "
                        "Remove this.",
                        "range",
                    )
                ends = np.array([ranges[index] or (-np.inf, np.inf) for index in own], float)
                noise = oed.Censored(noise, *ends.T)
            groups.append((own, noise))
        return join(groups)

    def _slow(self, instruments: tuple[Traces, ...], own: np.ndarray, known: Values) -> AnyNoise:
        """Return the noise of the observations `own`, which have slow errors."""
        kinds = kinds_of(instruments) if instruments[0].kind else ()
        some = tuple({kinds[index]: None for index in own if kinds})
        for key in "distribution", "range", "relative", "correlation_time":
            if any(entry not in (None, 0, "normal") for entry in self._by_kind(key, some)):
                raise InputError(
                    f"this is added to white normal noise with a plain 'sd', so these sensors can "
                    f"have no '{key}'. Remove that, or give both by kind, for different sensors.",
                    "slow",
                )
        return slow_noise(self._table, instruments, some, self._model.prior, known)

    def _by_kind(self, key: str, kinds: Kinds) -> list[Any]:
        """Return the entry of `key` for each observation, or None. Without kinds, there is one."""
        given: Any = self._table
        for step in key.split("."):
            given = getattr(given, step, None)
        if not isinstance(given, dict):
            return [given] * max(len(kinds), 1)
        with under(key):
            if not kinds:
                raise InputError("this model has no kinds of sensor: give one entry for all.")
            return list(map(rename_keys(given, KINDS).get, kinds))

    def _plain(self, name: str, kinds: Kinds, own: np.ndarray, known: Values) -> AnyNoise:
        """Return the noise of the observations `own`, before limits and correlation times."""
        table, prior = self._table, self._model.prior
        if table.cov is not None:
            with under("cov"):
                require_length(len(table.cov), len(kinds))
            return oed.GaussianNoise(cov=table.cov)

        def part(key: str, default: float | None, values: Values | None = None) -> np.ndarray:
            with under(key):
                return for_some(own, getattr(table, key) or default or 0.0, kinds, default, values)

        if name in _COUNTS:
            return oed.Noise(_distribution(name, part("trials", 1).astype(int), None))

        zeros = self._model.zeros(dict(known), [kinds[index] for index in own if kinds])

        def parts(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return sd and relative, for each row of theta if they depend on it."""
            values = {**known, **dict(zip(prior.uncertain, theta.T, strict=True))}
            return part("sd", None, values), part("relative", 0.0, values) * (name != "lognormal")

        def scale(outputs: np.ndarray, theta: np.ndarray) -> Any:
            if self._function:
                return self._function(outputs)
            floor, share = parts(theta) if self._is_uncertain else fixed
            return np.hypot(floor, share * (outputs - zeros)) if share.any() else floor

        thetas = prior.outskirts() if self._is_uncertain else prior.medians()[None]
        fixed = parts(prior.without_fixed(thetas))
        if self._is_uncertain or name != "normal":
            return oed.Noise(
                _distribution(name, part("df", None) if name == "student" else None, scale)
            )
        if self._function or fixed[1].any():
            return oed.GaussianNoise(sd=partial(scale, theta=np.empty(0)))
        return oed.GaussianNoise(sd=fixed[0])

    def _correlated(
        self, noise: Any, style: _Style, kinds: Kinds, own: np.ndarray, links: np.ndarray
    ) -> Any:
        """Return `noise` with the correlation times of the observations `own`."""
        memory = np.broadcast_to(
            per_observation(self._table.correlation_time, kinds, 0.0), len(kinds)
        )[own]
        if self._is_uncertain:
            raise InputError("this needs a known 'sd', and not one that depends on [prior].")
        if style.distribution == "normal" and not style.saturates:
            with at():
                return oed.GaussianNoise(noise.sd, correlation=links[own])
        if memory.any():
            raise InputError(
                f"this needs normal noise without a 'range', which the "
                f"{kinds[own[memory.argmax()]]} sensors do not have. Give it "
                "as a table by kind, for the other sensors."
            )
        return noise


def rigid_motions(points: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the displacements of each small translation and rotation, component after component."""
    x, axes = (points - points.mean(axis=0)) / (np.ptp(points) or 1.0), np.eye(points.shape[1])
    yield from (np.repeat(axis, len(x)) for axis in axes)
    for i, j in combinations(range(len(axes)), 2):
        yield (np.outer(axes[j], x[:, i]) - np.outer(axes[i], x[:, j])).ravel()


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
