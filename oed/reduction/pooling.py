"""A long record under noise that follows the signal, as a few readings that are each repeated.

No projection keeps such an experiment as it is. But its log likelihood is a sum over the readings,
and a sum of smooth terms has a short quadrature rule, whose weights act as numbers of repeats. The
rule is calibrated on the Fisher information of the signal's principal modes. If that is right to a
share e everywhere, each informed direction gains or loses at most e / 2 nats.
"""

from __future__ import annotations

import math

import numpy as np

from oed.arrays import Array
from oed.forward.model import ForwardModel
from oed.reduction.outputs import Reduction
from oed.sampling.points import root_key
from oed.validation.points import ValidationSet

#: The share of the tolerance that a rule may cost.
_SHARE = 0.1

#: Readings of the first rule. They are doubled, up to a quarter of the record or this many.
_FIRST, _MOST = 48, 768

#: Random changes of the signal on which a rule is calibrated, and points at which it is checked.
_CHANGES, _CHECKED = 512, 16

#: Modes with a smaller spread than this, in noise deviations, carry nothing.
_FAINT = 1e-3

#: The check sees the information at a few points, and not the likelihood's higher cumulants.
_SAFETY = 2.0


class Pooling(Reduction):
    """The `readings` that are kept of the model's, each counted `weights` times."""

    def __init__(self, model: ForwardModel, readings: Array, weights: Array, lost: float) -> None:
        super().__init__(model.likelihood.pooled(weights), lost)
        self.outputs, self.readings, self.weights = model.outputs, readings, weights

    def project(self, rows: Array) -> Array:
        return rows.take(np.append(self.readings, self.outputs + self.readings), axis=1)

    def notes(self, outputs: int) -> list[str]:
        return [f"{len(self.readings)} weighted readings stand for all {outputs}"]


def pool(validation: ValidationSet, like: Reduction | None) -> Pooling | None:
    """Return a rule that costs a small share of the tolerance; that of `like`, if it does."""
    model, allowance = validation.model, _SHARE * validation.model.run.aim
    if not model.likelihood.is_poolable or model.outputs < 4 * _FIRST:
        return None
    if model.width != 2 * model.outputs:  # The mark of a failure is no reading.
        return None
    modes = _Modes(validation)
    if isinstance(like, Pooling) and like.outputs == model.outputs:
        lost = modes.effect(like.readings, like.weights)
        if lost <= 2 * allowance:  # Common random numbers justify a slightly larger loss.
            return Pooling(model, like.readings, like.weights, lost)
    from scipy import optimize  # Slow to import.

    random = np.random.default_rng(root_key(model.run.settings.seed, "pooling"))
    terms, count = modes.terms(random), _FIRST
    while count <= min(model.outputs // 4, _MOST):
        readings = _spread(terms.mean(axis=0), count)
        # A reading counts at least once, for there is no such thing as half an observation.
        kept = terms[:, readings]
        more = optimize.lsq_linear(kept, 1 - kept.sum(axis=1), (0, np.inf), "bvls").x.clip(0)
        if (lost := modes.effect(readings, 1 + more)) <= allowance:
            return Pooling(model, readings, 1 + more, lost)
        count *= 2
    return None


def _spread(shares: Array, count: int) -> Array:
    """Return about `count` readings, evenly spaced in the sum of these shares and a flat one."""
    cumulative = np.cumsum(shares / shares.sum() + 0.5 / len(shares))
    return np.unique(np.searchsorted(cumulative, 1.5 * (np.arange(count) + 0.5) / count))


class _Modes:
    """The principal modes of the means, and of the log deviations; none longer than the noise."""

    def __init__(self, validation: ValidationSet) -> None:
        self._validation = validation
        centred = (validation.signals - validation.mean) * validation.scale
        self._halves = []
        parts = (
            np.split(a, 2, axis=-1) for a in (centred, validation.metric / validation.scale**2)
        )
        for half, metric in zip(*parts, strict=True):
            squares, mixtures = np.linalg.eigh(half @ half.T / len(half))
            kept = squares > max(_FAINT**2, 1e-14 * squares[-1])
            modes = mixtures[:, kept].T @ half / np.sqrt(len(half) * (1 + squares[kept, None]))
            if kept.any():
                self._halves.append((modes, metric))
        self._outputs = centred.shape[1] // 2

    def terms(self, random: np.random.Generator) -> Array:
        """Return each reading's share, shape (changes, outputs), of the information on a change."""
        rows = [np.ones((1, self._outputs))]
        for modes, metric in self._halves:
            changes = random.normal(size=(_CHANGES // 2, len(modes))) @ modes
            points = random.integers(min(_CHECKED, len(metric) // 2), len(metric), len(changes))
            rows.append(changes**2 * metric[points])
        terms = np.vstack(rows)
        return terms / terms.sum(axis=1, keepdims=True)

    def effect(self, readings: Array, weights: Array) -> float:
        """Bound the effect on the EIG, at points that the calibration has not used."""
        errors = np.zeros(min(_CHECKED, len(self._validation.x) // 2))
        for modes, metric in self._halves:
            for point, precision in enumerate(metric[: len(errors)]):
                whole = (modes * precision) @ modes.T
                ruled = (modes[:, readings] * weights * precision[readings]) @ modes[:, readings].T
                # Directions that this point's noise hides count as little as they matter.
                root = np.linalg.inv(np.linalg.cholesky(whole + 0.1 * np.eye(len(whole))))
                error = np.linalg.norm(root @ (ruled - whole) @ root.T, 2)
                errors[point] = max(errors[point], error)
        informed = min(self._validation.x.shape[1] + 1, sum(len(m) for m, _ in self._halves))
        return _SAFETY * informed / 2 * math.sqrt(np.mean(errors**2))
