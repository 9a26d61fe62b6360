"""A drawing of the specimen, with its regions, groups, loads and sensors."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from meshes import Mesh
from meshes.simplex import Floats, find_rows, subdivision
from studies.records.record import Record
from studies.report import canvas, maps

_MOST_GROUPS = 18
_PLAIN = "#e4e8ec"

#: Curved cells are drawn as about this many flat pieces in all.
_PIECES = 6000

#: Elevation and azimuth of two views that between them show every side of a box.
_VIEWS = ((25, 35), (-25, 215))

#: An edge is drawn where the surface turns by more degrees than this.
_CREASE = 30


def sketch(mesh: Mesh, summary: Record, units: Record) -> Figure:
    """Draw each region and group in a colour of its own. Those with conditions stand out."""
    groups = sorted(summary["groups"], key=lambda group: not group["conditions"])[:_MOST_GROUPS]
    is_solid = mesh.dim == 3
    figure, row = maps.views({"points": summary["bounds"]}, 2 if is_solid else 1, 9.6)
    figure.set_figheight(figure.get_figheight() + 0.22 * len(groups))
    strong = itertools.cycle([*colormaps["tab10"].colors[:7], *colormaps["Dark2"].colors])
    pale = itertools.cycle(colormaps["Pastel2"].colors[:7])
    colours = [next(pale if group["dimension"] == mesh.dim else strong) for group in groups]
    # What comes last lies on top: regions, then groups without conditions, then the others.
    layers = sorted(
        zip(groups, colours, strict=True),
        key=lambda pair: (-pair[0]["dimension"], bool(pair[0]["conditions"]), -pair[0]["measure"]),
    )
    for axes, view in zip(row, _VIEWS, strict=False):
        if is_solid:
            _draw_solid(axes, mesh, layers, view)
        else:
            _draw_section(axes, mesh, layers)
        for group, colour in layers:
            if group["dimension"] == 0:
                points = mesh.points[mesh.groups[group["name"]][:, 0]]
                axes.scatter(*points.T, marker="D", color=colour, edgecolors="black", zorder=4)
        maps.draw_sensors(axes, summary["sensors"])
        maps.name_axes(axes, units)
    handles = [*map(_legend_entry, groups, colours, itertools.repeat(mesh.dim))]
    handles += row[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower left")
    figure.suptitle(canvas.literal(summary["title"], 90))
    return figure


def _legend_entry(group: Record, colour: Any, dim: int) -> Any:
    label = canvas.literal(
        ": ".join(filter(None, (group["name"], ", ".join(group["conditions"])))), 130
    )
    if group["dimension"] >= 2:
        is_faint = group["dimension"] < dim and not group["conditions"]
        return Patch(color=_faint(colour) if is_faint else colour, label=label)
    if group["dimension"] == 1:
        return Line2D([], [], color=colour, linewidth=_width(group), label=label)
    return Line2D([], [], color=colour, linestyle="", marker="D", label=label)


def _draw_section(axes: Any, mesh: Mesh, layers: list[tuple[Record, Any]]) -> None:
    fills = np.tile(to_rgb(_PLAIN), (len(mesh.cells), 1))
    for group, colour in layers:
        if group["dimension"] == 2:
            fills[mesh.regions[group["name"]]] = colour
    pieces = _flatten(mesh)
    fills = fills.repeat(len(pieces) // len(fills), axis=0)
    axes.add_collection(
        PolyCollection(pieces, facecolors=fills, antialiased=False, rasterized=True)
    )
    outline = _flatten(mesh.restrict(mesh.boundary))
    axes.add_collection(LineCollection(outline, colors="#44505c", linewidths=0.8))
    for group, colour in layers:
        if group["dimension"] == 1:
            lines = _flatten(mesh.restrict(mesh.groups[group["name"]]))
            style = {"colors": [colour], "linewidths": _width(group), "capstyle": "round"}
            axes.add_collection(LineCollection(lines, **style))
    axes.autoscale()
    axes.set(xmargin=0.04, ymargin=0.08)


def _draw_solid(
    axes: Any, mesh: Mesh, layers: list[tuple[Record, Any]], view: tuple[float, float]
) -> None:
    owners = mesh.owners(mesh.boundary)[1]
    fills = np.tile(to_rgb(_PLAIN), (len(owners), 1))
    for group, colour in layers:
        if group["dimension"] == 3:
            fills[np.isin(owners, mesh.regions[group["name"]])] = colour
        elif group["dimension"] == 2:
            is_covered = find_rows(np.sort(mesh.groups[group["name"]]), mesh.boundary) >= 0
            fills[is_covered] = colour if group["conditions"] else _faint(colour)
    pieces = _flatten(mesh.restrict(mesh.boundary))
    each = len(pieces) // len(owners)
    normals = np.cross(pieces[:, 1] - pieces[:, 0], pieces[:, 2] - pieces[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    light = 0.72 + 0.28 * np.abs(normals @ [0.5, 0.2, 0.84])
    shaded = fills.repeat(each, axis=0) * light[:, None]
    axes.add_collection3d(
        Poly3DCollection(pieces, facecolors=shaded, antialiased=False, rasterized=True)
    )
    ridges, angles = mesh.ridges()
    if len(creases := ridges[np.abs(angles - 180) > _CREASE]):  # Hidden ones show faintly too.
        lines = _flatten(mesh.restrict(creases))
        axes.add_collection3d(Line3DCollection(lines, colors="#222a33", linewidths=0.5, alpha=0.45))
    axes.view_init(*view)


def _flatten(mesh: Mesh) -> Floats:
    """Return the corners of flat pieces, equally many for each cell and in their order."""
    parts = max(min(int((_PIECES / len(mesh.cells)) ** (1 / mesh.dim)), 16), 1)
    where = subdivision(mesh.dim, parts).reshape(-1, mesh.dim + 1) / parts
    return mesh.sample(where).reshape(-1, mesh.dim + 1, mesh.points.shape[1])


def _faint(colour: Any) -> Floats:
    return 0.35 * np.array(colour) + 0.65


def _width(group: Record) -> float:
    return 4.5 if group["conditions"] else 1.8
