"""``[derived]``: formulas of the parameters, whose names then stand beside theirs."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from fem.formulas import Formula, read
from oed import InputError
from oed.internal import root_key, sobol
from studies.errors import at, suggest
from studies.models.base import StudyModel
from studies.schema.base import fold, match
from studies.schema.file import StudyFile

#: Pairs of opposite points that give a median. One within this share of the quartiles' range is 0.
_PAIRS, _NEARLY_ZERO = 2**14, 2e-3


class Quantities:
    """What a study can ask about: its uncertain parameters, and what it derives from them.

    Attributes
    ----------
    derived
        Each formula, in the uncertain parameters alone.
    """

    def __init__(self, file: StudyFile, model: StudyModel) -> None:
        self._prior = prior = model.prior
        self._plain = [name for name in prior.uncertain if name in prior.stated]
        self._design = model.base
        self._varied = {fold(key) for table in file.design_changes() for key in table}
        self._material = model.resolved().get("material", {})
        self.derived: dict[str, Formula] = {}
        for name, text in (file.derived or {}).items():
            with at("derived", name):
                self.derived[name] = self._read(name, text)

    @property
    def functions(self) -> dict[str, Callable[[np.ndarray], Any]]:
        """The derived quantities as `oed.Problem` takes them. In a campaign, the first run's."""
        return {name: partial(self._evaluate, one) for name, one in self.derived.items()}

    def find(self, word: str) -> tuple[str, int | str]:
        """Return the proper spelling of one number's name, and what `oed` calls that number."""
        if word in self._prior.processes:
            raise InputError("a process has many values, and this takes one. Name a parameter.")
        name = match(word, [*self._plain, *self.derived], "uncertain parameter")
        return name, name if name in self.derived else self._prior.uncertain.index(name)

    def median(self, name: str) -> float:
        """Return that under ``[prior]``, or 0 if it is no more than a rounding error."""
        formula = self.derived.get(name, Formula(name))
        low, median, high = np.quantile(self._evaluate(formula, self._draws), [0.25, 0.5, 0.75])
        return float(f"{median:.8g}") * bool(abs(median) > _NEARLY_ZERO * (high - low))

    @cached_property
    def _draws(self) -> np.ndarray:
        prior = self._prior
        count = max(min(_PAIRS, 2**22 // len(prior.names)), 2)
        u = sobol(root_key(0, "medians"), 0, count, prior.dimension)[0]
        return prior.without_fixed(prior.at(special.ndtri(np.vstack([u, 1 - u]))))

    def _evaluate(self, formula: Formula, theta: np.ndarray) -> Any:
        return formula(
            {name: theta[:, self._prior.uncertain.index(name)] for name in formula.names}
        )

    def _read(self, name: str, text: str) -> Formula:
        taken = [*self._prior.names, *self._prior.processes, *self._design, *self.derived]
        if fold(name) in map(fold, taken):
            raise InputError("a parameter, a setting or another formula has this name: rename it.")
        formula = self._expand(read(text), text)
        if not formula.names:
            raise InputError(f'"{text}" has no uncertain parameter, so it is known. Remove it.')
        theta = self._prior.without_fixed(self._prior.outskirts())
        if not (is_finite := np.isfinite(self._evaluate(formula, theta))).all():
            row = dict(zip(self._prior.uncertain, theta[is_finite.argmin()], strict=True))
            place = ", ".join(f"{key} = {row[key]:.4g}" for key in sorted(formula.names))
            raise InputError(
                f'"{text}" has no value at {place}, which the prior reaches. Narrow the prior, or '
                "change the formula."
            )
        return formula

    def _expand(self, formula: Formula, text: str) -> Formula:
        """Put in place of each name that is no uncertain parameter what it stands for."""
        others = sorted(formula.names - {*self._plain})
        return formula.substitute({name: self._meaning(name, text) for name in others})

    def _meaning(self, name: str, text: str) -> Formula | float:
        stated, setting = self._material.get(name), self._design.get(name)
        if name in self.derived:
            return self.derived[name]
        if name in self._prior.fixed:
            return self._prior.fixed[name]
        if name in self._prior.processes:
            raise InputError(f'"{text}" uses the process {name}, which is no single number.')
        if type(setting) in (int, float):
            if fold(name) in self._varied:
                raise InputError(
                    f'"{text}" uses {name}, which differs between designs. A derived quantity must '
                    "be the same for all: write its number."
                )
            return float(self._design[name])
        if isinstance(stated, str | float | int) and stated != name:
            return self._expand(read(stated), stated if isinstance(stated, str) else text)
        numbers = (k for k, x in (self._design | self._material).items() if type(x) is float)
        known = [*self._plain, *self._prior.fixed, *self.derived, *numbers]
        raise InputError(
            f'unknown name {name!r} in "{text}". {suggest(name, known)} A name needs an entry in '
            "[prior], in [model.material], or further up in [derived]."
        )
