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
        picture = _picture(channel.pixels, {"values": shares / (shares.mean() or 1.0)})
        maps.append({"label": channel.instrument.label, **picture})
    return maps


def fitted_frame(channel: Film, data: np.ndarray, residuals: np.ndarray) -> Record:
    """Return the first component of a camera's last frame, and its whitened residuals."""
    count, component = len(channel.pixels.points), next(iter(channel.pixels.components))
    frames = {
        "readings": channel.of(data)[:count, -1],
        "residuals": channel.of(residuals)[:count, -1],
    }
    label = f"{channel.instrument.kind} {component}".strip() + f" at t = {channel.times[-1]:g}"
    return {"label": label, **_picture(channel.pixels, frames)}


def _leverage(slopes: np.ndarray) -> np.ndarray:
    precision = np.eye(len(slopes)) + slopes @ slopes.T
    return np.asarray((slopes * np.linalg.solve(precision, slopes)).sum(axis=0))


def _picture(pixels: Pixels, fields: dict[str, np.ndarray]) -> Record:
    """Return values at the pixels on a grid that is small enough to save, with its extent."""
    step, grid = math.ceil(max(pixels.is_seen.shape) / _SIDE), np.full(pixels.is_seen.shape, np.nan)
    half = step * pixels.pitch / 2
    picture: Record = {
        "axes": [AXES[axis] for axis in pixels.axes],
        "extent": [
            end for line in pixels.lines for end in (line[0] - half, line[::step][-1] + half)
        ],
    }
    for name, values in fields.items():
        grid[pixels.is_seen] = values
        picture[name] = grid[::step, ::step].copy()
    return picture
