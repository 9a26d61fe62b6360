"""What every surrogate for the model offers, whatever its kind."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from oed.arrays import Array
from oed.validation.effect import Effect
from oed.validation.losses import Loss


class Expansion(Protocol):
    """A map from standard coordinates to signals that is linear in its `coefficients`.

    A linear reduction of the outputs can therefore be applied to those, once.
    """

    coefficients: Array

    @property
    def description(self) -> str:
        """What this is, for the notes of a result."""

    def work(self, width: int) -> float:
        """Return the work of one evaluation of `width` components."""

    def __call__(self, x: Array, coefficients: Array | None = None) -> Array:
        """Return the values at the points `x`, optionally with other `coefficients`."""


class Surrogate(NamedTuple):
    """A surrogate, and a bound on its effect on the EIG.

    Attributes
    ----------
    checked, unseen
        The true signals that it was checked on, and the share of the prior that they could miss.
    coarser : tuple of Surrogate
        The surrogates of the levels before, if this one only corrects them.
    """

    function: Expansion
    effect: Effect
    checked: int
    unseen: float
    coarser: tuple[Surrogate, ...] = ()

    @property
    def loss(self) -> Loss:
        """Its effect, why that is as large as it is, and what to do about it."""
        effect = self.effect
        misses = f", and is far off on {effect.missed_share:.1g} of the prior"
        return Loss(
            effect.bound,
            f"the model is rough: the best fit to it errs by {effect.error:.2g} noise deviations"
            f"{misses if effect.missed_share else ''}, which can move the EIG by "
            f"{effect.bound:.2g} nats; if that is a solver's jitter, tighten the solver's "
            "tolerances, and otherwise set surrogate to false and raise max_evaluations",
        )

    @property
    def note(self) -> str:
        """The shortcut, in words."""
        if self.coarser:
            levels = f"{len(self.coarser)} finer levels" if self.coarser[1:] else "a finer level"
            return (
                f"a fit and its corrections on {levels} stand "
                f"in for the model; the last was checked on {self.checked} evaluations, so "
                "behaviour that only the finer levels have could have gone unseen"
            )
        return (
            f"{self.function.description} stands in for the model; it was checked on "
            f"{self.checked} others"
        )
