"""The model's outputs as what a posterior's surrogate is fitted to, where `Squares` are rough."""

from __future__ import annotations

import numpy as np

from oed.arrays import Array
from oed.inference.target import Target

#: Outputs that are off by this share of their spread, on so many points, count as off by a noise
#: deviation.
_COARSE, _FEW = 0.01, 4

#: A batch of points has about this many outputs. Larger arrays would come fresh from the system.
_BATCH_ENTRIES = 3 * 2**19

#: The density of so many readings is too slow to take at every draw.
SLOW_DENSITY = 128


class Outputs:
    """The model's outputs, as the columns of a polynomial. Its methods are those of `Squares`.

    Unlike residuals, they are as smooth as the model under any noise. Creating one is collective.

    Attributes
    ----------
    batch : int
        The most points to decode at once.
    is_slow : bool
        Whether decoding costs about as much as an expensive model.
    shows_edges : bool
        Whether the columns have values where bounded noise makes the likelihood zero.
    """

    shows_edges = True

    def __init__(self, target: Target, z: Array) -> None:
        self._target, self.counts = target, target.counts
        outputs = self.sample(z[:_FEW])
        outputs = outputs[np.isfinite(outputs[:, 0])]
        spread = outputs.std(axis=0) if len(outputs) else np.ones(outputs.shape[1])
        self.scale = 1 / (spread + 1e-3 * spread.max() + 1e-9 * abs(outputs).sum(axis=0) + 1e-100)
        self.batch = max(_BATCH_ENTRIES // len(self.scale), _FEW)
        self.is_slow = sum(self.counts) >= SLOW_DENSITY

    def sample(self, z: Array) -> Array:
        """Return the columns, with NaN where the model fails. Collective."""
        outputs = self._target.map(self._target.outputs, z)
        return np.where(np.isfinite(outputs).all(axis=1, keepdims=True), outputs, np.nan)

    def decode(self, columns: Array, z: Array, residuals: bool) -> list[tuple[Array, Array]]:
        """Return the log likelihood and the residuals of each measurement. Local."""
        theta, readings = self._target.scores.theta(z), self._target.readings
        ends = np.cumsum([one.measurement.data.shape[1] for one in readings])
        parts = zip(readings, np.split(columns, ends[:-1], axis=1), strict=True)
        results = [one.judge(outputs, theta, residuals) for one, outputs in parts]
        return [(np.where(np.isnan(value), -np.inf, value), rest) for value, rest in results]

    def distance(self, columns: Array, others: Array, z: Array) -> Array:
        """Return how far apart the rows are, roughly in noise deviations."""
        heights = np.array([sum(v for v, _ in self.decode(c, z, False)) for c in (columns, others)])
        with np.errstate(invalid="ignore"):
            apart = abs(np.subtract(*np.sqrt(2 * (heights.max() - heights))))
        relative = np.sqrt(np.square((columns - others) * self.scale).mean(axis=1)) / _COARSE
        return np.maximum(relative, np.where(np.isfinite(apart), apart, 0))

    def compress(self, coefficients: Array) -> tuple[Outputs, Array]:
        """Keep all columns, since the density needs each output."""
        return self, coefficients
