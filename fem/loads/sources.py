"""A load on one mesh, as fixed vectors times functions of time and of the parameters.

Factors of the load's formula that hold x, y or z make its shape. A shape that also depends on
time or on a parameter, such as a moving spot, is expanded by empirical interpolation (Barrault,
Maday, Nguyen and Patera, 2004): its values at a few points determine it everywhere.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem.box import ParameterBox
from fem.formulas import Formula, Values, read
from fem.keys import AXES, TIME, require
from fem.loads.history import History
from fem.loads.schedules import Schedule
from fem.loads.sites import Applied
from meshes.simplex import Floats
from oed.errors import InputError

_TOLERANCE = 1e-7
_MAX_TERMS = 200

#: Shapes are tried this many at a time, until so many batches in a row bring nothing new.
_BATCH, _PASSES = 32, 8


class SeparatedFormula(NamedTuple):
    """A formula as the product of what varies in space, what else in time, and the rest."""

    shape: Formula
    history: Formula
    amplitude: Formula

    @classmethod
    def of(cls, schedule: Schedule) -> SeparatedFormula:
        """Separate the value of a load."""
        shape, uniform = read(schedule.value).separate(AXES)
        return cls(shape, *uniform.separate([TIME]))


@dataclass(frozen=True, eq=False)
class Source:
    """Vectors, each multiplied by its own column of the amplitude and of the history.

    Attributes
    ----------
    kind
        As in `Applied`.
    vectors : (terms, unknowns)
    examples : (any, terms)
        Typical weights of the vectors.
    totals : (terms, any)
        As in `Sampling`, for each vector.
    factor
        The part of the amplitude that is not the user's load, such as a film coefficient.
    applied
        The user's load, if it is one.
    """

    kind: str
    vectors: Floats
    examples: Floats
    amplitude: Formula
    history: History
    totals: Floats
    factor: Formula
    applied: Applied | None

    def amplitudes(self, values: Values, count: int) -> Floats:
        """Return the amplitudes for `count` rows of values: (count, terms)."""
        at = {name: np.reshape(values[name], (-1, 1)) for name in self.amplitude.names - {*AXES}}
        at |= dict(zip(AXES, self.history.points.T, strict=False))
        return np.full((count, len(self.vectors)), self.amplitude(at))


class Sampling(NamedTuple):
    """The points at which a load is taken.

    Attributes
    ----------
    operator
        Turns its values there into a vector.
    totals : (points, any)
        Turns them into its integral over its group; and for a force, into the resultant too.
    """

    points: Floats
    operator: sparse.spmatrix
    totals: Floats


@dataclass(frozen=True, eq=False)
class Loading:
    """`factor` times a load. `sample` takes a fixed shape to follow, or None for a varying one."""

    kind: str
    key: str
    schedule: Schedule
    sample: Callable[[Formula | None], Sampling]
    applied: Applied | None
    factor: Formula = Formula(1.0)

    def expand(self, box: ParameterBox, end: float) -> Source:
        """Return it as a source that serves the values in `box`, up to the time `end`."""
        shape, history, amplitude = SeparatedFormula.of(self.schedule)
        if (fixed := fixed_shape(shape, box)) is not None:
            points, operator, totals = self.sample(fixed)
            fields = self._evaluate(shape, points, box.centre, 1)
            chosen, examples = [0], np.ones((1, 1))
        else:
            points, operator, totals = self.sample(None)
            fields, chosen, examples = self._interpolate(shape, points, box, end)
            if TIME in shape.names:
                history *= shape
            else:
                amplitude *= shape
        in_time = History(self.key, self.schedule, history, points[chosen])
        vectors, totals = (operator @ fields.T).T, fields @ totals
        amplitude = self.factor * amplitude
        return Source(
            self.kind, vectors, examples, amplitude, in_time, totals, self.factor, self.applied
        )

    def _evaluate(self, shape: Formula, points: Floats, values: Values, count: int) -> Floats:
        at = {name: np.reshape(value, (-1, 1)) for name, value in values.items()}
        at |= dict(zip(AXES, points.T, strict=False))
        require(self.key, shape, at)
        return np.broadcast_to(shape(at), (count, len(points))).copy()

    def _interpolate(
        self, shape: Formula, points: Floats, box: ParameterBox, end: float
    ) -> tuple[Floats, list[int], Floats]:
        """Return fields that are 1 at one chosen point and 0 at the others, and some weights."""
        fields, chosen = np.empty((0, len(points))), list[int]()
        tried, passed, peak, needed = 0, 0, 0.0, []
        while passed < _PASSES:
            values = box.fixing({TIME: 0.0})._replace(high=(*box.high, end)).sample(_BATCH, tried)
            shapes = self._evaluate(shape, points, values, _BATCH)
            misfits = shapes - shapes[:, chosen] @ fields
            tried, passed, peak = tried + 1, passed + 1, max(peak, np.abs(shapes).max())
            while True:
                row, point = np.unravel_index(np.abs(misfits).argmax(), misfits.shape)
                if abs(misfits[row, point]) <= _TOLERANCE * peak:
                    break
                if len(chosen) == _MAX_TERMS:
                    raise InputError(
                        f'the shape of {self.key}, "{shape}", changes too sharply with time or '
                        f"with a parameter: {_MAX_TERMS} fixed shapes cannot follow it. Smooth "
                        "its edges, or narrow its range",
                        key=self.key,
                    )
                new = misfits[row] / misfits[row, point]
                misfits -= np.outer(misfits[:, point], new)
                fields = np.vstack([fields - np.outer(fields[:, point], new), new])
                chosen.append(int(point))
                needed.append(shapes[row].copy())
                passed = 0
        if not chosen:  # It is zero everywhere.
            return shapes[:1], [0], np.ones((1, 1))
        return fields, chosen, np.array([one[chosen] for one in (*needed, *shapes)])


def fixed_shape(shape: Formula, box: ParameterBox) -> Formula | None:
    """Return a shape as a formula in x, y and z alone, unless it varies within `box` or in time."""
    return shape.substitute(box.centre) if shape.names.isdisjoint({TIME, *box.uncertain}) else None
