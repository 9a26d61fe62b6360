"""The noise of a design: that of its sensors, and of each camera that has its own."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fem.layout import Channel, Film
from oed import InputError
from oed.internal import AnyNoise, join, noise_model
from studies.errors import at, under
from studies.models.base import Design, StudyModel
from studies.models.compression import SnapshotCompression
from studies.models.films import long_films
from studies.models.noise.entries import Traces
from studies.models.noise.table import FrameNoise, NoiseTable, rigid_motions
from studies.schema.base import Number, listed, parse, plain
from studies.schema.noise import NoiseKeys
from studies.schema.specimen import CAMERAS

#: The ends of some stretches of observations, and their noise.
_Part = tuple[tuple[tuple[int, int], ...], AnyNoise]

#: The films that are compressed, and the numbers that stand for one frame of each.
_Widths = Mapping[Channel, int]


class StudyNoise:
    """The function from a design to its noise.

    Attributes
    ----------
    files
        The source files of a noise ``function``.
    """

    def __init__(self, table: NoiseKeys, model: StudyModel, folder: Path) -> None:
        self._model, self._shared = model, NoiseTable(table, model, folder)
        self._own = lru_cache(maxsize=16)(
            lambda text: NoiseTable(parse(NoiseKeys, json.loads(text)), model, folder)
        )
        self._join = lru_cache(maxsize=64)(_join)
        self.files, self._is_slow = self._shared.files, table.slow is not None

    def __call__(self, design: Design) -> AnyNoise:
        """Return the noise of a design. Designs that it does not tell apart share one."""
        layout = self._model.layout(design)
        if not layout:
            return self._of_outputs(self._shared, design, design.get("times"))
        widths: _Widths = dict.fromkeys(long_films(layout), SnapshotCompression.width)
        return self._of(design, layout.channels, widths)

    def of_readings(
        self,
        design: Design,
        channels: Sequence[Channel],
        sds: Sequence[np.ndarray | None],
        times: np.ndarray | None,
    ) -> AnyNoise:
        """Return the noise of measured `channels`, some of which have deviations of their own.

        A model that has no channels was read at `times`, if those are known.
        """
        if not channels:
            table = self._shared if sds[0] is None else self._shared.with_sd(np.concatenate(sds))
            return self._of_outputs(table, design, design.get("times") if times is None else times)
        films = (one for one in channels if isinstance(one, Film))
        widths: _Widths = {one: one.traces for one in films if one.instrument.compression}
        return self._of(design, channels, widths, dict(zip(channels, sds, strict=False)))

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
        slow = table.slow_memory(design, kinds)
        return slow or (table.memory(*kinds) if kinds else 0.0)

    def of_pixels(self, design: Design, film: Film) -> tuple[float, list[np.ndarray]]:
        """Return a camera's typical deviation, and the unknown rigid motions of its frames."""
        instrument = Traces(film.instrument.kind, 1, film.times[:1].tobytes())
        noise = self._table_of(design, film)[0].noise(design, (instrument,))
        motions = rigid_motions(film.pixels.points) if _is_rigid(design, film) else ()
        sd = noise_model(noise).deviations(np.zeros(1), self._model.medians)
        return float(sd[0]), list(motions)

    def is_framed(self, design: Design, film: Film) -> bool:
        """Tell whether a camera's errors are correlated within a frame, or it moves rigidly."""
        table, key = self._table_of(design, film)
        with under(*key):
            return _is_rigid(design, film) or table.is_correlated_in_frame(film.instrument.kind)

    def of_frames(self, design: Design, film: Film) -> FrameNoise:
        """Return the noise of a camera whose frames are whitened as wholes."""
        table, key = self._table_of(design, film)
        with under(*key):
            return table.of_frames(design, film, _is_rigid(design, film))

    def whitening(self, design: Design, film: Film) -> Callable[[np.ndarray], np.ndarray]:
        """Return what makes the noise of a camera's frames independent, with deviations of one."""
        noise = self.of_frames(design, film)
        return lambda frames: noise.picture.whiten(frames) / noise.sd

    def deviations(self, design: Design, observations: np.ndarray) -> np.ndarray:
        """Return the typical deviation of each of these observations, at the prior's medians."""
        return noise_model(self(design)).deviations(observations, self._model.medians)

    def _of_outputs(self, table: NoiseTable, design: Design, times: Any) -> AnyNoise:
        """Return the noise of a model that has no sensors that we know of."""
        clock = b""
        if self._is_slow:
            if times is None:
                raise InputError(
                    "slow noise needs the times at which each sensor is read. Add this list, and "
                    "let the model return one sensor's readings after the other.",
                    "design.times",
                )
            with at("design", "times"):
                clock = np.array(parse(list[Number], listed(plain(times)))).tobytes()
        with under("noise"):
            return table.noise(design, (), clock)

    def _of(
        self,
        design: Design,
        channels: Sequence[Channel],
        widths: _Widths,
        sds: Mapping[Channel, np.ndarray | None] = {},
    ) -> AnyNoise:
        parts, common, places, start = list[_Part](), [], [], 0
        for channel in channels:
            traces = widths.get(channel, channel.traces)
            span = start, (start := start + traces * len(channel.times))
            instrument = Traces(channel.instrument.kind, traces, channel.times.tobytes())
            if (sd := sds.get(channel)) is not None:
                parts.append(((span,), self._with_sd(design, channel, instrument, sd)))
            elif isinstance(channel, Film) and (
                own := self._of_camera(design, channel, instrument, channel in widths)
            ):
                parts.append(((span,), own))
            else:
                common.append(instrument)
                places.append(span)
        if common:
            with under("noise"):
                parts.append((tuple(places), self._shared.noise(design, tuple(common))))
        return parts[0][1] if len(parts) == 1 else self._join(tuple(parts))

    def _with_sd(
        self, design: Design, channel: Channel, instrument: Traces, sd: np.ndarray
    ) -> AnyNoise:
        table = self._shared
        if isinstance(channel, Film):
            if self.is_framed(design, channel):
                raise InputError(
                    "a camera with rigid or a correlation_length has one 'sd' for all."
                )
            table = self._table_of(design, channel)[0]
        return table.with_sd(sd).noise(design, (instrument,))

    def _of_camera(
        self, design: Design, film: Film, instrument: Traces, is_compressed: bool
    ) -> AnyNoise | None:
        """Return a camera's noise, unless its pixels are like any other sensors of their kind."""
        if is_compressed:
            return self.of_frames(design, film).compressed(instrument.traces)
        if self.is_framed(design, film):
            return self.of_frames(design, film).whole
        table, key = self._table_of(design, film)
        with under(*key):
            return None if table is self._shared else table.noise(design, (instrument,))

    def _table_of(self, design: Design, film: Film) -> tuple[NoiseTable, tuple[str | int, ...]]:
        """Return the table that a camera follows, and the path to it."""
        camera = design[CAMERAS][film.index]
        if "noise" not in camera:
            return self._shared, ("noise",)
        with under(*(key := ("design", CAMERAS, film.index, "noise"))):
            if "function" in camera["noise"]:
                raise InputError("only [noise] can have this. Give 'sd' here.", "function")
            return self._own(json.dumps(camera["noise"])), key


def _is_rigid(design: Design, film: Film) -> bool:
    """Tell whether each of a camera's frames has an unknown rigid motion."""
    return bool(design[CAMERAS][film.index].get("rigid"))


def _join(parts: tuple[_Part, ...]) -> AnyNoise:
    return join([(np.concatenate([np.arange(*x) for x in spans]), one) for spans, one in parts])
