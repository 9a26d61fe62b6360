"""Orthotropic elasticity, by the engineering constants along three axes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from fem.formulas import Formula
from fem.keys import POSITIVE, Form, Rule, declare, declare_property
from fem.materials.elasticity import POISSON, THERMAL_KEYS, YOUNGS, Elasticity, assemble
from fem.materials.law import Setting, entries
from fem.materials.tensors import ONE, ZERO, Matrix
from oed.errors import InputError

SHEAR = declare_property(
    "shear_modulus",
    "Pa",
    POSITIVE,
    Form.NUMBERS,
    is_required=True,
    meaning="Orthotropic: `[G12, G13, G23]`, of which plane stress needs the first.",
)
_MINOR = declare(
    "compliance_minor",
    rule=Rule(
        "small enough for a positive definite stiffness, with 1 - nu12**2 * E2 / E1 and the "
        "scaled determinant of the compliance above 0",
        lambda value: value > 1e-9,
    ),
    shown=POISSON.name,
)

_PLANES = ((0, 1), (0, 2), (1, 2))
_FORMS = (
    "In plane stress give [E1, E2], G12 and nu12; elsewhere [E1, E2, E3], [G12, G13, G23] and "
    "[nu12, nu13, nu23]"
)


class Orthotropic(Elasticity):
    """A stress along axis i contracts axis j by nu_ij times its own strain."""

    keys = (YOUNGS, SHEAR, POISSON, *THERMAL_KEYS)
    marks = (YOUNGS.name,)
    is_directed = True

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        self._moduli, self._shears, self._ratios = (entries(given[k.name]) for k in self.keys[:3])
        if len(self._moduli) not in (2, 3):
            raise InputError(f"got {len(self._moduli)} moduli. {_FORMS}", key=YOUNGS.name)
        for key, values in (SHEAR, self._shears), (POISSON, self._ratios):
            if len(values) != 2 * len(self._moduli) - 3:
                message = f"got {len(values)} for {len(self._moduli)} moduli. {_FORMS}"
                raise InputError(message, key=key.name)

    @classmethod
    def applies(cls, given: Mapping[str, Any]) -> bool:
        """Tell whether there is a list of moduli."""
        return isinstance(given.get(YOUNGS.name), tuple | list)

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Add Sylvester's criterion."""
        yield from super().quantities()
        for count in range(2, len(self._moduli) + 1):
            yield _MINOR.name, self._invert(count)[1]

    def check(self, setting: Setting) -> None:
        """Ask for the third axis, unless it is free of stress."""
        super().check(setting)
        if len(self._moduli) == 2 and setting.hypothesis != "plane_stress":
            raise InputError(
                f'two moduli need hypothesis = "plane_stress". {_FORMS}', key=YOUNGS.name
            )

    def stiffness(self, plane_stress: bool) -> Matrix | None:
        """Invert the compliance."""
        if plane_stress:
            return assemble(self._invert(2)[0], [ZERO, ZERO, self._shears[0]])
        return assemble(self._invert(3)[0], self._shears[::-1]) if self._moduli[2:] else None

    def _invert(self, count: int) -> tuple[Matrix, Formula]:
        """Return the stiffness for normal strains along the first axes, and its denominator."""
        e, a = self._moduli, [[ONE if i == j else ZERO for j in range(3)] for i in range(3)]
        # The compliance is diag(1 / E) a.
        for (i, j), ratio in zip(_PLANES[: 2 * count - 3], self._ratios, strict=False):
            a[i][j], a[j][i] = 0 - ratio, 0 - ratio * e[j] / e[i]

        def cofactor(i: int, j: int) -> Formula:
            (m, n), (p, q) = (((k + 1) % 3, (k + 2) % 3) for k in (i, j))
            return a[m][p] * a[n][q] - a[m][q] * a[n][p]

        determinant, axes = sum((a[0][j] * cofactor(0, j) for j in range(3)), ZERO), range(count)
        pairs = ([sorted((i, j)) for j in axes] for i in axes)
        return [[cofactor(j, i) * e[j] / determinant for i, j in row] for row in pairs], determinant
