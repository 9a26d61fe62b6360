"""``[noise]``, applied to the observations of a design."""

from __future__ import annotations

import json
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, lru_cache, partial
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import oed
from fem.formulas import Values, read
from fem.layout import Channel, Film
from fem.sensors import KINDS
from fem.sensors.pixels import Pixels
from oed import InputError
from oed.internal import Frames, NoiseModel, Picture, StructuredNoise, join
from studies.errors import at, suggest, under
from studies.models.base import Design, Model
from studies.models.code import load_function
from studies.models.compression import Compression
from studies.models.films import long_films
from studies.schema.base import parse, rename_keys
from studies.schema.formulas import find_formulas
from studies.schema.noise import Noise
from studies.schema.specimen import CAMERAS

_COUNTS = ("poisson", "bernoulli", "binomial")

Kinds = tuple[str, ...]
Settings = tuple[tuple[str, float], ...]

#: The ends of some runs of observations, and their noise.
_Part = tuple[tuple[tuple[int, int], ...], NoiseModel]


class _Run(NamedTuple):
    """The observations of one instrument, as far as its noise depends on them."""

    kind: str
    traces: int
    times: bytes


class StudyNoise:
    """The function from a design to its noise.

    Attributes
    ----------
    files
        The source files of a noise ``function``.
    """

    def __init__(self, table: Noise, model: Model, folder: Path) -> None:
        self._model, self._shared = model, _Table(table, model, folder)
        self._own = lru_cache(maxsize=16)(
            lambda text: _Table(parse(Noise, json.loads(text)), model, folder)
        )
        self._join = lru_cache(maxsize=64)(_join)
        self.files = self._shared.files

    def __call__(self, design: Design) -> NoiseModel:
        """Return the noise of a design. Designs that it does not tell apart share one."""
        layout = self._model.layout(design)
        return self._of(design, layout.channels, long_films(layout)) if layout else self._of(design)

    def of_readings(
        self, design: Design, channels: Sequence[Channel], sds: Sequence[np.ndarray | None]
    ) -> NoiseModel:
        """Return the noise of measured `channels`, some of which have deviations of their own."""
        if not channels and sds[0] is not None:
            table = self._shared.with_sd(np.concatenate(sds))
            return table.noise((), table.settings(self._known(design)))
        short = [one for one in channels if isinstance(one, Film) and one.instrument.compression]
        return self._of(design, channels, short, dict(zip(channels, sds, strict=False)))

    def memory(self, kind: str) -> float:
        """Return the correlation time of such sensors."""
        return self._shared.memory(kind)

    def require_additive(self, design: Design, channel: Channel | None) -> float:
        """Refuse noise that no offset can be added to; return its correlation time."""
        table = self._table_of(design, channel)[0] if isinstance(channel, Film) else self._shared
        kinds = (channel.instrument.kind,) if channel else ()
        if not table.is_normal(kinds):
            raise InputError(
                "this needs normal noise, without a 'range' or a 'cov'. Give the sensor an "
                "uncertain offset instead."
            )
        return table.memory(*kinds) if kinds else 0.0

    def of_pixels(self, design: Design, film: Film) -> tuple[float, list[np.ndarray]]:
        """Return about how far a camera's readings scatter, and the motions that it leaves open."""
        table, _, is_rigid = self._table_of(design, film)
        run = _Run(film.instrument.kind, 1, film.times[:1].tobytes())
        noise = table.noise((run,), table.settings(self._known(design)))
        motions = _rigid_motions(film.pixels.points) if is_rigid else ()
        return float(noise.deviations(np.zeros(1), self._model.medians)[0]), list(motions)

    def is_framed(self, design: Design, film: Film) -> bool:
        """Tell whether a camera's errors are tied together within a frame."""
        table, key, is_rigid = self._table_of(design, film)
        with under(*key):
            return is_rigid or table.is_grainy(film.instrument.kind)

    def _of(
        self,
        design: Design,
        channels: Sequence[Channel] = (),
        long: Sequence[Film] = (),
        sds: Mapping[Channel, np.ndarray | None] = {},
    ) -> NoiseModel:
        known, parts = self._known(design), list[_Part]()
        common, places, start = [], [], 0
        for channel in channels:
            is_whole = channel in long and not getattr(channel.instrument, "compression", None)
            traces = Compression.width if is_whole else channel.traces
            span = start, (start := start + traces * len(channel.times))
            run = _Run(channel.instrument.kind, traces, channel.times.tobytes())
            if (sd := sds.get(channel)) is not None:
                parts.append(((span,), self._with_sd(design, channel, run, sd)))
            elif isinstance(channel, Film) and (
                own := self._of_camera(design, channel, run, channel in long)
            ):
                parts.append(((span,), own))
            else:
                common.append(run)
                places.append(span)
        with under("noise"):
            if common or not parts:
                shared = self._shared.noise(tuple(common), self._shared.settings(known))
                parts.append((tuple(places), shared))
        return parts[0][1] if len(parts) == 1 else self._join(tuple(parts))

    def deviations(self, design: Design, observations: np.ndarray) -> np.ndarray:
        """Return about how far each of these observations scatters, at the prior's medians."""
        return self(design).deviations(observations, self._model.medians)

    def whitening(self, design: Design, film: Film) -> Callable[[np.ndarray], np.ndarray]:
        """Return what makes the noise of a camera's frames independent, with deviations of one."""
        noise = self.of_frames(design, film)
        return lambda frames: noise.picture.whiten(frames) / noise.sd

    def _with_sd(self, design: Design, channel: Channel, run: _Run, sd: np.ndarray) -> NoiseModel:
        table = self._shared
        if isinstance(channel, Film):
            if self.is_framed(design, channel):
                raise InputError(
                    "a camera with rigid or a correlation_length has one 'sd' for all."
                )
            table = self._table_of(design, channel)[0]
        table = table.with_sd(sd)
        return table.noise((run,), table.settings(self._known(design)))

    def _of_camera(self, design: Design, film: Film, run: _Run, is_long: bool) -> NoiseModel | None:
        """Return a camera's noise, unless its pixels are like any other sensors of their kind."""
        table, key, _ = self._table_of(design, film)
        is_framed = is_long or self.is_framed(design, film)
        with under(*key):
            if not is_framed and table is not self._shared:
                return table.noise((run,), table.settings(self._known(design)))
        if not is_framed:
            return None
        noise = self.of_frames(design, film)
        return noise.compressed(run.traces) if is_long else noise.whole

    def of_frames(self, design: Design, film: Film) -> _FrameNoise:
        """Return the noise of a camera whose frames are whitened as wholes."""
        table, key, is_rigid = self._table_of(design, film)
        run = _Run(film.instrument.kind, 1, film.times.tobytes())
        with under(*key):
            return table.of_frames(film.pixels, run, is_rigid, table.settings(self._known(design)))

    def _known(self, design: Design) -> dict[str, float]:
        numeric = (item for item in design.items() if isinstance(item[1], numbers.Real))
        return self._model.prior.fixed | {key: float(value) for key, value in numeric}

    def _table_of(self, design: Design, film: Film) -> tuple[_Table, tuple[Any, ...], bool]:
        """Return the table that a camera follows, its key, and whether its frames may move."""
        camera = design[CAMERAS][film.index]
        if "noise" not in camera:
            return self._shared, ("noise",), camera.get("rigid", False)
        with under(*(key := ("design", CAMERAS, film.index, "noise"))):
            if "function" in camera["noise"]:
                raise InputError("only [noise] can have this. Give 'sd' here.", "function")
            return self._own(json.dumps(camera["noise"])), key, camera.get("rigid", False)


