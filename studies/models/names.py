"""The names in a specimen's formulas: where each comes from, and what values it may lead to."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import fem
from fem.formulas import Formula, Values, read
from fem.formulas.ranges import find_switches
from fem.keys import (
    AXES,
    IN_TEMPERATURE,
    KEYS,
    POINTS,
    STATES,
    TEMPERATURE,
    TIME,
    Form,
    keeps_rule,
    require,
)
from fem.materials.isotropic import RATIO
from oed import InputError
from studies.errors import at, join, suggest, under, warn
from studies.schema.base import fold
from studies.schema.file import StudyFile
from studies.schema.formulas import KeyPath, find_formulas, mentioned_names
from studies.schema.prior import NamedPrior
from studies.schema.prior_table import read_prior
from studies.schema.process import GriddedProcess, ProcessTable
from studies.schema.specimen import (
    FIRST_KEYS,
    INSTRUMENT_KEYS,
    Material,
    SpecimenDesign,
    SpecimenModel,
    is_setting,
)

_DRAW = "Set a constant of a .geo script to it, in [model] parameters, or use [design]."
_RESERVED = {
    TIME: "time",
    **dict.fromkeys(AXES, "a coordinate"),
    TEMPERATURE: "the temperature",
    "pi": "pi",
}
_LOADS = Form.LOAD, Form.LOADS, Form.SOME_LOADS
_PLACES = {
    TIME: "the value of a load",
    TEMPERATURE: "a material's property, a convection coefficient or an emissivity",
}


class Namespace:
    """The parameters and the settings of a specimen's study.

    Attributes
    ----------
    settings
        The keys of ``[design]`` that are names for formulas.
    defaults
        The material keys that a parameter of the same name fills.
    prior, gridded
        With each process as one number, and with its values.
    """

    def __init__(
        self,
        file: StudyFile,
        table: SpecimenModel,
        folder: Path,
        processes: Mapping[str, GriddedProcess],
    ) -> None:
        self._formulas = list(find_formulas(table.resolved(), "model"))
        stated = [table.material, *(table.region or ())]
        self._is_isotropic = not any(isinstance(one.youngs_modulus, list) for one in stated)
        self._drawn = {x for one in (table.parameters or {}).values() for x in read(one).names}
        self._start = read(table.initial_temperature or 0.0)
        self._used = used = _find_used(file, self._formulas)
        material = table.material.resolved()
        with under("prior"):
            has_function = any(fold(key) == "function" for key in file.prediction or ())
            entries = _spell_material_keys(file.prior, used, has_function)
            if has_function:
                used |= entries.keys() - material.keys()  # That function may use any of them.
            fillable = Material.model_fields.keys() - material.keys() - (used - FIRST_KEYS)
            wanted = used | (fillable & FIRST_KEYS)
            self.prior = _read_prior(entries, material, folder, wanted)
        self.gridded = self.prior.on_grids(processes)
        self.defaults = {name: name for name in self.prior.names if name in fillable}
        extra = [
            key
            for key, value in file.design.items()
            if is_setting(SpecimenDesign.synonyms.get(fold(key), fold(key)), value)
        ]
        self.settings = [key for key in extra if key in used]
        self._parameters = [
            name for name in self.prior.names if name in entries or name not in material
        ]
        for where, names in ("prior", self._parameters), ("design", extra):
            for name in names:
                self._require_free(name, where)
        settings = [*extra, *({"final_time"} & {*map(fold, file.design)})]
        for key, formula in self._formulas:
            self.require_known(key, formula, settings)
        self._require_used(material)
        for name in self.defaults:
            with at("prior", name):
                key = ("model", "material", name)
                _require_process_allowed(key, Formula(name), self.prior.processes)

    def require_known(self, key: KeyPath, formula: Formula, settings: Collection[str]) -> None:
        """Refuse a name that has no value at this key."""
        steps = set(key[1:])
        known = [
            *self._parameters,
            *settings,
            *_free_names(key),
            *(AXES if "where" in steps else ()),
        ]
        with at(*key):
            _require_process_allowed(key, formula, self.prior.processes)
            for name in sorted(formula.names - set(known)):
                if name == TEMPERATURE:
                    raise InputError(f"{IN_TEMPERATURE} depend on T.")
                if name in _RESERVED:
                    raise InputError(f"only the value of a load can depend on {name}.")
                raise InputError(
                    f'unknown name {name!r} in "{formula}". {suggest(name, known)} A name needs '
                    "an entry in [prior] or in [design]."
                )
            uncertain = formula.names & {*self._parameters}
            for name in sorted(uncertain) if key[:2] == ("model", "scale") else ():
                raise InputError(f"it cannot depend on {name} of [prior]. {_DRAW}")
            for name in sorted(uncertain - self._drawn) if "where" in steps else ():
                raise InputError(
                    f"the shape cannot depend on {name} of [prior] here alone. {_DRAW}"
                )

    def check_values(self, settings: Values, more: Iterable[tuple[KeyPath, Formula]] = ()) -> None:
        """Refuse a formula that breaks its key's rule anywhere that an estimator can go."""
        values = self.outskirts | dict(settings)
        if self._start.names <= values.keys():  # How warm it gets later, only a solve can tell.
            values[TEMPERATURE] = self._start(values)
        filled = ((("model", "material", key), Formula(key)) for key in self.defaults)
        for key, formula in (*self._formulas, *filled, *more):
            rule = next(step for step in reversed(key) if isinstance(step, str))
            rule = RATIO.name if rule == RATIO.shown and self._is_isotropic else rule
            if not formula.names <= values.keys() - _states(key):
                continue
            if formula.head in self._parameters:
                self._check_parameter(rule, formula)
            with at(*key):
                try:
                    require(rule, formula, values)
                except InputError as error:
                    remedy = (
                        "Narrow the prior, or change" if formula.names - {*settings} else "Change"
                    )
                    raise InputError(f"{error}. {remedy} the formula or the design.") from None

    def check_materials(self, specimen: fem.Specimen, settings: Values) -> None:
        """Refuse constants that break a rule together, as a stiffness that is not definite does."""
        values = self.outskirts | dict(settings)
        for rule, formula in (one for m in specimen.first_materials for one in m.quantities()):
            try:
                if KEYS[rule].shown and formula.names <= values.keys():
                    require(rule, formula, values)
            except InputError as error:
                remedy = "Narrow the prior, or change the constants."
                raise InputError(
                    f"{error}. {remedy}", join("model", "material", error.key)
                ) from None

    @cached_property
    def outskirts(self) -> dict[str, np.ndarray]:
        """Each parameter at points out to the rim of the prior."""
        return self._by_name(self.prior.outskirts().T)

    @cached_property
    def medians(self) -> dict[str, float]:
        """Each parameter's median."""
        return self._by_name(self.prior.medians().tolist())

    def _by_name(self, values: Iterable[Any]) -> dict[str, Any]:
        """Name the entries. A process is the same all over, under its own name and its values'."""
        pairs = zip(self.prior.names, values, strict=True)
        return {one: value for name, value in pairs for one in (name, *self.gridded.columns(name))}

    @cached_property
    def _ends(self) -> dict[str, np.ndarray]:
        # Closer to zero than this, a capacity or a conductivity might as well be zero.
        ends = self.prior.extremes()
        ends[np.abs(ends) <= 1e-8 * np.abs(self.prior.medians())] = 0
        return dict(zip(self.prior.names, ends.T, strict=True))

    def _check_parameter(self, rule: str, formula: Formula) -> None:
        """Blame the prior itself, where a key is nothing but one parameter."""
        is_broken = not keeps_rule(rule, formula, self._ends).all()
        if is_broken and not keeps_rule(rule, Formula(0.0), {}):
            remedy = "use uniform with a lower end above 0, lognormal, or normal with a 'min'"
            if formula.head in self.prior.processes:
                remedy = "give the process a median and a sigma, in place of its mean and sd"
            raise InputError(
                f"this prior reaches a {rule} of zero or less, where the equations have no "
                f"solution. Keep it positive: {remedy}.",
                key=join("prior", str(formula.head)),
            )

    def _require_free(self, name: str, where: str) -> None:
        if name in _RESERVED:
            raise InputError(
                f"in formulas this is {_RESERVED[name]}: rename it.", join(where, name)
            )
        if where == "design" and name in self._parameters:
            raise InputError("this name is in [prior] too: keep one.", join(where, name))

    def _require_used(self, material: Collection[str]) -> None:
        for name in (name for name in self._parameters if name not in self._used):
            if name in material:
                raise InputError(
                    "give this parameter once: in [prior], or in [model.material].",
                    key=join("prior", name),
                )
            if name not in self.defaults:
                raise InputError(
                    f"nothing uses this name. {suggest(name, Material.model_fields)} Or use it in "
                    "a formula, or remove it.",
                    key=join("prior", name),
                )

    def require_effect(self, specimen: fem.Specimen) -> None:
        """Refuse a parameter that fills a material key which no part of the body has."""
        for name in self.defaults.keys() - specimen.names - self._used - self.gridded.grids.keys():
            message = "nothing uses this name: no material of the body takes it. Remove it."
            if name not in fem.PARAMETERS:
                raise InputError(message, key=join("prior", name))
            if name in self.prior.uncertain:
                warn(f"prior.{name}: {message}")


