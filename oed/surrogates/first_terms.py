"""Guessing an interpolant's terms beforehand, so that their nodes are solved in one round.

An interpolant learns from each few terms which to add next, and ranks idle through such small
rounds. So it first grows on a least-squares fit to the validation points, which costs no solve.
Only the list of terms is kept: every coefficient still comes from the nodes alone.
"""

from __future__ import annotations

import math

import numpy as np

from oed.surrogates.interpolant import Degrees, Interpolant, below
from oed.surrogates.piecewise.regression import fit, highest_degree
from oed.validation.points import ValidationSet

#: The check that follows counts an error about this many times.
_SAFETY = 2.0


def select_terms(validation: ValidationSet, goal: float) -> list[Degrees]:
    """Return the terms that are likely to bring the effect on the EIG within `goal`."""
    x, scale = validation.x, validation.scale
    interpolant = Interpolant(validation.model.prior, scale)
    terms, most = interpolant.first_terms(), len(x) // 2
    if (degree := highest_degree(x.shape[1], most)) < 2:
        return terms
    fitted = fit(x, (validation.signals - validation.mean) * scale, degree, reweightings=0)
    values, doubt = fitted.polynomial(x), math.sqrt(validation.weights @ fitted.squares)
    interpolant = Interpolant(validation.model.prior, scale**0)
    while terms:
        interpolant.add(terms, fitted.polynomial(interpolant.nodes(terms)))
        error = math.sqrt(validation.weights @ ((interpolant(x) - values) ** 2).sum(axis=1))
        if validation.effect(_SAFETY * max(error, doubt)) <= goal:
            break
        terms = interpolant.propose(interpolant.next_count)
        if error <= doubt or interpolant.n_nodes >= most:
            break  # The fit can tell no more, but these next terms are needed in any case.
    # A term below the fit's own error may be an accident of it, and is no reason for others.
    sizes = np.linalg.norm(interpolant.coefficients, axis=1)
    clear = {term for term, size in zip(interpolant.terms, sizes, strict=True) if size > doubt}
    likely = interpolant.first_terms()
    clear.add(likely[0])
    for term in interpolant.terms + terms:
        if term not in likely and all(one in clear and one in likely for one in below(term)):
            likely.append(term)
    return likely
