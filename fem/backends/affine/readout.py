"""From a solver's modes to what the instruments read, with no field on the mesh."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np

from fem.backends.affine.modes import ModalSystems
from fem.backends.affine.reduction import Bases
from fem.backends.case import Case
from fem.backends.readout import Placed, Readout, field_of, only_at, time_constants
from fem.backends.timegrid import Timeline
from fem.discrete.probes import TEMPERATURES
from fem.discrete.system import System
from fem.formulas import Values
from fem.sensors.camera import Compression
from fem.sensors.pixels import Pixels
from meshes.simplex import Floats


class ModalSolver(ABC):
    """Gives a solution as independent modes. Its *coordinates* are the weights of the `bases`.

    Attributes
    ----------
    size
        The number of coordinates.
    bytes_each
        About what the modes of one row take.
    """

    def __init__(self, bases: Bases, bytes_each: int) -> None:
        self.bases, self.size, self.bytes_each = bases, sum(map(len, bases)), bytes_each

    @abstractmethod
    def modes(
        self, values: Values, count: int, outputs: Floats | None = None
    ) -> tuple[ModalSystems, Floats]:
        """Return the change from t = 0 of `outputs`, and their value after one degree's warming.

        `outputs` are weights of the coordinates: (count or 1, outputs, coordinates). By default
        they are the coordinates themselves.
        """

    def by_field(self, coordinates: Floats) -> list[Floats]:
        """Return views of the weights of each basis, which are on the last axis."""
        first, second, _ = map(len, self.bases)
        return [coordinates[..., a:b] for a, b in pairwise((0, first, first + second, None))]


class ModalReadout:
    """Applies the probes and the cameras of a `Readout` to the bases."""

    def __init__(self, system: System, readout: Readout) -> None:
        self._system, self._frames = system, readout.frames
        self._basis_frames = readout.cached(self._film_basis)

    def project(self, probes: Placed, solver: ModalSolver) -> tuple[Floats, Floats]:
        """Return what the sensors read of each coordinate, and of a uniform rise of one degree.

        Both start with the axes (rows or 1, sensors).
        """
        found = [(i, x, x.read(solver.bases[x.field])) for i, own in enumerate(probes) for x in own]
        shape = max((len(values) for *_, values in found), default=1), len(probes)
        outputs, even = np.zeros((*shape, solver.size)), np.zeros(shape)
        blocks = solver.by_field(outputs)
        for index, probe, values in found:
            blocks[probe.field][:, index] += values
            if probe.field == TEMPERATURES and self._system.initial:
                even[:, index] += (probe.factors * probe.weights.sum(axis=2)).sum(axis=1)
        return outputs, even

    def of_modes(
        self, case: Case, solver: ModalSolver, timeline: Timeline, outputs: Floats, even: Floats
    ) -> Floats:
        """Integrate the modes, and read them. The last arguments are those from `project`."""
        layout, readings = case.layout, np.empty((case.rows, case.layout.size))
        initial = np.reshape(self._system.initial(case.values), (-1, 1, 1))
        if layout.design.sensors:
            modes, warmed = solver.modes(case.values, case.rows, outputs)
            for index in np.flatnonzero((lags := time_constants(case)).any(axis=1)):
                modes = modes.lagged(index, lags[index])
            series = modes.read(only_at(timeline, case, layout.design.clock))
            series += initial * (warmed + even)[..., None]
            readings[:, : series[0].size] = series.reshape(case.rows, -1)
        if layout.cameras:
            modes, warmed = solver.modes(case.values, case.rows)
        for film in layout.cameras:
            weights = modes.read(only_at(timeline, case, film.times)) + initial * warmed[..., None]
            basis = solver.bases[field := field_of(film.pixels)]
            weights = solver.by_field(weights.swapaxes(1, 2))[field].swapaxes(1, 2)
            if film.traces <= basis.shape[1]:
                frames = self._basis_frames(solver, *film.optics)
                film.of(readings)[:] = frames[:, :-1] @ weights + initial * frames[:, -1:]
                continue
            # With more pixels than unknowns, the way through the fields takes less.
            evens = np.broadcast_to(initial.ravel(), case.rows) * (field == TEMPERATURES)
            for frames, own, start in zip(film.of(readings), weights, evens, strict=True):
                frames[:] = self._frames(*film.optics, own.T @ basis + start).T
        return readings

    def _film_basis(
        self, solver: ModalSolver, pixels: Pixels, compression: Compression | None
    ) -> Floats:
        """Return in columns the frame of each field of a basis, and last that of a unit rise."""
        basis = solver.bases[field := field_of(pixels)]
        even = np.full((1, basis.shape[1]), float(field == TEMPERATURES))
        return self._frames(pixels, compression, np.vstack([basis, even])).T
