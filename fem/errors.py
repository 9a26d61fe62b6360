"""What can go wrong in a solve."""

from __future__ import annotations

import numpy as np

from fem.formulas import Formula, Values
from fem.keys import KEYS, POSITIVE, TEMPERATURE, keeps_rule


class SolverError(RuntimeError):
    """A solve failed, or did not pass its own check. No result is returned in its place."""


class MaterialFailure(SolverError):
    """The laws have no solution for these values, however fine the mesh is."""


def newton_failure(step: float) -> SolverError:
    """Return the error for a time step of heat that found no solution."""
    return SolverError(
        f"Newton's method did not converge in a time step of {step:.3g}. Smooth the formulas "
        "in T, or use a smaller h"
    )


def require_reached(key: str, formula: Formula, values: Values) -> None:
    """Raise `SolverError` if a property breaks its rule at a temperature that the body has."""
    if TEMPERATURE not in formula.names or (is_valid := keeps_rule(key, formula, values)).all():
        return
    declared, reached = KEYS[key], np.broadcast_to(values[TEMPERATURE], is_valid.shape)[~is_valid]
    fault = "positive" if declared.rule is POSITIVE else declared.rule.words
    raise SolverError(
        f"the {declared.shown or key} is not {fault} at T = {reached[0]:.4g}, which the body "
        "reaches. Give its formula a floor with max(), or heat the body less"
    )
