"""What a scheme may ask of the signal that it samples."""

from __future__ import annotations

from abc import ABC, abstractmethod

from oed.arrays import Array
from oed.forward.model import Experiment
from oed.problem.likelihood import Likelihood
from oed.problem.proposal import Proposal
from oed.surrogates.interpolant import Interpolant
from oed.validation.points import ValidationSet


class AbstractResponse(ABC):
    """A map from standard coordinates to a signal, with the likelihood of the data given that.

    Attributes
    ----------
    width : int
        Components of the signal.
    proposal : Proposal
        The density to draw from in place of the prior.
    exact, smooth : bool
        Whether a call evaluates the model itself; and whether it evaluates one polynomial.
    validation_signals : array
        The signals at the points of `validation`, which cost no further evaluation of the model.
    """

    width: int
    likelihood: Likelihood
    proposal: Proposal
    exact: bool
    smooth: bool
    validation: ValidationSet
    validation_signals: Array

    def __init__(self, experiment: Experiment, h: float | None) -> None:
        self.experiment, self.h = experiment, h
        self.prior, self.run = experiment.prior, experiment.run

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """Return the signals, shape (..., width), at points of shape (..., dimension). Local."""

    @property
    @abstractmethod
    def work(self) -> float:
        """The work of one evaluation."""

    @property
    def rare(self) -> bool:
        """Whether the proposal has a share for rare regimes."""
        return self.proposal.components is not None

    @property
    def experiments(self) -> list[Experiment]:
        """Those whose outputs make up the signal, in their order."""
        return [self.experiment]

    @property
    def interpolant(self) -> Interpolant | None:
        """The polynomial in whose terms the signal is expanded, if there is one."""
        return None

    @property
    def surrogate_error(self) -> float:
        """The bound on its own surrogate's effect on the EIG. One made of others has none."""
        return 0.0
