"""``--theta``: the values of the parameters, as a user types them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from fem.formulas import read
from oed import InputError
from studies.schema.base import match, number
from studies.study import Study


def read_theta(text: str, study: Study, values: np.ndarray) -> np.ndarray:
    """Read values in the model's order, or ``name=value``. The rest keep their `values`."""
    prior, text = study.model.prior, text.strip()
    text = re.sub(r"\s*=\s*", "=", text[1:-1] if text.startswith(("[", "(")) else text)
    # A space parts two entries, unless a unit follows it.
    entries = [one for one in re.split(r"\s*[,;]\s*|\s+(?=[\d.+-](?!/[^\d])|\S+=)", text) if one]
    if all("=" in entry for entry in entries):
        for name, _, value in (entry.partition("=") for entry in entries):
            name = match(name, dict.fromkeys([*prior.stated, *prior.fixed]), "parameter")
            values[np.isin(prior.names, prior.columns(name))] = _read_value(study, name, value)
        return values
    for name in prior.grids:
        raise InputError(
            f"beside a process, give values by name. {name}=1 makes it 1 all over, and a formula "
            "without spaces makes it vary."
        )
    names = prior.names if len(entries) == len(prior.names) else [*prior.uncertain, *entries]
    given = np.array(
        [number(study.conversion.value(*x)) for x in zip(names, entries, strict=False)]
    )
    if len(given) == len(prior.names):
        return given
    if len(given) == len(prior.uncertain):
        return prior.complete(given)
    raise InputError(
        f"expected {len(prior.uncertain)} numbers ({', '.join(prior.uncertain)}), "
        f"got {len(given)}. Separate them by commas, and write decimals with a point."
    )


def _read_value(study: Study, name: str, text: str) -> Any:
    """Return a number, or the values of a process that is given as a formula of its variables."""
    grid = study.model.prior.grids.get(name)
    if not grid or {*grid.over}.isdisjoint(re.findall(r"\w+", text)):
        return number(study.conversion.value(name, text))
    formula, knots = read(text), np.meshgrid(*grid.axes, indexing="ij")
    if others := sorted(formula.names - {*grid.over}):
        raise InputError(f"{name} can depend on {', '.join(grid.over)} only, not on {others[0]}.")
    with np.errstate(all="ignore"):
        values = np.ravel(formula(dict(zip(grid.over, knots, strict=True))))
    if not np.isfinite(values).all() or (grid.is_log and values.min() <= 0):
        raise InputError(f"{name} must be {'positive' if grid.is_log else 'finite'} everywhere.")
    return values
