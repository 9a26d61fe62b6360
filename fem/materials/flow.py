"""What plasticity and creep share: an inelastic strain that grows along the stress deviator."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from fem.formulas import Formula
from fem.formulas.program import unsupported
from fem.keys import KEYS, STATES, TEMPERATURE, TIME
from fem.materials.isotropic import Lame
from fem.materials.law import MOTION, Law, local
from oed.errors import InputError


class Flow(Law):
    """A flow rule, which `fem.materials.returning` integrates.

    Attributes
    ----------
    formula
        The value of its first key, with the `local` names for the state of a point.
    """

    is_linear, has_history = False, True

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        key = self.keys[0]
        states = [name for name in key.varies if name not in (TEMPERATURE, TIME)]
        for function in unsupported(given[key.name], states):
            raise InputError(
                f"{key.name} cannot apply '{function}' to {' or '.join(states)}. Write it with "
                "powers, exp, log, sinh, tanh, min, max or a comparison",
                key=key.name,
            )
        self.formula = given[key.name].substitute({name: Formula(local(name)) for name in states})

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield its values before anything has flowed."""
        for name, formula in super().quantities():
            own = {one: 0.0 for one in STATES if one in KEYS[name].varies}
            yield name, formula.substitute(own)

    def check_beside(self, laws: Mapping[str, Law]) -> None:
        """Ask for an isotropic stiffness, which the return mapping relies on."""
        if not isinstance(laws.get(MOTION), Lame):
            raise InputError(
                "this needs an isotropic elastic material: give one youngs_modulus, and a "
                "poisson_ratio.",
                key=self.keys[0].name,
            )
