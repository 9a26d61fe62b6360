"""What a scheme is asked to estimate."""

from __future__ import annotations

from typing import NamedTuple

from oed.problem.proposal import Proposal
from oed.response.interface import AbstractResponse


class Task(NamedTuple):
    """The information in the data about the coordinates after the first `given`, given those.

    Attributes
    ----------
    stream : str
        Names the random numbers, together with the seed and the scheme.
    effort : int
        Multiplies the search for the posterior's modes, in schemes that have one.
    pattern : AbstractResponse, optional
        Another response, whose points are to be drawn here too.
    """

    response: AbstractResponse
    stream: str
    given: int = 0
    effort: int = 1
    pattern: AbstractResponse | None = None

    @property
    def proposal(self) -> Proposal:
        """The density to draw from in place of the prior."""
        return (self.pattern or self.response).proposal

    def applied_to(self, response: AbstractResponse) -> Task:
        """Return this task, with its random numbers, for another design or resolution."""
        return self._replace(response=response, pattern=self.pattern or self.response)