def _find_used(file: StudyFile, formulas: Iterable[tuple[KeyPath, Formula]]) -> set[str]:
    """Return the names in the model's `formulas`, in the noise, and in any design's instruments."""
    used = {name for key, one in formulas for name in one.names - _states(key)}
    used |= {name for _, one in find_formulas(file.noise.resolved()) for name in one.names}
    for design in (file.design, file.prediction or {}, *file.design_changes()):
        own = [v for k, v in design.items() if fold(k) in (*INSTRUMENT_KEYS, "strain_angle")]
        used |= mentioned_names(own)
    return used


def _require_process_allowed(
    key: KeyPath, formula: Formula, tables: Mapping[str, ProcessTable]
) -> None:
    """Refuse a process in a formula that cannot vary as it does."""
    free = _free_names(key)
    keys = [KEYS[step] for step in key if step in KEYS]  # type: ignore[index]
    is_load = any(one.form in _LOADS for one in keys)
    is_property = TEMPERATURE in free and not {"material", "region"}.isdisjoint(key)
    for name in sorted(formula.names & tables.keys()):
        over = tables[name].over
        is_free = {*over} <= {*free} and (is_load or over == [TEMPERATURE])
        if not (is_free or (is_property and over[0] in AXES)):
            place = _PLACES.get(over[0], "a load per unit area or volume, or a material's property")
            raise InputError(
                f"{name} is a process over {', '.join(over)}, and can only be in {place}. Give "
                "this key an ordinary parameter."
            )
        if not all(one.is_soft for one in find_switches(formula, (name,))):
            raise InputError(
                f'"{formula}" jumps or bends where the process {name} passes a value, which no '
                "step or mesh can follow. To keep it positive, give it a median and a sigma."
            )


