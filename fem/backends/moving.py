"""A level of an uncertain shape: each shape is solved on the same cells, with their nodes moved."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from fem.backends.case import Case
from fem.backends.level import MeshLevel
from fem.box import ParameterBox
from fem.discrete.matrices import MovingForms
from fem.layout import Layout
from fem.morphing import Morphing, Row
from fem.specimen import Specimen
from meshes import Mesh
from meshes.simplex import Indices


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
        self._on = partial(
            MeshLevel, specimen=specimen, degree=degree, smoothing=smoothing, comm=comm, forms=forms
        )
        self._shaped = lru_cache(maxsize=most)(self._shape)

    def _partition(
        self, case: Case
    ) -> Iterator[tuple[MeshLevel, Indices, Case, ParameterBox | None]]:
        names = self._morphing.names
        table = np.column_stack([case.values[name] for name in names])
        shapes, numbers = np.unique(table, axis=0, return_inverse=True)
        others = case.box.only({*case.box.names} - {*names})
        for number, shape in enumerate(shapes.tolist()):
            rows, row = np.flatnonzero(numbers == number), dict(zip(names, shape, strict=True))
            level, layout = self._shaped(*row.items()), self._lay(row, case.layout)
            own = case.select(rows)._replace(box=others.fixing(row), layout=layout)
            # A shape has too few rows to pay for a fit over a sensor's uncertain place.
            for _, some, part, _ in level._partition(own):
                yield level, rows[some], part, None
            level._readout.forget()

    def _shape(self, *values: tuple[str, float]) -> MeshLevel:
        self._morphing.require_unfolded(row := dict(values))
        return self._on(self._move(row))

    def _lay(self, row: Row, layout: Layout) -> Layout:
        """Return the same observations, with the instruments where this shape has them."""
        sensors = tuple(self._morphing.sensor(one, row) for one in layout.design.sensors)
        films, coarse = iter(layout.cameras), cache(partial(self._morphing.coarse, row))
        return Layout(
            replace(layout.design, sensors=sensors), lambda _: next(films).pixels.on(coarse())
        )
