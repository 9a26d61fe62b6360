"""The hot loop: independent modes z' + rate z = forcing . w(t), stepped through a timeline."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fem.backends.timegrid import Timeline
from meshes.simplex import Floats, Indices
from oed.arrays import compiled

#: A sensor's rate is kept this far, relatively, from a mode's, where partial fractions fail.
_DETUNING = 1e-7

#: Below this product of rate and step, the exact weights come from their series.
_SMALL = 0.1

#: Above this product, nothing is left of a mode. So many halvings bring it below `_SMALL`.
_GONE, _HALVINGS = 40.0, 9

#: A mode that loses a smaller share over a whole timeline is integrated as if it lost this one.
_STILL = 1e-5


class ModalSystems(NamedTuple):
    """One linear system for each row, at rest at t = 0, with outputs ``readout @ z + direct @ w``.

    Attributes
    ----------
    rates : (rows, modes)
    forcing : (rows, loads, modes)
    readout : (rows, outputs, modes)
    direct : (rows, outputs, loads)
    """

    rates: Floats
    forcing: Floats
    readout: Floats
    direct: Floats

    def lagged(self, output: int, time_constants: Floats) -> ModalSystems:
        """Return the system with a first-order lag on one output, which is one more mode."""
        own = 1 / np.maximum(time_constants, 1e-30)[:, None]
        own = own * (1 + 2 * _DETUNING * (np.abs(self.rates / own - 1) < _DETUNING).any(1))[:, None]
        shares = self.readout[:, output] / (own - self.rates)
        forcing = own * (self.direct[:, output] - np.einsum("nlm,nm->nl", self.forcing, shares))
        readout, direct = np.pad(self.readout, ((0, 0), (0, 0), (0, 1))), self.direct.copy()
        readout[:, output, :-1], readout[:, output, -1], direct[:, output] = own * shares, 1, 0
        return ModalSystems(
            np.hstack([self.rates, own]),
            np.concatenate([self.forcing, forcing[..., None]], axis=2),
            readout,
            direct,
        )

    def read(self, timeline: Timeline) -> Floats:
        """Return the outputs at the readings: (rows, outputs, readings)."""
        rates, forcing, readout = map(np.ascontiguousarray, self[:3])
        outputs = np.empty((*readout.shape[:2], len(timeline.readings)))
        loads = timeline.loads if timeline.loads.ndim == 4 else timeline.loads[None]
        course = timeline.steps, loads, timeline.readings, timeline.is_exact
        _march(rates, forcing, readout, *course, np.empty((5, rates.shape[1])), outputs)
        return outputs + self.direct @ timeline.loads_when_read.swapaxes(-1, -2)

    def integrate(self, timeline: Timeline) -> Floats:
        """Integrate the first row's outputs over the timeline, by way of z' + rate z = f."""
        rates = self.rates[:1].clip(_STILL / (timeline.steps.sum() or 1.0))
        last = timeline._replace(readings=np.array([len(timeline.steps)]))
        weighted = self.readout[:1] / rates[:, None]
        left = ModalSystems(rates, self.forcing[:1], weighted, 0 * self.direct[:1]).read(last)[
            0, :, 0
        ]
        return (weighted[0] @ self.forcing[0].T + self.direct[0]) @ timeline.doses - left


@compiled
def _march(
    rates: Floats,
    forcing: Floats,
    readout: Floats,
    steps: Floats,
    loads: Floats,
    readings: Indices,
    is_exact: bool,
    scratch: Floats,
    outputs: Floats,
) -> None:
    rows, count = rates.shape
    z, weights = scratch[0], scratch[1:]
    decay, level, slope, bend = weights[0], weights[1], weights[2], weights[3]
    for row in range(rows):
        for m in range(count):
            z[m] = 0.0
        taken, last, own = 0, -1.0, loads[row % len(loads)]
        for reading in range(len(readings)):
            for index in range(taken, readings[reading]):
                if abs(steps[index] - last) > 1e-9 * last:  # A logger's steps share their weights.
                    last = steps[index]
                    _write_weights(rates[row], last, is_exact, weights)
                for m in range(count):
                    z[m] = decay[m] * z[m] + 1e-200  # Subnormal numbers are slow.
                for load in range(own.shape[2]):
                    a, b, c = own[index, 0, load], own[index, 1, load], own[index, 2, load]
                    for m in range(count):
                        z[m] += forcing[row, load, m] * (level[m] * a + slope[m] * b + bend[m] * c)
            taken = readings[reading]
            for output in range(readout.shape[1]):
                total = 0.0
                for m in range(count):
                    total += readout[row, output, m] * z[m]
                outputs[row, output, reading] = total


@compiled
def _write_weights(rates: Floats, step: float, is_exact: bool, out: Floats) -> None:
    """Write what a step leaves of each mode, and what it adds for the loads 1, s and s^2."""
    if not is_exact:
        for m in range(len(rates)):
            out[0, m] = 1 / (1 + rates[m] * step)
            out[1, m] = out[2, m] = out[3, m] = step * out[0, m]
        return
    # Without branches or calls, this loop runs on many modes at once.
    for m in range(len(rates)):
        x = rates[m] * step
        is_small = x < _SMALL
        s = x if is_small else min(x, _GONE) / 2**_HALVINGS
        third = 1.0
        for k in range(12, 3, -1):
            third = 1 - s * third * (1 / k)
        third /= 6
        second = 0.5 - s * third
        first = 1 - s * second
        lost = s * first  # 1 - exp(-s)
        for _ in range(_HALVINGS):
            lost *= 2 - lost
        inverse = 1 / max(x, _SMALL)
        out[0, m] = 1 - (x * first if is_small else lost)
        first = first if is_small else lost * inverse
        second = second if is_small else (1 - first) * inverse
        third = third if is_small else (0.5 - second) * inverse
        out[1, m], out[2, m], out[3, m] = step * first, step * second, 2 * step * third
