"""The errors of a specimen's model that refining its mesh does not show."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import fem
import oed
from fem.accuracy.balance import HOPELESS, NOTICEABLE
from studies.errors import warn
from studies.schema.prior import NamedPrior

#: A balance that is out by a smaller share shows only the tolerance of the reduced basis.
_NEGLIGIBLE = 1e-5

#: One that falls to this share from level to level shows in the levels' own differences.
_FALLING = 0.6

_UNSTRESSED = (
    "the heat of expansion is that of a body without stress, since only temperatures are read on "
    "this large mesh; use a coarser mesh, or give h"
)


def lasting_errors(
    body: fem.Model, design: fem.Design, prior: NamedPrior
) -> list[tuple[float, str]]:
    """Return the nats that its shape, its balances and its shortcuts leave open, with causes."""
    shape = body.shape_error(design)
    loose = "the mesh follows the curved boundary too loosely; supply a finer mesh of it"
    if (morph := body.shape.geometry.morph) and morph.error > shape / 2:
        loose = "the mesh follows the changes of the shape too loosely; narrow their prior"
    shares = [(shape, loose), *_imbalances(body, design, prior)]
    with suppress(fem.SolverError, oed.ResolutionLimit):  # The estimate meets these itself.
        if gap := body.diagnostics.expansion_error(design):
            shares.append((gap, _UNSTRESSED))
    # A relative change of the readings moves each parameter's information by as much at most.
    return [(len(prior.uncertain) * share, cause) for share, cause in shares]


def require_no_worse(body: fem.Model, design: fem.Design, prior: NamedPrior, h: float) -> None:
    """Refuse a fine level whose balance is worse than the second's, which is the one counted."""
    if h < (second := body.ladder[1]):
        balance_at = partial(body.diagnostics.balance, prior.medians(), design)
        balance = balance_at(h)
        if balance.doubt > NOTICEABLE and balance.doubt > balance_at(second).doubt:
            raise oed.ResolutionLimit(f"on a finer level, {balance.cause}.", key="h")


def _imbalances(
    body: fem.Model, design: fem.Design, prior: NamedPrior
) -> Iterator[tuple[float, str]]:
    """Yield what the second level's balance lacks, unless that is being refined away."""
    balance_at = partial(body.diagnostics.balance, prior.medians(), design)
    with suppress(fem.SolverError, oed.ResolutionLimit):  # The estimate meets these itself.
        balance = balance_at(body.ladder[1])
        if balance.doubt <= _NEGLIGIBLE:
            return
        if balance.doubt < min(HOPELESS, _FALLING * balance_at(body.ladder[0]).doubt):
            return
        if balance.doubt > NOTICEABLE:
            warn(f"{balance.cause}.")
        yield balance.doubt if balance.doubt < HOPELESS else math.inf, balance.cause
