"""Errors that no sampling lowers: jitter, rounding, failing tails, and a basis that is full."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oed.errors import ModelError
from oed.estimate import Trace
from oed.validation.effect import distances, second_order_effect
from oed.validation.points import ValidationSet
from oed.validation.sampling import draw

#: A relative change of the coordinates that no smooth model's curvature can show.
_NUDGE = 1e-9

#: Points that are solved again, of an expensive model and of a cheap one.
_FEW, _MANY = 8, 32

#: Jitter is refused from this variance in a typical output, or in all together, in units of the
#: noise's. The EIG would then be that of the jitter, by a tenth of a nat and more.
_MOST_EACH, _MOST_IN_ALL = 0.1, 2.0

#: New points on which the basis of a long record is tried.
_BEYOND_BASIS = 128


class Loss(NamedTuple):
    """A bound on an effect on the EIG, and its cause and remedy in words."""

    nats: float = 0.0
    remedy: str = ""
    trace: Trace | None = None

    @classmethod
    def total(cls, losses: Sequence[Loss]) -> Loss:
        """Return their sum, with the remedy of the largest."""
        return cls(sum(loss.nats for loss in losses), max(losses).remedy)


def jitter_loss(validation: ValidationSet) -> Loss:
    """Return the effect of the model's jitter, or refuse the model. Collective.

    Jitter is whatever depends on chance, on the rest of the batch, or on theta's last digits.
    """
    model = validation.model
    count = min(_FEW if model.expensive else _MANY, len(validation.x) // 4)
    # Late points, so that none is the first of both its batches.
    x, signals = validation.x[-count:], validation.signals[-count:]
    beside = model.solve(np.vstack([x * (1 - _NUDGE), x * (1 - 2 * _NUDGE)])).signals
    # A second difference cancels the slope, and has six times the variance of each value.
    squares = distances(validation, signals, 2 * beside[:count] - beside[count:]) ** 2 / 6
    # A rounded output steps now and then, which is counted elsewhere.
    variance = max(float(squares.mean()) - validation.rounding / 4, 0.0)
    if variance > min(_MOST_EACH * model.outputs, _MOST_IN_ALL):
        raise ModelError(
            f"the model is not repeatable: it gave two different answers, about "
            f"{math.sqrt(2 * squares.max()):.2g} noise deviations apart, for "
            f"{model.locate(x[np.argmax(squares)])}. It must be deterministic, and each row of its "
            "result must depend on that row of theta alone: fix its random seed, or tighten its "
            "solver; if it takes one theta at a time, declare vectorized=False"
        )
    nats = variance / 2 * (1 + 2 * math.sqrt(2 / count))
    return Loss(
        nats,
        f"the model's jitter of about {math.sqrt(variance):.2g} noise deviations can move the EIG "
        f"by {nats:.2g} nats; fix its random seed, or tighten its solver's tolerances",
    )


def rounding_loss(validation: ValidationSet) -> Loss:
    """Return the effect of rounding: half a step at most in each output, at second order."""
    doubles = np.finfo(float).eps * validation.norm(validation.signals)
    step = max(math.sqrt(validation.rounding / validation.model.outputs), doubles)
    return Loss(
        validation.rounding / 8 + validation.effect(doubles),
        f"the model's outputs are rounded in steps of {step:.2g} noise deviations; compute them "
        "in double precision, or subtract their constant part inside the model",
    )


def failure_loss(validation: ValidationSet) -> Loss:
    """Return the effect of the tails in which the model was seen to fail."""
    share = validation.model.failed_share
    return Loss(
        share * float(validation.largest_effect()),
        f"the model fails on {share:.1g} of the prior; mend it, or cut off those tails",
    )


def unseen_loss(validation: ValidationSet, unseen: float) -> Loss:
    """Return the effect of the `unseen` share of the prior, as far as it passes `max_unseen`."""
    excess = max(unseen - (validation.model.run.settings.max_unseen or 1.0), 0.0)
    return Loss(
        excess and excess * float(validation.largest_effect()),
        f"the limits let the checks miss {unseen:.1g} of the prior, which is more than max_unseen; "
        "raise max_evaluations, or max_unseen",
    )


def basis_loss(validation: ValidationSet, is_final: bool) -> Loss:
    """Return the effect of what a long record's basis leaves out. Collective.

    Parameters
    ----------
    is_final : bool
        Whether points are still to come that the basis will not learn from.
    """
    model, weights, distance = validation.model, validation.weights, validation.signals[:, -1]
    if model.projection and is_final:
        x, weights = draw(validation.proposal, _BEYOND_BASIS, model.run.settings.seed, "outside")
        distance = model.solve(x, learning=False).signals[:, -1]
    return Loss(
        2 * float(weights @ second_order_effect(validation, distance)) if model.projection else 0.0,
        "the record varies in more directions than fit in memory; thin out its readings",
    )
