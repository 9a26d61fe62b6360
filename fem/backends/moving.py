"""A level of an uncertain shape: each shape is solved on the same cells, with their nodes moved."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from fem.backends.case import Case
from fem.backends.level import MeshLevel, Subcase
from fem.discrete.matrices import MovingForms
from fem.layout import Layout
from fem.morphing import Morphing, Row
from fem.specimen import Specimen
from meshes import Mesh


class MovingLevel(MeshLevel):
    """It keeps the levels of the last `most` shapes, which other designs ask for again."""

    def __init__(
        self,
        mesh: Mesh,
        specimen: Specimen,
        degree: int,
        smoothing: int,
        comm: Any,
        morphing: Morphing,
        most: int,
    ) -> None:
        super().__init__(mesh, specimen, degree, smoothing, comm, forms := MovingForms())
        self._morphing, self._move = morphing, morphing.follow(mesh)
        self._level_on = partial(
            MeshLevel, specimen=specimen, degree=degree, smoothing=smoothing, comm=comm, forms=forms
        )
        self._levels = lru_cache(maxsize=most)(self._build_level)

    def _split(self, case: Case) -> Iterator[Subcase]:
        names = self._morphing.names
        table = np.column_stack([case.values[name] for name in names])
        shapes, numbers = np.unique(table, axis=0, return_inverse=True)
        others = case.box.only({*case.box.names} - {*names})
        for number, shape in enumerate(shapes.tolist()):
            rows, row = np.flatnonzero(numbers == number), dict(zip(names, shape, strict=True))
            level, layout = self._levels(*row.items()), self._move_instruments(row, case.layout)
            own = case.select(rows)._replace(box=others.fixing(row), layout=layout)
            # A shape has too few rows to pay for a fit over a sensor's uncertain place.
            for part in level._split(own):
                yield part._replace(rows=rows[part.rows], placing=None)
            level.readout.clear_caches()

    def _build_level(self, *values: tuple[str, float]) -> MeshLevel:
        self._morphing.require_unfolded(row := dict(values))
        return self._level_on(self._move(row))

    def _move_instruments(self, row: Row, layout: Layout) -> Layout:
        """Return the same observations, with the instruments where this shape has them."""
        sensors = tuple(self._morphing.sensor(one, row) for one in layout.design.sensors)
        films, coarse = iter(layout.cameras), cache(partial(self._morphing.coarse, row))
        return Layout(
            replace(layout.design, sensors=sensors), lambda _: next(films).pixels.on(coarse())
        )
