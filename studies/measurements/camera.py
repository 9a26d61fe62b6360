"""One camera's part in an experiment: its frames as data, whole or projected as they are read."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fem.layout import Film
from fem.sensors.camera import Points
from oed import InputError
from oed.internal import Rest, digest
from studies import limits
from studies.errors import at, warn
from studies.measurements.frames import Frame, FrameReader
from studies.measurements.projection import FrameProjection
from studies.measurements.series import choose_rows
from studies.models.base import Design
from studies.models.compression import SNAPSHOTS
from studies.models.noise.assembly import StudyNoise
from studies.models.thermoelastic import ThermoelasticModel
from studies.schema.logs import BaselineLevel, Log
from studies.schema.measurements import Footage

#: A film of more readings than this is projected, if its noise allows and its frames are large.
WHOLE = 100_000

#: More of the listed points than this share off the body, or of a film's information outside its
#: basis, gets a warning; and so do more noise deviations than these from lost points.
_STRAY, _MISSED, _DRIFT = 0.1, 0.01, 0.5


class FrameTimes:
    """When a camera's frames were taken, and which of them are readings.

    Attributes
    ----------
    log
        The file of their times, if they are not the camera's own.
    """

    def __init__(self, table: Footage, film: Film, model: ThermoelasticModel, folder: Path) -> None:
        self.log, self.times = None, film.times
        if table.file and table.time:
            is_book = table.file.lower().endswith((".xlsx", ".xlsm"))
            keys = table if is_book else table.model_copy(update={"sheet": None})
            self.log = Log(table.file, keys, folder, model.units)
            self.times = self.log.times(table.time)
            for row in np.flatnonzero(np.isnan(self.times))[:1]:
                line = self.log.sheet.line(row)
                raise InputError(
                    f"{self.log.path}, line {line}: a frame has no time. Add it.", "time"
                )
            self.log.require_rising(self.times, np.arange(len(self.times)))
        self.is_kept = choose_rows(table, self.log, self.times, True)
        self.is_early = self.times <= (table.baseline.until if table.baseline else -np.inf)
        span = f"the frames run from t = {self.times[0]:g} to {self.times[-1]:g}"
        if table.baseline and not self.is_early.any():
            raise InputError(f"no frame is that early: {span}. Raise 'until'.", "baseline")
        if not self.is_kept.any():
            raise InputError(f"no frame lies in the window and after the start: {span}.", "frames")


class CameraReadings:
    """The frames of one camera.

    Attributes
    ----------
    film
        Its pixels, which are the listed points if there are any, at the times of the readings.
    instrument
        What the model is read by. It projects its frames if the data are projected.
    values, sd : (traces, frames)
        The data, and their own deviations if they have any.
    mappings
        By frame: the matrix from the model's coordinates to those of a frame with lost points.
    rest
        The residuals that a projection leaves out, for the check of fit.
    last
        The last frame as it was read, less its baseline.
    """

    def __init__(
        self,
        table: Footage,
        schedule: FrameTimes,
        film: Film,
        design: Design,
        noise: StudyNoise,
        model: ThermoelasticModel,
        folder: Path,
    ) -> None:
        self._table, self._schedule, self._model = table, schedule, model
        self.reader = FrameReader(table, film, len(schedule.times), folder, model.units)
        self.film = dataclasses.replace(film, times=schedule.times[schedule.is_kept])
        self.notes, self.lost, self.readings = list[str](), 0, 0
        self.mappings: dict[int, np.ndarray] = {}
        self.sd: np.ndarray | None = None
        self.rest: Rest | None = None
        frames = iter(self.reader)
        first = next(frames)
        frames = itertools.chain([first], frames)
        size = first.values.size * len(schedule.times)
        is_long = size > WHOLE and first.values.size > 2 * SNAPSHOTS and not table.sd_columns
        # The offsets of a baseline are independent only once the frames are whitened.
        is_projected = bool(table.baseline) and noise.is_framed(design, film)
        try:
            is_projected |= bool(is_long and noise.of_frames(design, film))
        except InputError:  # This noise cannot be projected, which matters only over the limit.
            if size > limits.OBSERVATIONS:
                raise
        if not is_projected:
            limits.require_at_most(limits.OBSERVATIONS, size, "readings", "frames")
        rows = self._locate(design, first, frames if is_projected else list(frames))
        self.instrument = self.film.instrument
        if is_projected:
            self._project(design, noise, self._readings(rows))
        else:
            values, sd = zip(*self._readings(rows), strict=True)
            self.values, self.sd = np.array(values).T, np.array(sd).T if table.sd_columns else None
        if np.isnan(self.values).all():
            raise InputError(
                "the frames must be finite on the body, with NaN for some lost points.", "frames"
            )
        if self.sd is not None and not np.all(self.sd[~np.isnan(self.values)] > 0):
            raise InputError("each reading's deviation must be above 0.", "sd_columns")

    @property
    def level(self) -> BaselineLevel | None:
        """How many frames its baseline has, and over what time."""
        early = self._schedule.times[self._schedule.is_early]
        return BaselineLevel(0.0, 0.0, len(early), float(np.ptp(early))) if len(early) else None

    @property
    def identity(self) -> str:
        """Stands for all that the model's frames depend on, besides the study's tables."""
        seen = ~np.isnan(self._first) if self.rest else None
        return digest([self.film.pixels.points, seen, self.rest and self._model.beliefs])

    def _locate(
        self, design: Design, first: Frame, frames: Iterator[Frame] | list[Frame]
    ) -> Iterator[Frame]:
        """Put the camera on the listed points. Return the frames with a column for each pixel."""
        if first.points is None:
            return iter(frames)
        from studies.measurements.tracks import Tracks  # It loads SciPy's trees.

        tracks = Tracks(first.points)
        for frame in frames if isinstance(frames, list) else ():
            tracks.add(frame.points)
        camera = dataclasses.replace(self.film.instrument, points=Points(tracks.points))
        with at("points"):
            pixels = self._model.rig(design).body.pixels(camera)
        self.film = dataclasses.replace(
            self.film, instrument=camera, pixels=pixels, traces=pixels.count
        )
        if strays := len(tracks.points) - len(pixels.points):
            note = f"{self._table.frames[0]}: {strays:,} of {len(tracks.points):,} points are off "
            note += "the body, and left out"
            if strays > _STRAY * len(tracks.points):
                warn(f"{note}. Check length_unit or pixel, and the file's axes.")
            self.notes.append(note)

        def arrange(frame: Frame, values: np.ndarray | None) -> np.ndarray | None:
            return (
                None if values is None else tracks.arrange(frame.points, values)[:, pixels.listed]
            )

        return (Frame(arrange(one, one.values), None, arrange(one, one.sd)) for one in frames)

    def _readings(self, frames: Iterator[Frame]) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yield the frames that are readings, less the mean of the early ones."""
        sums, counts, schedule = 0.0, 0, self._schedule
        for frame, is_early, is_kept in zip(
            frames, schedule.is_early, schedule.is_kept, strict=True
        ):
            values = frame.values.ravel()
            if is_early:
                sums, counts = sums + np.nan_to_num(values), counts + ~np.isnan(values)
            elif is_kept:
                with np.errstate(invalid="ignore"):
                    self.last = values - sums / counts if self._table.baseline else values
                is_read = ~np.isnan(self.last).reshape(frame.values.shape)
                self.readings += int(is_read.sum())
                self.lost += int(np.sum(~is_read[is_read.any(axis=1)]))
                yield self.last, None if frame.sd is None else frame.sd.ravel()

    def _project(
        self, design: Design, noise: StudyNoise, frames: Iterator[tuple[np.ndarray, object]]
    ) -> None:
        films, name = self._model.films, self._table.frames[0]
        self._first, within = next(frames)[0], noise.of_frames(design, self.film)
        if np.isnan(self._first).all():
            raise InputError(
                "every point of the first frame is lost. Leave it out with 'from'.", "frames"
            )
        typical = films.snapshots(design, self.film), films.others(design, self.film)
        projection = FrameProjection(within.picture, within.sd, ~np.isnan(self._first), *typical)
        del typical
        self.values, late = np.empty((projection.width, len(self.film.times))), 0
        for index, (frame, _) in enumerate(itertools.chain([(self._first, None)], frames)):
            late += int(np.sum(np.isnan(self._first) & ~np.isnan(frame)))
            self.values[:, index], mapping = projection.read(frame)
            if mapping is not None:
                self.mappings[index] = mapping
        self.instrument = dataclasses.replace(self.instrument, compression=projection)
        count, squares = projection.count, projection.squares
        if level := self.level:  # All frames share the error of their baseline.
            count, squares = count // len(self.film.times), squares / len(self.film.times)
            squares /= 1 + 1 / level.readings
        self.rest = Rest(f"{name} outside its basis", count, squares)
        self.readings -= late
        self.notes.append(
            f"{name}: each frame is projected on {projection.width} patterns, which miss "
            f"{projection.missed:.1g} of the model's variation; the posterior and the evidence are "
            "those of these coordinates, and of the points that the first frame has"
        )
        if projection.missed > _MISSED:
            warn(f"{self.notes[-1]}. For a narrower posterior, use fewer than {WHOLE:,} readings.")
        if projection.drift > _DRIFT:
            warn(
                f"{name}: points that are lost in some frames may move the posterior by "
                f"{projection.drift:.1g} deviations, beyond its errors. Leave those points "
                f"out of the first frame too, or use fewer than {WHOLE:,} readings."
            )
