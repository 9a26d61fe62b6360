"""The whole fields of one solve: on triangles for plots, and in files for ParaView."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem.fields import DISPLACEMENT, TEMPERATURE, State, Surface, surface, write_paraview
from meshes import Mesh


class FieldOutput(ABC):
    """The methods of `fem.Model` that return fields, for one row of theta."""

    def temperature_field(
        self,
        theta: ArrayLike,
        times: Sequence[float],
        h: float,
        solver: str = "reduced",
        settings: Mapping[str, float] | None = None,
    ) -> Surface:
        """Return the temperature rise at `times` on triangles: the surface of a 3-D body."""
        nodes, states = self._solve(theta, times, h, solver, settings)
        return surface(nodes, (state[TEMPERATURE] for state in states))

    def write_fields(
        self,
        path: Path | str,
        theta: ArrayLike,
        times: Sequence[float],
        h: float,
        solver: str = "reduced",
        settings: Mapping[str, float] | None = None,
        reference: float = 0.0,
    ) -> list[Path]:
        """Write the fields for ParaView, and return the files.

        They are the temperature, the displacement, and where the laws have them the equivalent
        plastic and creep strains and the molten share. The first file is the one to open: `path`,
        with the suffix ``.pvd``. `reference` is added to the rise in temperature.
        """
        nodes, states = self._solve(theta, times, h, solver, settings)
        states = (state | {TEMPERATURE: state[TEMPERATURE] + reference} for state in states)
        return write_paraview(Path(path), nodes, list(map(float, times)), states)

    @abstractmethod
    def _solve(
        self,
        theta: ArrayLike,
        times: Sequence[float],
        h: float,
        solver: str,
        settings: Mapping[str, float] | None,
    ) -> tuple[Mesh, Iterable[State]]:
        """Return the nodes of the elements, and the fields on them at each time."""


def motion_field(
    model: FieldOutput,
    theta: ArrayLike,
    times: Sequence[float],
    h: float,
    solver: str,
    settings: Mapping[str, float] | None = None,
) -> Surface:
    """Return the length of the displacement, as `temperature_field` does the temperature."""
    nodes, states = model._solve(theta, times, h, solver, settings)
    return surface(nodes, (np.linalg.norm(one[DISPLACEMENT], axis=1) for one in states))
