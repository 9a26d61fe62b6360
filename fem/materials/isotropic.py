"""Isotropic elasticity, by Lamé's constants or by the engineer's."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

from fem.formulas import Formula
from fem.keys import POSITIVE, Rule, declare, declare_property
from fem.materials.elasticity import POISSON, THERMAL_KEYS, YOUNGS, Elasticity, assemble
from fem.materials.law import Calculus, Setting, Term
from fem.materials.tensors import ZERO, Matrix
from oed.errors import InputError

declare(
    "bulk_modulus",
    rule=Rule("above -2/3 of lame_mu, for a bulk modulus above 0", POSITIVE.holds),
    shown="lame_lambda",
)
RATIO = declare(
    "isotropic_ratio",
    rule=Rule(
        "strictly between -1 and 0.5, or the stiffness is negative or infinite",
        lambda value: (value > -1) & (value < 0.5),
    ),
    shown=POISSON.name,
)


def lame(on: Calculus, trial: Any, test: Any, lam: Any, mu: Any) -> Any:
    """Return lambda div u div v + 2 mu e(u) : e(v)."""
    ours, theirs = on.strain(trial), on.strain(test)
    work = [a * b for a, b in zip(ours, theirs, strict=True)]
    return lam * sum(ours[:3]) * sum(theirs[:3]) + mu * (2 * sum(work[:3]) + sum(work[3:]))


def swelling(on: Calculus, trial: Any, test: Any, stress: Any) -> Any:
    """Return b T div v."""
    return stress * trial * sum(on.strain(test)[:3])


class Moduli(NamedTuple):
    """What the equations need of an isotropic material.

    Attributes
    ----------
    thermal_stress
        The stress that one degree causes where the body cannot expand.
    thickness_entropy
        In plane stress, the entropy that a degree puts into the change of thickness.
    """

    lame_lambda: Formula
    lame_mu: Formula
    thermal_stress: Formula
    thickness_entropy: Formula


class Lame(Elasticity):
    """By ``lame_lambda`` and ``lame_mu``."""

    keys = (
        declare_property(
            "lame_lambda",
            "Pa",
            is_required=True,
            meaning="With `lame_mu`, in place of Young's modulus and Poisson's ratio.",
        ),
        declare_property(
            "lame_mu", "Pa", POSITIVE, is_required=True, meaning="The isotropic shear modulus."
        ),
        *THERMAL_KEYS,
    )
    marks: ClassVar[tuple[str, ...]] = ("lame_lambda", "lame_mu")

    def constants(self) -> tuple[Formula, Formula]:
        """Return lambda and mu."""
        return self.given["lame_lambda"], self.given["lame_mu"]

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Add the bulk modulus."""
        lam, mu = self.constants()
        yield from (*super().quantities(), ("bulk_modulus", lam + 2 / 3 * mu))

    def moduli(self, plane_stress: bool) -> Moduli:
        """Return the constants of the equations, each written with mu as a common factor."""
        lam, mu = self.constants()
        ratio = lam / mu
        stress = self.expansions[0] * mu * (3 * ratio + 2)
        if not plane_stress:
            return Moduli(ratio * mu, mu, stress, ZERO)
        # The thickness strain is eliminated from the stress and from the entropy.
        relief = 2 / (ratio + 2)
        return Moduli(relief * ratio * mu, mu, relief * stress, stress * stress / mu / (ratio + 2))

    def stiffness(self, plane_stress: bool) -> Matrix:
        """Return the matrix of Hooke's law."""
        (lam, mu, *_), axes = self.moduli(plane_stress), range(3 - plane_stress)
        return assemble([[lam + 2 * mu * (i == j) for j in axes] for i in axes], [mu] * 3)

    def terms(self, setting: Setting) -> Iterator[Term]:
        """Yield forms with fewer coefficients than the general ones, if the expansion allows."""
        if self.is_directed:
            yield from super().terms(setting)
            return
        moduli = self.moduli(setting.hypothesis == "plane_stress")
        yield Term("stiffness", lame, moduli[:2])
        yield Term("coupling", swelling, [moduli.thermal_stress])
        yield self.thickness_term(moduli.thickness_entropy)


class Isotropic(Lame):
    """By one ``youngs_modulus`` and one ``poisson_ratio``."""

    keys = (YOUNGS, POISSON, *THERMAL_KEYS)
    marks = (YOUNGS.name,)

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        if isinstance(given[POISSON.name], tuple):
            raise InputError(
                "one youngs_modulus takes one poisson_ratio. For an orthotropic material, give a "
                "list of moduli",
                key=POISSON.name,
            )

    @classmethod
    def applies(cls, given: Mapping[str, Any]) -> bool:
        """Take a lone Poisson's ratio too, so as to ask for its modulus."""
        return YOUNGS.name in given or POISSON.name in given

    def constants(self) -> tuple[Formula, Formula]:
        """Return lambda and mu, from Young's modulus and Poisson's ratio."""
        ratio = self.given[POISSON.name]
        mu = self.given[YOUNGS.name] / (2 + 2 * ratio)
        return 2 * mu * ratio / (1 - 2 * ratio), mu

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Add the range of the ratio."""
        yield from (*Elasticity.quantities(self), (RATIO.name, self.given[POISSON.name]))