def _free_names(key: KeyPath) -> tuple[str, ...]:
    """Return the names that the formula at this key has from the solver."""
    steps = [step for step in key[1:] if isinstance(step, str)]
    fixed = ("from", "until", "period", "times", "values", *POINTS.values())
    if key[0] != "model" or not set(fixed).isdisjoint(steps):
        return ()
    return next((KEYS[step].varies for step in reversed(steps) if step in KEYS), ())


def _states(key: KeyPath) -> set[str]:
    """Return the names that mean a law's state at this key, even if a parameter has one too."""
    return {*STATES}.intersection(_free_names(key))


def _spell_material_keys(
    table: dict[str, Any], used: set[str], has_function: bool
) -> dict[str, Any]:
    """Return ``[prior]`` with material keys properly spelled, unless a formula spells them so."""
    spelled: dict[str, Any] = {}
    for key, entry in table.items():
        name = Material.synonyms.get(fold(key), fold(key))
        is_free = key not in used and (name in FIRST_KEYS or not has_function)
        name = name if name in Material.model_fields and is_free else key
        if name in spelled:
            raise InputError(f"'{name}' is given twice: keep one.", key=key)
        spelled[name] = entry
    return spelled


def _read_prior(
    table: dict[str, Any], material: dict[str, Any], folder: Path, wanted: set[str]
) -> NamedPrior:
    """Read the prior. The paper's three parameters, when they are alone, keep its order.

    Those of them that the material fixes then count as parameters too.
    """
    names = {name for name in table if fold(name) != "correlation"}
    known = {key: material[key] for key in fem.PARAMETERS if isinstance(material.get(key), float)}
    entries = known | table if names | known.keys() == set(fem.PARAMETERS) else table
    return read_prior(entries, fem.PARAMETERS, folder, wanted)
