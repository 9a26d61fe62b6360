"""A camera's files, read one frame at a time: matrices on its grid, or lists of points."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fem.formulas import parse
from fem.layout import Film
from fem.sensors import KINDS
from oed import InputError
from studies.errors import at, warn
from studies.measurements.patterns import expand
from studies.measurements.stacks import is_stack, read_stack
from studies.schema.measurements import Footage
from studies.units.dimension import LENGTH, declared
from studies.units.headers import choose_unit
from studies.units.registry import Unit
from studies.units.system import Units

if TYPE_CHECKING:
    from studies.loggers import Column, Sheet

#: What correlation programs call the column that marks their lost points.
_FLAG = re.compile(
    r"(?i)(sigma|(is_?)?(in)?valid|(is_?)?mask(ed)?|(\w*_)?(flag|status)|lost|ok)\b.*"
)

#: A setting above a matrix that gives its unit.
_UNIT_SETTING = re.compile(r"(?i)\W*[\w .]*(units?|einheit)\s*[=:;,\t]\W*?([^;,\t]+)")

_IN_PIXELS = re.compile(r"(?i)[(\[ ](pixels?|pix|px)\b")


class Frame(NamedTuple):
    """Readings of shape (components, points), with NaN for a lost one, and where the points are.

    Those of a matrix are the camera's pixels.
    """

    values: np.ndarray
    points: np.ndarray | None = None
    sd: np.ndarray | None = None


class FrameReader:
    """The `count` frames of one camera, in the study's units.

    Attributes
    ----------
    files
        All that they are read from.
    units
        The unit that each component was converted from, once a frame has been read.
    """

    def __init__(self, table: Footage, film: Film, count: int, folder: Path, units: Units) -> None:
        self._table, self._pixels, self._count, self._units = table, film.pixels, count, units
        self._kind, self._components = film.instrument.kind, list(film.pixels.components)
        with at("frames"):
            self._parts = [expand(one, folder) if one else [] for one in table.frames]
            self.files = list(itertools.chain(*self._parts))
            for pattern, paths in zip(table.frames, self._parts, strict=True):
                if paths and len(paths) != count and not (len(paths) == 1 and is_stack(paths[0])):
                    raise InputError(
                        f"{pattern} matches {len(paths):,} files of one frame each, and the camera "
                        f"has {count:,} times. Match its times to the files, or name a 'file' with "
                        "the 'time' of each frame."
                    )
        is_single = table.points or (len(self._parts) == 1 and is_stack(self.files[0]))
        with at("columns" if table.points else "frames"):
            given = table.columns or ([] if is_single else table.frames)
            self._places = self._place(len(given)) if given else range(len(self._components))
        self.units: dict[str, Unit | None] = {}
        self._chosen: dict[tuple[str, ...], Unit | None] = {}
        self._flags: set[str] = set()  # those that have been pointed out

    def __iter__(self) -> Iterator[Frame]:
        if self._table.points:
            yield from map(self._read_list, self._parts[0])
            return
        each = len(self._places) // len(self._parts)
        for parts in zip(*(self._read_part(paths, each) for paths in self._parts), strict=True):
            values = np.full((len(self._components), len(self._pixels.points)), np.nan)
            for index, (matrix, labels) in enumerate(itertools.chain(*parts)):
                if matrix is not None:
                    seen = matrix[::-1][self._pixels.is_seen]
                    values[self._places[index]] = self._convert(seen, index, labels)
            if np.isinf(values).any():
                raise InputError(
                    "the frames must be finite on the body, with NaN for lost points.", "frames"
                )
            yield Frame(values)

    def _place(self, count: int) -> Sequence[int]:
        """Return the components that so many columns or patterns hold."""
        if count == len(self._components):
            return range(count)
        if count == 2 and self._kind == "displacement":  # Those in the picture's plane.
            return self._pixels.axes
        raise InputError(
            f"expected one for each of {', '.join(self._components) or 'its one field'}, got "
            f'{count}. Write "" for a component that was not recorded.'
        )

    def _read_part(
        self, paths: list[Path], each: int
    ) -> Iterator[Sequence[tuple[np.ndarray | None, Sequence[str]]]]:
        """Yield, frame by frame, the matrices of one pattern with the labels of each."""
        from studies.loggers import read_matrix

        grid = self._pixels.is_seen.shape
        if not paths:
            yield from [[(None, ())]] * self._count
        for path in paths:
            with at("frames"):
                if is_stack(path):
                    frames = read_stack(path, self._count // len(paths), each, grid)
                    yield from ([(one, ()) for one in frame] for frame in frames)
                    continue
                matrix = read_matrix(path, self._sheet(path), self._table.decimal)
                if matrix.values.shape != grid:
                    raise InputError(
                        f"{path} has {len(matrix.values)} rows of {matrix.values.shape[1]} "
                        f"numbers, and this camera {grid[0]} of {grid[1]}. Match its min, max and "
                        "pitch to the frames; or for a list, name its 'points' and 'columns'."
                    )
            settings = [found[2] for found in map(_UNIT_SETTING.match, matrix.above) if found]
            units = [x if re.search(r"[(\[]", x) else f"[{x.strip()}]" for x in settings]
            yield [(matrix.values, [*re.findall(r"\[[^\]]+\]", path.name), *units[::-1]])]

    def _read_list(self, path: Path) -> Frame:
        from studies.loggers import read_sheet, segments

        table = self._table
        with at("frames"):
            if segments(sheet := read_sheet(path, self._sheet(path))) > 1:
                raise InputError(
                    f"{path} holds {segments(sheet)} tables, one below the other. Export each "
                    "frame as a file of its own, and name them by a pattern."
                )
        with at("points"):
            points = self._positions([self._column(sheet, name) for name in table.points or ()])
        is_valid = np.isfinite(points).all(axis=1) & self._valid(sheet)
        values, sd = np.full((2, len(self._components), len(points)), np.nan)
        for index, name in enumerate(table.columns or ()):
            if name:
                with at("columns", index):
                    numbers = (column := self._column(sheet, name)).numbers(lenient=True)
                values[place := self._places[index]] = self._convert(numbers, index, column.labels)
                with at("sd_columns", index):
                    for own in (table.sd_columns or ())[index : index + 1]:
                        spread = self._column(sheet, own).numbers(lenient=True)
                        zero = self._convert(np.zeros(1), index, column.labels)
                        sd[place] = abs(self._convert(spread, index, column.labels) - zero)
        values[~np.isfinite(values)] = np.nan
        is_valid &= ~np.isnan(values).all(axis=0)
        return Frame(
            values[:, is_valid], points[is_valid], sd[:, is_valid] if table.sd_columns else None
        )

    def _column(self, sheet: Sheet, name: str) -> Column:
        from studies.loggers import column

        return column(sheet, name, decimal=self._table.decimal)

    def _sheet(self, path: Path) -> str | None:
        return self._table.sheet if path.suffix.lower().startswith(".xls") else None

    def _positions(self, columns: list[Column]) -> np.ndarray:
        """Return the coordinates along the picture's two axes."""
        if len(columns) == 3:
            columns = [columns[axis] for axis in self._pixels.axes]
        points = np.column_stack([one.numbers(lenient=True) for one in columns])
        if pixel := self._table.pixel:
            origin = np.take(pixel.origin, self._pixels.axes) if pixel.origin[2:] else pixel.origin
            return np.asarray(origin + pixel.size * points * [1, -1])
        stated = self._table.length_unit
        units = [self._unit(stated, one.labels, "m", one.name, "length_unit") for one in columns]
        return np.asarray(points * [unit.factor if unit else 1.0 for unit in units])

    def _valid(self, sheet: Sheet) -> np.ndarray:
        """Mark the points that the condition keeps. Point out a flag that it does not use."""
        condition, columns = parse(self._table.valid or "1"), {}
        with at("valid"):
            for name in condition.names:
                numbered = re.fullmatch(r"column_?(\d+)", name)
                columns[name] = self._column(sheet, numbered[1] if numbered else name)
            holds = condition({name: one.numbers(lenient=True) for name, one in columns.items()})
        used = {one.name for one in columns.values()} | {*(self._table.sd_columns or ())}
        for name in filter(_FLAG.fullmatch, sheet.names):
            if name not in used | self._flags:
                self._flags.add(name)
                word = re.split(r"\W", name)[0]
                example = f"{word} >= 0" if word.lower() == "sigma" else f"{word} == 1"
                warn(
                    f"{sheet.path.name}: the column {name!r} looks like a mark for lost points, "
                    f'and is not used. If it is one, add a condition such as valid = "{example}".'
                )
        return np.asarray(np.nan_to_num(holds) != 0)

    def _convert(self, values: np.ndarray, index: int, labels: Sequence[str]) -> np.ndarray:
        """Return the readings of the `index`th column or pattern in the study's units."""
        table, name = self._table, self._components[self._places[index]]
        axes, stated = self._pixels.components[name], table.unit_of(index, len(self._places))
        if table.pixel:  # Its second axis points downwards.
            values = values * (-1) ** axes.count(self._pixels.axes[1])
            if self._kind == "displacement" and stated is None:
                return values * table.pixel.size
        what = f"{self._kind} {name}".strip()
        unit = self._unit(stated, labels, KINDS[self._kind].unit, what, "unit")
        if unit is None and self._kind == "displacement" and table.length_unit:
            unit = self._unit(table.length_unit, (), "m", what, "length_unit")
        self.units[what] = unit
        return np.asarray(
            table.convert(values, unit, self._units, f"{table.frames[0]}: the {what}")
        )

    def _unit(
        self, stated: str | None, labels: Sequence[str], si: str, name: str, key: str
    ) -> Unit | None:
        """Return the unit under these labels, and warn of each header once."""
        if (known := (name, key, *labels)) not in self._chosen:
            what = f"{self._table.frames[0]}: the {name if key == 'unit' else f'column {name!r}'}"
            if stated is None and declared(si) == LENGTH and any(map(_IN_PIXELS.search, labels)):
                raise InputError(f"{what} is in pixels. Add pixel = {{ size, origin }}.", "pixel")
            is_quiet = (
                key == "unit" and si == "m" and self._table.length_unit and not self._units.is_used
            )
            with at(key):
                self._chosen[known] = choose_unit(
                    stated, () if is_quiet else labels, declared(si), self._units, what, key
                )
        return self._chosen[known]
