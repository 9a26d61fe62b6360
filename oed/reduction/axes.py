"""Principal component analysis of a whitened signal, without the axes that carry almost nothing."""

from __future__ import annotations

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.problem.likelihood import Likelihood
from oed.reduction.outputs import Reduction
from oed.settings import DEFAULT_TOL
from oed.validation.effect import SignalMap
from oed.validation.points import ValidationSet
from oed.validation.sampling import Sample, draw
from oed.validation.spectrum import principal

#: The share of the tolerance that the dropped axes may carry.
AXES_SHARE = 0.02

#: The spreads come from a sample, so what the dropped axes carry is counted this many times.
_MARGIN = 1.5

#: Points of a surrogate that decide its axes.
_POINTS = 512


class PrincipalAxes(Reduction):
    """Orthonormal `directions`, one to a column, about `centre`."""

    def __init__(
        self, likelihood: Likelihood, lost: float, centre: Array, directions: Array
    ) -> None:
        super().__init__(likelihood, lost)
        self._centre, self._directions = centre, directions

    def project(self, rows: Array) -> Array:
        return rows @ self._directions

    def project_true(self, signals: Array) -> Array:
        """Return the components, and then the distance from the axes if any were dropped.

        A rough model may leave the axes in a region that no check has met. The distance keeps
        that region visible.
        """
        along = self.project(centred := signals - self._centre)
        if along.shape == centred.shape:
            return along
        distance = np.linalg.norm(centred - along @ self._directions.T, axis=1)
        return np.column_stack([along, distance])

    def notes(self, outputs: int) -> list[str]:
        kept = self._directions.shape[1]
        return [f"{kept} of {outputs} principal axes are kept"] * (kept < outputs)


def principal_axes(
    validation: ValidationSet, surrogate: SignalMap | None, is_smooth: bool, like: Array | None
) -> PrincipalAxes | None:
    """Return the fewest axes that lose a small share of the tolerance, if a sample can tell.

    Axes with spreads s carry at most sum(log(1 + s^2)) / 2 nats, as Gaussian signals do.

    Parameters
    ----------
    like : array, optional
        A similar model's components at the same points. The axes take the signs that match them.
    """
    model, sample = validation.model, validation.sample
    # Beyond the usual tolerance, an axis less saves next to nothing, and shows as a bias.
    allowance = AXES_SHARE * min(model.run.aim, DEFAULT_TOL)
    if not surrogate and model.width <= model.prior.dimension + 1:
        allowance = 0.0  # Too few to be worth dropping any.
    wanted = min(max(_POINTS, next_power_of_two(4 * model.prior.dimension)), 16 * model.width)
    if is_drawn := surrogate and (wanted > len(sample.x) or not is_smooth):
        count = max(wanted, len(sample.x))
        x, weights = draw(validation.proposal, count, model.run.settings.seed, "survey")
        sample = Sample(x, weights, surrogate(x))

    weights = sample.weights / sample.weights.sum()
    centre = weights @ sample.signals
    centred = sample.signals - centre
    variances, axes = (
        principal(centred * np.sqrt(weights)[:, None]) if is_drawn else validation.principal
    )
    lost = np.append(_MARGIN / 2 * np.log1p(variances[::-1]).cumsum()[::-1], 0.0)
    kept = max(np.count_nonzero(lost > allowance), 1)
    if kept > len(weights) / 2:
        return None  # The sample is too small to show that the other directions are empty.
    # A sign that depends on the signal's shape alone gives similar designs similar noise.
    pattern = (sample.x + 0.3 * sample.x**2) @ (1 / np.arange(1, sample.x.shape[1] + 1))
    directions = axes[:kept].T * np.copysign(1.0, axes[:kept] @ ((weights * pattern) @ centred))
    if like is not None:
        count, common = min(len(like), len(weights)), min(like.shape[1], kept)
        theirs = like[:count, :common] - np.average(like[:count, :common], 0, weights[:count])
        agreement = weights[:count] @ (centred[:count] @ directions[:, :common] * theirs)
        directions[:, :common] *= np.where(agreement < 0, -1, 1)
    return PrincipalAxes(model.likelihood, float(lost[kept]), centre, directions)
