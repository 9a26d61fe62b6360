"""Pictures of the specimen: its temperature with the sensors on it, and maps of the EIG."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LightSource, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator
from matplotlib.transforms import offset_copy
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from fem.sensors import KINDS
from meshes.simplex import subdivision
from oed.internal import list_runs
from studies.models.sensors import instruments, position, to_fem
from studies.records.record import Record
from studies.records.wording import brief, heading, with_unit
from studies.report.canvas import ACCENT, literal, panels
from studies.schema.specimen import SENSOR_KEYS

_MARK, _LINE = "#6fe3ff", "#19b5dd"
_MOST_MAPS, _FEWEST_POSITIONS, _MOST_NUMBERS = 4, 4, 60

#: A peak between the first time and the last stands out from both by this factor.
_STANDS_OUT = 1.02

#: The views of a section that is so many times as long as it is high stand below each other.
_LONG = 3.5

#: A sensor within this share of the width from an earlier one has its number below it.
_NEAR = 0.1

#: The inches that the label of a tick takes along x, and along y.
_TICKS = (0.6, 0.35)

#: A field that varies by less than this share of its size is drawn on a scale from zero.
_EVEN = 1e-4

#: A scale starts at zero if the field dips below that by less than this share of its top.
_UNDERSHOOT = 4e-5

#: A peak below this share of an axis is looked at from that side.
_OFF = 0.4

#: A solid's faces have one colour each, and are cut until they are so many.
_FACES = 3000


def temperature(field: Record, design: Record, sensors: Sequence[Record], units: Record) -> Figure:
    """Draw the field at a few times, with the `sensors` or else those of `design`."""
    values, sensors = np.array(field["values"]), sensors or placed(design)
    colours = ScalarMappable(Normalize(*scale(values)), colormaps["inferno"])
    shown = _choose_times(values)
    figure, row = views(field, len(shown))
    for axes, index in zip(row, shown, strict=True):
        _draw_body(axes, field, values[index], colours)
        axes.set_title(moment(field["times"][index], units), pad=14)
        name_axes(axes, units)
        draw_sensors(axes, sensors)
        if hasattr(axes, "view_init"):
            axes.view_init(*facing_peak(np.array(field["points"]), values[shown]))
    figure.colorbar(colours, ax=row, label=quantity(field, units), shrink=0.8)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def moment(time: float, units: Record) -> str:
    """Return the title of a field at one time."""
    return f"t = {with_unit(brief(time), units.get('time'))}"


def quantity(field: Record, units: Record) -> str:
    """Return what a field is of, with its unit."""
    name = field.get("quantity", "temperature rise")
    return heading(name, units.get("readings", {}).get(name.split()[0]))


def scale(values: np.ndarray) -> tuple[float, float]:
    """Return the ends of a field's scale of colours."""
    low, high = float(values.min()), float(values.max())
    if high - low < _EVEN * abs(values).max():  # Its own range would show the solver's rounding.
        return min(low, 0), max(high, 0)
    return (0.0 if 0 < -low < _UNDERSHOOT * high else low), high


def has_specimen(record: Record) -> bool:
    """Tell whether a result's designs have sensors on a body."""
    return bool(record["study"]["model"]["kind"] == "thermoelastic")


def runs_of(record: Record, design: Record) -> list[Record]:
    """Return the design of each run."""
    return list_runs(design) if record["study"].get("runs") else [design]


def placed(design: Record) -> list[Record]:
    """Return the sensors of a design, with the points of those whose place is in numbers."""
    return [
        {"kind": one.kind, "label": one.label, "point": point * all(map(np.isreal, point))}
        for one in to_fem(design).sensors
        for point in [list(one.position)]
    ]


def numbers(sensors: Sequence[Record]) -> dict[tuple[float, ...], str]:
    """Return the numbers to write at each point, which are the sensors' in the test plan."""
    found: dict[tuple[float, ...], list[str]] = {}
    for number, one in enumerate(sensors[:_MOST_NUMBERS], start=1):
        if point := tuple(one["outline"][-2] if "outline" in one else one["point"]):
            found.setdefault(point, []).append(str(number))
    return {point: ", ".join(texts) for point, texts in found.items()}


def _choose_times(values: np.ndarray) -> list[int]:
    """Return the first, the last, and that of a peak which neither shows, or else one halfway."""
    peaks, means = np.abs(values).max(axis=1), values.mean(axis=1)
    if len(values) <= 3:
        return list(range(len(values)))
    is_hidden = peaks.max() > _STANDS_OUT * peaks[[0, -1]].max()
    halfway = 1 + np.abs(means[1:-1] - means[[0, -1]].mean()).argmin()
    return [0, int(peaks.argmax() if is_hidden else halfway), len(values) - 1]