def _join(parts: tuple[_Part, ...]) -> NoiseModel:
    return join([(np.concatenate([np.arange(*x) for x in spans]), one) for spans, one in parts])


class _FrameNoise(NamedTuple):
    """The noise of one camera: within a frame, as it is, and of its compressed frames."""

    sd: float
    picture: Picture
    whole: NoiseModel
    compressed: Callable[[int], NoiseModel]


class _Table:
    """One table with the keys of ``[noise]``."""

    def __init__(self, table: Noise, model: Model, folder: Path) -> None:
        self._table, self._model, self._folder = table, model, folder
        self.noise = lru_cache(maxsize=64)(self._build)
        self.of_frames = lru_cache(maxsize=8)(self._build_frames)
        self._function, self._also = None, frozenset[str]()
        self.files: tuple[Path, ...] = ()
        if table.function:
            with at("noise", "function"):
                self._function, self.files = load_function(table.function, folder)
        self._formulas = list(find_formulas(table.resolved()))
        self._names = set().union(*(formula.names for _, formula in self._formulas))
        if table.relative is not None and model.meshed:
            self._also = model.meshed.scale.reference.names
        self._is_uncertain = not self._names.isdisjoint(model.prior.uncertain)
        self._uncertain = [name in model.prior.uncertain for name in model.prior.names]

    def settings(self, known: Mapping[str, float]) -> Settings:
        """Return those of the known values that it depends on."""
        for key, formula in self._formulas:
            for name in sorted(formula.names - {*self._model.prior.uncertain, *known}):
                remedy = suggest(name, [*self._model.prior.names, *self._model.base])
                with at(*key):
                    raise InputError(f'unknown name {name!r} in "{formula}". {remedy}')
        return tuple(
            (name, known[name]) for name in sorted((self._names | self._also) & known.keys())
        )

    def with_sd(self, sd: np.ndarray) -> _Table:
        """Return it with a deviation for each reading, which is NaN for a missing one."""
        own = {"sd": np.where(sd > 0, sd, np.nanmax(sd)).ravel().tolist()}
        if self._table.sd is None and not (
            self._table.relative or self._table.cov or self._function
        ):
            raise InputError("counts have no deviation of their own. Remove this.")
        table = self._table.model_copy(update=own | dict.fromkeys(("relative", "cov", "function")))
        return _Table(table, self._model, self._folder)

    def memory(self, kind: str) -> float:
        """Return the longest correlation time of such sensors."""
        return float(np.max(self._by_kind("correlation_time", (kind,))[0] or 0.0))

    def is_normal(self, kinds: Kinds) -> bool:
        """Tell whether such a sensor has normal errors, which are independent of the others'."""
        name, ends = (self._by_kind(key, kinds)[0] for key in ("distribution", "range"))
        return name in (None, "normal") and not (ends or self._table.cov)

    def is_grainy(self, kind: str) -> bool:
        """Tell whether the errors of such a camera are correlated within a frame."""
        return bool(self._by_kind("correlation_length", (kind,))[0])

    def _build_frames(
        self, pixels: Pixels, run: _Run, is_rigid: bool, settings: Settings
    ) -> _FrameNoise:
        """Return the noise of a camera whose frames are whitened as wholes."""
        table = self._table
        sd, relative, name, ends, length = (
            self._by_kind(key, (run.kind,))[0]
            for key in ("sd", "relative", "distribution", "range", "correlation_length")
        )
        is_plain = not (relative or ends or table.cov or self._function or isinstance(sd, list))
        names = read(sd or 0).names | read(length or 0).names if is_plain else None
        if names is None or name not in (None, "normal") or names - dict(settings).keys():
            raise InputError(
                "a camera with a correlation_length, with rigid = true or with over a million "
                "readings needs normal noise with one known 'sd'. Give it a 'noise' of its own."
            )
        with under("sd"):
            sd = float(per_observation(table.sd, (run.kind,), None, dict(settings)).item())
            oed.GaussianNoise(sd)
        with under("correlation_length"):
            length = float(per_observation(length or 0.0, (), None, dict(settings)))
        rho = math.exp(-pixels.pitch / length) if length else 0.0
        if rho > 1 - 1e-6:
            raise InputError("this spans a million pixels. Check its unit.", "correlation_length")
        is_seen = np.broadcast_to(pixels.is_seen, (len(pixels.components), *pixels.is_seen.shape))
        motions = np.array(list(_rigid_motions(pixels.points))) if is_rigid else None
        picture, links = Picture(is_seen, rho, motions, pixels.scattered), self._links((run,))
        short = cache(lambda width: oed.GaussianNoise(1.0, correlation=np.tile(links, width)))
        return _FrameNoise(sd, picture, StructuredNoise(Frames(sd, picture, links)), short)

    def _links(self, runs: tuple[_Run, ...]) -> np.ndarray:
        """Return the correlation of each error with the one before."""
        kinds = _kinds(runs)
        with under("correlation_time"):
            if not kinds:
                raise InputError("this model has no times to correlate by: give 'cov'.")
            memory = per_observation(self._table.correlation_time or 0.0, kinds, 0.0)
        pauses = (np.tile(np.diff(np.frombuffer(x.times), prepend=-np.inf), x.traces) for x in runs)
        with np.errstate(divide="ignore", invalid="ignore"):
            links = np.nan_to_num(np.exp(-np.concatenate(list(pauses)) / memory))
        if np.any(links == 1):
            raise InputError(
                "frames with one time would share one error. Keep one.", "correlation_time"
            )
        return links

    def _build(self, runs: tuple[_Run, ...], settings: Settings) -> NoiseModel:
        table, known = self._table, dict(settings)
        kinds = _kinds(runs)
        if table.correlation_length is not None and not kinds:
            raise InputError("this model has no cameras: give 'cov'.", "correlation_length")
        links = None if table.correlation_time is None else self._links(runs)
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
            if links is not None:
                with under("correlation_time"):
                    noise = self._correlated(noise, style, kinds, own, links)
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
        return join(groups)

    def _by_kind(self, key: str, kinds: Kinds) -> list[Any]:
        """Return the entry of `key` for each observation, or None. Without kinds, there is one."""
        if not isinstance(given := getattr(self._table, key), dict):
            return [given] * max(len(kinds), 1)
        with under(key):
            if not kinds:
                raise InputError("this model has no kinds of sensor: give one entry for all.")
            return list(map(rename_keys(given, KINDS).get, kinds))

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
        links: np.ndarray,
    ) -> Any:
        """Return `noise` with the correlation times of the observations `own`."""
        memory = np.broadcast_to(
            per_observation(self._table.correlation_time, kinds, 0.0), len(kinds)
        )[own]
        if self._is_uncertain:
            raise InputError("this needs a known 'sd', and not one that depends on [prior].")
        if style == ("normal", False):
            with at():
                return oed.GaussianNoise(noise.sd, correlation=links[own])
        if memory.any():
            raise InputError(
                f"this needs normal noise without a 'range', which the "
                f"{kinds[own[memory.argmax()]]} sensors do not have. Give it "
                "as a table by kind, for the other sensors."
            )
        return noise


def _kinds(runs: tuple[_Run, ...]) -> Kinds:
    kinds: list[str] = []
    for run in runs:
        kinds += [run.kind] * (run.traces * len(np.frombuffer(run.times)))
    return tuple(kinds)


def _rigid_motions(points: np.ndarray) -> Iterator[np.ndarray]:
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


def per_observation(
    given: Any, kinds: Kinds, default: float | None, values: Values | None = None
) -> np.ndarray:
    """Return a number, a list or a table by kind, with the observations on the last axis.

    Where it holds formulas in arrays of `values`, their rows are on an axis before that.
    """
    if isinstance(given, dict):
        if not kinds:
            raise InputError("this model has no kinds of sensor: give a number or a list.")
        by_kind, parts = rename_keys(given, KINDS), {}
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
