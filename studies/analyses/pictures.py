"""What a report shows of cameras: where their information lies, and how their frames fit."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from fem.keys import AXES
from fem.layout import Film
from fem.sensors.pixels import Pixels
from oed import InputError
from studies.models.base import Design
from studies.models.films import thinned
from studies.models.thermoelastic import ThermoelasticModel
from studies.records.record import Record

#: A saved picture has at most this many cells along a side.
_SIDE = 128

#: Those of points off a grid are so many times their spacing, so that few stay empty.
_OVERLAP = 1.2

#: The frames of a map are at most this many, and hold at most this many readings.
_FRAMES, _READINGS = 24, 2_000_000


def information_maps(
    model: ThermoelasticModel, design: Design, interest: list[int] | None
) -> list[Record]:
    """Return each pixel's share in what its camera alone would teach about the `interest`.

    That is its leverage, the diagonal of the hat matrix, in the model linearized at the medians.
    """
    layout, prior, maps = model.layout(design), model.prior, []
    is_plain = prior.dimension == len(prior.marginals)  # Each score is then one parameter's.
    others = [i for i in range(prior.dimension) if interest and is_plain and i not in interest]
    for channel in layout.cameras:
        times = thinned(channel.times, min(_FRAMES, max(_READINGS // channel.traces, 2)))
        slopes = model.films.slopes(design, channel, times, np.zeros(prior.dimension))
        with suppress(InputError):  # Any other noise is taken as the same at every pixel.
            slopes = np.array(list(map(model.whitening(design, channel), slopes)))
        flat = slopes.reshape(len(slopes), -1) * math.sqrt(len(channel.times) / len(times))
        shares = _leverage(flat) - _leverage(flat[others])
        shares = shares.reshape(-1, len(channel.pixels.points)).sum(axis=0)
        own = picture(channel.pixels, {"values": shares / (shares.mean() or 1.0)})
        maps.append({"label": channel.instrument.label, **own})
    return maps


def fitted_frame(film: Film, readings: np.ndarray, residuals: np.ndarray) -> Record:
    """Return the first component that was read of a camera's last frame, with its residuals."""
    shape, names = (len(film.pixels.components), -1), list(film.pixels.components)
    first = int(np.argmin(np.isnan(readings.reshape(shape)).all(axis=1)))
    frames = {
        "readings": readings.reshape(shape)[first],
        "residuals": residuals.reshape(shape)[first],
    }
    label = f"{film.instrument.kind} {names[first]}".strip() + f" at t = {film.times[-1]:g}"
    return {"label": label, "kind": film.instrument.kind, **picture(film.pixels, frames)}


def _leverage(slopes: np.ndarray) -> np.ndarray:
    precision = np.eye(len(slopes)) + slopes @ slopes.T
    return np.asarray((slopes * np.linalg.solve(precision, slopes)).sum(axis=0))


def picture(pixels: Pixels, fields: dict[str, np.ndarray]) -> Record:
    """Return values at the pixels on a grid that is small enough to save, with its extent."""
    places = pixels.points[:, pixels.axes]
    low, pitch = places.min(axis=0), pixels.pitch * (1.0 if pixels.scattered is None else _OVERLAP)
    side = pitch * math.ceil((np.ptp(places, axis=0).max() / pitch + 1 - 1e-6) / _SIDE)
    i, j = ((places - low + pitch / 2) // side).astype(int).T
    starts, counts = low - pitch / 2, np.array([i.max(), j.max()]) + 1
    result: Record = {
        "axes": [AXES[axis] for axis in pixels.axes],
        "extent": np.column_stack([starts, starts + side * counts]).ravel().tolist(),
    }
    for name, values in fields.items():
        result[name] = np.full(counts[::-1], np.nan)
        result[name][j, i] = values
    return result
