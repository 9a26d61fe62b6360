"""Where a posterior lies, found on a surrogate of the whole prior if the model is expensive."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from oed.errors import InputError
from oed.inference import importance
from oed.inference.adaptation import adapt
from oed.inference.multistart import FoundModes, find_modes, follow_modes
from oed.inference.surrogate import SurrogateLikelihood, fit_globally
from oed.inference.target import Target, log_prior
from oed.problem.samples.mixture import GaussianMixture
from oed.sampling.normal import normal_scores
from oed.sampling.points import seeded_sobol

#: Points of the prior that check the surrogate: at least, at first, and where it does not explain
#: the data. The model may then do so in some small part of the prior.
_CHECKS = (8, 32, 128)

#: The data are unexplained if so large a misfit has this chance, under noise this much wider.
_UNLIKELY, _ALLOWANCE = 1e-3, 1.2

#: The surrogate has misled if the model's top is this many nats below its own.
_MISLED = 10.0


class Location(NamedTuple):
    """The modes, and a mixture like the posterior.

    Attributes
    ----------
    adapted : GaussianMixture or None
        One that fits better than the Gaussians at the modes, if those do not suffice.
    guide : SurrogateLikelihood or None
        The surrogate that led to the modes.
    is_tried : bool
        Whether the mixture was fitted to the model itself.
    """

    modes: FoundModes
    adapted: GaussianMixture | None = None
    guide: SurrogateLikelihood | None = None
    is_tried: bool = False

    @classmethod
    def unknown(cls, dimension: int) -> Location:
        """Return the prior, for want of anything better."""
        prior = importance.standard(dimension)
        return cls(FoundModes(prior, log_prior(prior.mean), prior.mean, False, 0))

    @property
    def core(self) -> GaussianMixture:
        """The best mixture."""
        return self.adapted or self.modes.laplace


def locate(target: Target, known: FoundModes | None = None, is_final: bool = False) -> Location:
    """Return where the posterior lies. `known` are the modes at another resolution. Collective.

    At a final resolution the mixture is left to the surrogate that will be fitted at the modes.
    """
    has_surrogate = target.expensive and target.run.settings.surrogate
    if has_surrogate and (found := _by_surrogate(target)):
        return found
    modes = follow_modes(target, known) if known else find_modes(target)
    if has_surrogate and is_final:
        return Location(modes)
    return Location(modes, adapt(target, modes), is_tried=True)


def _by_surrogate(target: Target) -> Location | None:
    fewest, count, most = _CHECKS
    u = seeded_sobol(most, target.dimension, target.run.settings.seed, "guide")
    while count > fewest and target.limit(4 * count):
        count //= 2
    for size in (count, most):
        if size == most and target.limit(4 * size):
            break
        if target.limit(2 * size) or not (guide := fit_globally(target, normal_scores(u[:size]))):
            return None
        try:
            guessed = find_modes(guide)
        except InputError:  # Whether the data are impossible is for the model itself to say.
            return None
        misfit = sum(np.square(one).sum() for _, one in guide.evaluate(guessed.summits[:1]))
        if misfit < _ALLOWANCE**2 * special.chdtri(sum(target.counts), _UNLIKELY):
            break
    assert guide is not None
    modes = follow_modes(target, guessed._replace(summits=guessed.laplace.mean))
    if modes.log_height.max() < guessed.log_height.max() - _MISLED:
        return None
    return Location(modes, adapt(guide, guessed), guide)
