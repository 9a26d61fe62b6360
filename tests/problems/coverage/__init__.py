"""Problems with known answers for everything that carries a bound, other than a single EIG.

Each module has `CASES`, which maps a problem's name to a function of the seed. That returns an
`Outcome` for each bound of the run. `benchmarks.coverage` counts them.
"""

from typing import NamedTuple


class Outcome(NamedTuple):
    """One value of a `feature`, such as "posterior mean", beside the truth.

    A run may give several outcomes of one feature; `part` tells them apart. `uncertainty` is that
    of the truth.
    """

    feature: str
    value: float
    error: float
    truth: float
    converged: bool
    uncertainty: float = 0.0
    part: int = 0

    @property
    def is_covered(self):
        return abs(self.value - self.truth) <= self.error + self.uncertainty