def facing_peak(points: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Return the elevation and the azimuth from which a solid shows where its field varies most."""
    weights = (np.abs(values - np.median(values, axis=1, keepdims=True)) ** 4).sum(axis=0) + 1e-300
    x, y, z = (weights @ points / weights.sum() - points.min(axis=0)) / np.ptp(points, axis=0)
    azimuth = np.degrees(np.arctan2(0.57 * np.sign(y - _OFF), 0.82 * np.sign(x - _OFF)))
    return -25 if z < _OFF / 4 else 25, float(azimuth)


def name_axes(axes: Any, units: Record, names: Sequence[str] = "xyz") -> None:
    """Label the coordinates. Shared axes have their label on the outer one."""
    place = axes.get_subplotspec()
    is_inner = {
        "x": axes.get_shared_x_axes().get_siblings(axes)[1:] and not place.is_last_row(),
        "y": axes.get_shared_y_axes().get_siblings(axes)[1:] and not place.is_first_col(),
        "z": not place.is_first_col(),  # Its label would lie on the panel before.
    }
    for own, name in zip("xyz", names, strict=False):
        if hasattr(axes, f"set_{own}label") and not is_inner[own]:
            axes.set(**{f"{own}label": heading(name, units.get("length"))})


def draw_sensors(axes: Any, sensors: Sequence[Record]) -> None:
    """Mark and number sensors. Each has a ``kind`` and a ``point``, or else an ``outline``."""
    for name, kind in KINDS.items():
        if points := [one["point"] for one in sensors if one["kind"] == name and len(one["point"])]:
            label = f"{name.replace('_', ' ')} sensor"
            _dots(axes, points, marker=kind.marker, s=kind.size, c=_MARK, label=label)
    named: set[str] = set()
    for one in (one for one in sensors if "outline" in one):
        style = "--" if len(one["outline"]) > 2 else "|-"
        label = "" if one["name"] in named else one["name"]
        axes.plot(*np.transpose(one["outline"]), style, color=_LINE, lw=1.6, label=label, zorder=5)
        named.add(one["name"])
    tag = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": _LINE, "lw": 0.6}
    above, near = list[Sequence[float]](), _NEAR * np.ptp(axes.get_xlim())
    for point, text in numbers(sensors).items():
        is_crowded = any(
            math.dist(point, other) < near and point[-1] < other[-1] + near / 4 for other in above
        )
        above += [point] * (not is_crowded)
        beside = offset_copy(axes.transData, axes.figure, 7, -14 if is_crowded else 6, "points")
        axes.text(*point, text, transform=beside, bbox=tag, fontsize=8, zorder=6)


def pixels(pictures: Sequence[Record], units: Record) -> Figure:
    """Draw each camera's information, pixel by pixel."""
    figure, row = panels(len(pictures := pictures[:_MOST_MAPS]), 4.2, min(6 * len(pictures), 9.6))
    for axes, picture in zip(row, pictures, strict=True):
        draw_frame(axes, picture, "values", "information, over the mean pixel's", units, vmin=0)
        axes.set_title(literal(picture["label"], 64 // len(pictures)), pad=10)
    return figure


def draw_frame(
    axes: Any, picture: Record, key: str, label: str, units: Record, **style: Any
) -> None:
    """Draw the values under `key` of a saved picture, with their scale."""
    values = np.array(picture[key], float)
    image = axes.imshow(values, origin="lower", extent=picture["extent"], **style)
    name_axes(axes, units, picture["axes"])
    axes.locator_params(nbins=5)
    axes.grid(False)
    axes.figure.colorbar(image, ax=axes, label=label, shrink=0.8)


def information(field: Record, rows: Sequence[Record], units: Record) -> Figure | None:
    """Draw, for each sensor that moves, the best EIG that was found at each of its positions."""
    best: dict[str, dict[tuple[float, ...], float]] = {}
    for row in sorted(rows, key=lambda row: row["value"]):
        for key in SENSOR_KEYS:
            for index, sensor in enumerate(instruments(row["design"], key)):
                if point := position(sensor):
                    best.setdefault(f"{key}[{index}]", {})[tuple(point)] = row["value"]
    moving = [name for name in best if len(best[name]) >= _FEWEST_POSITIONS][:_MOST_MAPS]
    if not moving:
        return None
    values = [value for name in moving for value in best[name].values()]
    colours = ScalarMappable(Normalize(min(values), max(values)), colormaps["viridis"])
    figure, row_of_axes = views(field, len(moving))
    for axes, name in zip(row_of_axes, moving, strict=True):
        _draw_body(axes, field, None, colours)
        points, gains = zip(*sorted(best[name].items(), key=lambda item: item[1]), strict=True)
        size = np.clip(12_000 / len(points), 12, 90)
        _dots(axes, points, c=colours.to_rgba(np.array(gains)), s=size, edgecolors="none")
        _dots(axes, points[-1:], marker="*", s=220, c=ACCENT, edgecolors="white")
        axes.set_title(name, pad=10)
        name_axes(axes, units)
    figure.colorbar(colours, ax=row_of_axes, label="best EIG there (nats)", shrink=0.8)
    return figure


def views(field: Record, count: int, width: float | None = None) -> tuple[Figure, Any]:
    """Return a row of axes with the proportions of the specimen."""
    points = np.array(field["points"])
    extent, room = np.ptp(points, axis=0), width or min(9.6, 1.4 + 4.4 * count)
    points = np.where(np.abs(points) < 1e-9 * extent.max(), 0.0, points)  # Its ends may be ticks.
    if len(extent) == 2:
        is_long = count > 1 and extent[0] > _LONG * extent[1]
        across, down = (1, count) if is_long else (count, 1)
        inches = extent * min((room - 1.8) / across / extent[0], 4.2 / extent[1])
        width = width or max(1.8 + across * max(inches[0], 1.2), 4.5)
        height = max(down * (inches[1] + 0.5) + 0.9, 2.4)
        figure = Figure(figsize=(width, height), layout="constrained")
        row = figure.subplots(
            down, across, sharex=True, sharey=True, squeeze=False, subplot_kw={"aspect": "equal"}
        ).ravel()
        for axes in row:
            lines = zip((axes.xaxis, axes.yaxis), inches // _TICKS, points.T, strict=True)
            for axis, fitting, along in lines:
                axis.set_major_formatter("{x:.6g}")
                axis.set_major_locator(
                    MaxNLocator(min(int(fitting), 6), steps=[1, 2, 5, 10])
                    if fitting > 2
                    else FixedLocator([along.max(), along.min()][: max(int(fitting), 1)])
                )
        return figure, row
    options = {"projection": "3d", "computed_zorder": False}
    figure, row = panels(count, (room - 1.4) / count + 0.9, room, subplot_kw=options)
    for axes in row:
        axes.auto_scale_xyz(*points.T)
        axes.set_box_aspect(extent.copy(), zoom=0.85 if extent[2] > extent.max() / 5 else 0.75)
        axes.view_init(25, 35)
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize=7, pad=0)
        axes.zaxis.labelpad = -1
        for axis, along in zip((axes.xaxis, axes.yaxis, axes.zaxis), points.T, strict=True):
            if np.ptp(along) < extent.max() / 5:  # Two labels would overprint.
                axis.set_ticks([along.max()], [f"{along.max():.3g}"])
    return figure, row


def _draw_body(axes: Any, field: Record, values: np.ndarray | None, colours: Any) -> None:
    """Draw the specimen, coloured by ``values`` at its points, or else in grey."""
    points, triangles = np.array(field["points"]), np.array(field["triangles"])
    if values is None:
        values = np.full(len(points), 0.15)
        colours = ScalarMappable(Normalize(0, 1), colormaps["Greys"])
    if points.shape[1] == 2:
        style = {"cmap": colours.cmap, "norm": colours.norm, "rasterized": True}
        axes.tripcolor(*points.T, triangles, values, shading="gouraud", **style)
        axes.margins(0.04)
        return
    pieces = subdivision(2, parts := max(int((_FACES / len(triangles)) ** 0.5), 1)) / parts
    corners = (pieces @ points[triangles][:, None]).reshape(-1, 3, 3)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals @ LightSource(70, 55).direction) / np.linalg.norm(normals, axis=1)
    faces = colours.to_rgba((values[triangles] @ pieces.mean(axis=1).T).ravel())
    faces[:, :3] = 0.7 * faces[:, :3] + (0.2 * faces[:, :3] + 0.1) * facing[:, None]
    axes.add_collection3d(
        Poly3DCollection(corners, facecolors=faces, antialiased=False, rasterized=True)
    )


def _dots(axes: Any, points: Sequence[Sequence[float]], **style: Any) -> None:
    solid = {"depthshade": False} if len(points[0]) == 3 else {}
    axes.scatter(
        *np.transpose(points), clip_on=False, zorder=5, **{"edgecolors": "black"} | solid | style
    )
