"""The noise of a design: that of its sensors, and of each camera that has its own."""

from __future__ import annotations

import json
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fem.layout import Channel, Film
from oed import InputError
from oed.internal import NoiseModel, join
from studies.errors import at, under
from studies.models.base import Design, StudyModel
from studies.models.compression import SnapshotCompression
from studies.models.films import long_films
from studies.models.noise.entries import (
    Traces,
)
from studies.models.noise.table import FrameNoise, NoiseTable, rigid_motions
from studies.schema.base import Number, listed, parse, plain
from studies.schema.noise import NoiseKeys
from studies.schema.specimen import CAMERAS

#: The ends of some runs of observations, and their noise.
_Part = tuple[tuple[tuple[int, int], ...], NoiseModel]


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

    def __call__(self, design: Design) -> NoiseModel:
        """Return the noise of a design. Designs that it does not tell apart share one."""
        layout = self._model.layout(design)
        if not layout:
            return self._of_outputs(self._shared, design, design.get("times"))
        return self._of(design, layout.channels, long_films(layout))

    def of_readings(
        self,
        design: Design,
        channels: Sequence[Channel],
        sds: Sequence[np.ndarray | None],
        times: np.ndarray | None,
    ) -> NoiseModel:
        """Return the noise of measured `channels`, some of which have deviations of their own.

        A model that has no channels was read at `times`, if those are known.
        """
        if not channels:
            table = self._shared if sds[0] is None else self._shared.with_sd(np.concatenate(sds))
            return self._of_outputs(table, design, design.get("times") if times is None else times)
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
        slow = table.slow_memory(kinds, table.settings(self._known(design)))
        return slow or (table.memory(*kinds) if kinds else 0.0)

    def of_pixels(self, design: Design, film: Film) -> tuple[float, list[np.ndarray]]:
        """Return about how far a camera's readings scatter, and the motions that it leaves open."""
        table, _, is_rigid = self._table_of(design, film)
        run = Traces(film.instrument.kind, 1, film.times[:1].tobytes())
        noise = table.noise((run,), table.settings(self._known(design)))
        motions = rigid_motions(film.pixels.points) if is_rigid else ()
        return float(noise.deviations(np.zeros(1), self._model.medians)[0]), list(motions)

    def is_framed(self, design: Design, film: Film) -> bool:
        """Tell whether a camera's errors are tied together within a frame."""
        table, key, is_rigid = self._table_of(design, film)
        with under(*key):
            return is_rigid or table.is_grainy(film.instrument.kind)

    def _of_outputs(self, table: NoiseTable, design: Design, times: Any) -> NoiseModel:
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
            return table.noise((), table.settings(self._known(design)), clock)

    def _of(
        self,
        design: Design,
        channels: Sequence[Channel],
        long: Sequence[Film],
        sds: Mapping[Channel, np.ndarray | None] = {},
    ) -> NoiseModel:
        known, parts = self._known(design), list[_Part]()
        common, places, start = [], [], 0
        for channel in channels:
            is_whole = channel in long and not getattr(channel.instrument, "compression", None)
            traces = SnapshotCompression.width if is_whole else channel.traces
            span = start, (start := start + traces * len(channel.times))
            run = Traces(channel.instrument.kind, traces, channel.times.tobytes())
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
            if common:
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

    def _with_sd(self, design: Design, channel: Channel, run: Traces, sd: np.ndarray) -> NoiseModel:
        table = self._shared
        if isinstance(channel, Film):
            if self.is_framed(design, channel):
                raise InputError(
                    "a camera with rigid or a correlation_length has one 'sd' for all."
                )
            table = self._table_of(design, channel)[0]
        table = table.with_sd(sd)
        return table.noise((run,), table.settings(self._known(design)))

    def _of_camera(
        self, design: Design, film: Film, run: Traces, is_long: bool
    ) -> NoiseModel | None:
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

    def of_frames(self, design: Design, film: Film) -> FrameNoise:
        """Return the noise of a camera whose frames are whitened as wholes."""
        table, key, is_rigid = self._table_of(design, film)
        run = Traces(film.instrument.kind, 1, film.times.tobytes())
        with under(*key):
            return table.of_frames(film.pixels, run, is_rigid, table.settings(self._known(design)))

    def _known(self, design: Design) -> dict[str, float]:
        numeric = (item for item in design.items() if isinstance(item[1], numbers.Real))
        return self._model.prior.fixed | {key: float(value) for key, value in numeric}

    def _table_of(self, design: Design, film: Film) -> tuple[NoiseTable, tuple[Any, ...], bool]:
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
