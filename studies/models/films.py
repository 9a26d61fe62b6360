"""A specimen's cameras with their noise: long films compressed, and the slopes of their frames."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

import fem
from fem.layout import Film, Layout
from fem.model import EXACT
from oed import InputError
from studies import limits
from studies.models.base import Design, StudyModel
from studies.models.compression import SNAPSHOTS, SnapshotCompression
from studies.models.sensors import to_fem
from studies.models.temperatures import Scale
from studies.schema.specimen import CAMERAS

#: So many frames of a film give its snapshots, and about as many others check its compression.
_FRAMES = 8

#: The compression is checked at so many points of the prior, and its mean effect gets this factor.
_CHECKS, _SAFETY = 2, 3.0

#: The step of the finite differences, in the prior's normal scores.
_STEP = 0.05


def long_films(layout: Layout) -> list[Film]:
    """Return the cameras that the estimators see compressed."""
    is_long = layout.size > limits.OBSERVATIONS
    return [one for one in layout.cameras if is_long and one.traces > SnapshotCompression.width]


def require_few_enough(layout: Layout) -> None:
    """Refuse a record that is too long even when it is compressed."""
    saved = sum(
        (one.traces - SnapshotCompression.width) * len(one.times) for one in long_films(layout)
    )
    things = f"observations, with a large frame counted as {SnapshotCompression.width},"
    limits.require_at_most(limits.OBSERVATIONS, layout.size - saved, things, CAMERAS)


def require_whole(layout: Layout | None, purpose: str) -> None:
    """Refuse a record that only the estimators can take."""
    if layout and long_films(layout):
        raise InputError(
            f"{purpose} takes at most {limits.OBSERVATIONS:,} readings, and this design has "
            f"{layout.size:,}. Use fewer frames, or a larger pitch.",
            key=CAMERAS,
        )


class Films:
    """The cameras of a `model`. `rig` gives the solver for a design."""

    def __init__(self, model: StudyModel, rig: Callable[[Design], fem.Model], scale: Scale) -> None:
        self._model, self._prior, self._rig, self._scale = model, model.prior, rig, scale
        self._compressed = lru_cache(maxsize=2)(self._compress)

    def compressed(self, design: Design) -> fem.Design:
        """Return the solver's design, with its long films compressed."""
        built = to_fem(design)
        is_long = built.cameras and long_films(self._rig(design).layout(built))
        return self._compressed(json.dumps(design)) if is_long else built

    def loss(self, design: Design) -> float:
        """Return the nats by which compression may change the EIG, from frames it has not seen."""
        total, random = 0.0, np.random.default_rng(1)
        for film in long_films(self._rig(design).layout(to_fem(design))):
            times = thinned(film.times, 2 * _FRAMES - 1)
            times = times[1::2] if len(times) > _FRAMES else times
            compression = self.compressed(design).cameras[film.index].compression
            assert compression
            for centre in random.normal(size=(_CHECKS, self._prior.dimension)):
                slopes = self.slopes(design, film, times, centre)
                maps = self._model.whitening(design, film), compression
                whole, kept = (_information([*map(one, slopes)], film) for one in maps)
                total += _SAFETY * abs(whole - kept) / _CHECKS
        return total

    def slopes(
        self, design: Design, film: Film, times: np.ndarray, centre: np.ndarray
    ) -> np.ndarray:
        """Differentiate some frames in the prior's normal scores: (scores, frames, readings)."""
        steps = _STEP * np.eye(len(centre) + 1, len(centre), -1)
        frames = self.frames(design, film, times, self._prior.at(centre + steps))
        frames[1:] -= frames[0]
        frames /= _STEP
        return frames[1:]

    def _compress(self, text: str) -> fem.Design:
        built = to_fem(design := json.loads(text))
        cameras = list(built.cameras)
        for film in long_films(self._rig(design).layout(built)):
            snapshots = partial(self.snapshots, design, film)
            compression = SnapshotCompression(self._model.whitening(design, film), snapshots)
            cameras[film.index] = dataclasses.replace(film.instrument, compression=compression)
        return dataclasses.replace(built, cameras=tuple(cameras))

    def snapshots(self, design: Design, film: Film) -> np.ndarray:
        """Return frames from all over the prior and the film."""
        times = thinned(np.unique(film.times), _FRAMES)
        theta = self._prior.sample(SNAPSHOTS // len(times))
        return self.frames(design, film, times, theta).reshape(-1, film.traces)

    def others(self, design: Design, film: Film) -> np.ndarray:
        """Return some frames at one time that are not among the `snapshots`, to test a basis on."""
        times = thinned(np.unique(film.times), 2 * _FRAMES - 1)[-2:][:1]
        return self.frames(design, film, times, self._prior.sample(SNAPSHOTS + 3)[-3:])[:, 0]

    def frames(
        self, design: Design, film: Film, times: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """Return one camera's frames at some times, on a coarse level: (rows, frames, readings)."""
        body, built = self._rig(design), to_fem(design)
        camera = dataclasses.replace(film.instrument, times=tuple(times), compression=None)
        alone = fem.Design((), tuple(built.all_times), built.settings, (camera,))
        alone = self._scale.design(alone)
        frames = np.empty((len(theta), len(times), film.pixels.count))
        for own, row in zip(frames, theta, strict=True):
            own[:] = body.observe(row, alone, rough_h(body), EXACT).reshape(own.shape[::-1]).T
        return frames


def rough_h(body: fem.Model) -> float:
    """Return the level for pictures: the second, or the first where solves are costly."""
    return body.ladder[body.shape.geometry.is_drawn and body.specimen.is_linear]


def thinned(times: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many times, with the first and the last, and denser at the start."""
    if len(times) <= most:
        return times
    return times[np.unique((np.linspace(0, 1, most) ** 2 * (len(times) - 1)).round().astype(int))]


def _information(slopes: Sequence[np.ndarray], film: Film) -> float:
    """Return the EIG of a linear model, if all frames were like those of its whitened `slopes`."""
    flat = np.reshape(slopes, (len(slopes), -1))
    flat *= math.sqrt(len(film.times) / len(slopes[0]))
    return float(np.linalg.slogdet(np.eye(len(flat)) + flat @ flat.T)[1] / 2)
