"""Where a material's laws do not hold, and on how much of the prior."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import fem
from fem.formulas import Values
from fem.materials.conduction import AT_CONSTANT_STRAIN
from fem.model import EXACT
from studies.schema.prior import NamedPrior

#: Beyond this inelastic strain, the change of shape matters.
LARGE_STRAIN = 0.05

#: A survey takes as many solves as fit in so many expected seconds, within these limits.
_SECONDS, _FEWEST, _MOST = 2.0, 8, 128

#: The two heat capacities are told apart from this share on.
_NOTICEABLE = 1e-3


class StrainSurvey(NamedTuple):
    """Some rows' large strains, which are NaN where the solve fails, and the causes of that."""

    strains: np.ndarray
    faults: list[str]

    @classmethod
    def of_prior(cls, body: fem.Model, design: fem.Design, prior: NamedPrior) -> StrainSurvey:
        """Solve across the prior, on the coarsest level."""
        affordable = _SECONDS / body.cost(design, body.coarsest, EXACT).seconds
        count = 2 ** int(np.log2(np.clip(affordable, _FEWEST, _MOST)))
        return cls(*body.diagnostics.strains(prior.sample(count), design))

    def describe_faults(self) -> str:
        """Return a clause on the share of the prior on which the solve fails."""
        count = len(self.strains)
        if len(self.faults) == count:
            return "it fails on all of the prior that was tried"
        share = f"about {len(self.faults) / count:.0%}" if self.faults else f"under {3 / count:.0%}"
        remedy = 'failures = "exclude" in [estimator]'
        return f"it fails on {share} of the prior, which {remedy} leaves out"

    def doubt_strains(self) -> Iterator[str]:
        """Yield a sentence if any strain is too large for the theory."""
        if not (is_large := self.strains > LARGE_STRAIN).any():
            return
        where = f" on about {is_large.mean():.0%} of the prior" * (len(is_large) > 1)
        yield (
            f"the plastic and creep strain passes {LARGE_STRAIN:.0%}{where}, and reaches "
            f"{np.nanmax(self.strains):.2g}. The model takes strains as small, so its error there "
            "is not in the bound. Lower the load, shorten the test, or narrow the prior."
        )


def note_capacities(specimen: fem.Specimen, values: Values) -> Iterator[str]:
    """Yield a sentence if a `heat_capacity` could be mistaken for the handbook's value."""
    given = (one for one in specimen.first_materials if AT_CONSTANT_STRAIN.name in one.given)
    ratios = [
        one.laws.capacity(constant_stress=True)(values) / one.capacity(values) for one in given
    ]
    if (excess := max(ratios, default=1.0) - 1) > _NOTICEABLE:
        yield (
            f"heat_capacity is at constant strain, and the specific heat at constant stress is "
            f"{excess:.1%} more. If the value is a handbook's, give it as specific_heat."
        )
