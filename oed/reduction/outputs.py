"""What every reduction of the outputs offers, and the one that keeps them all."""

from __future__ import annotations

from oed.arrays import Array
from oed.problem.likelihood import Likelihood


class Reduction:
    """A linear map from a model's signals to fewer components. This one changes nothing.

    Attributes
    ----------
    likelihood : Likelihood
        Of the data, given the reduced signal.
    lost : float
        A bound on the effect on the EIG.
    """

    def __init__(self, likelihood: Likelihood, lost: float = 0.0) -> None:
        self.likelihood, self.lost = likelihood, lost

    def project(self, rows: Array) -> Array:
        """Apply the map to each row, such as a surrogate's coefficients."""
        return rows

    def project_true(self, signals: Array) -> Array:
        """Reduce the model's own signals, which may lie where no check has been."""
        return self.project(signals)

    def notes(self, outputs: int) -> list[str]:
        """Return the shortcut in words, for a record of this length."""
        return []
