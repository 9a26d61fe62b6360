"""The columns of a sampler's file: parameters, weights, and the sampler's own records."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from oed import InputError
from studies.errors import warn
from studies.loggers.sheet import Sheet, column
from studies.loggers.warmup import FLAG

_OF = r"(?:(?:importance|sample|posterior|post|norm(?:ali[sz]ed)?)[_ .]?)?"
_WEIGHTS = re.compile(rf"(?i)\.?{_OF}weights?(__)?")
_LOG_WEIGHTS = re.compile(
    rf"(?i)\.?({_OF}(log|ln)[_ .]?{_OF}(weights?|wts?|w)|lw|weights?[_ .]?(log|ln))(__)?"
)
_LIKE_WEIGHTS = re.compile(r"(?i)weight|(?<![a-z])(w|wts?|wgts?|mult|multiplicity)(?![a-z\d])")
_LOGARITHM = re.compile(r"(?i)(?<![a-z])(log|ln|lw)(?!10)")

# What Stan, PyMC, ArviZ, emcee, Cobaya, dynesty, R and spreadsheets write beside the parameters.
_RECORDS = re.compile(
    r"(?i).*__|unnamed.*|\.(chain|draw|iteration)|chi2(__.+)?|minuslog\w+|logzerr|logvol"
    r"|(minus_?|neg_?)?(log|ln)[_ ]?(prob(ability)?|post(erior)?|prior|lik(e|elihood)?|evidence)"
    r"([.\[][\d.,]+\]?)?|samples_(id|it|n|batch|bound)|n_?(call|live)|bound_iter|diverging"
    r"|tree_depth|n_steps|step_size(_bar)?|acceptance_rate|(max_)?energy_error"
)
_COUNTERS = re.compile(r"(?i)chain|draw|iter(ation)?|walker")
_MAYBE_COUNTERS = re.compile(r"(?i)step|sample|index|row|it|id")
_MAYBE_DENSITIES = re.compile(r"(?i)lp|(minus_?)?(log|ln)_?[plz]")


class ChainRows:
    """The ``rows`` of a sampler's file that are draws from its target."""

    def __init__(self, sheet: Sheet, rows: np.ndarray) -> None:
        self._sheet, self._rows = sheet, rows

    def values(self, name: str) -> np.ndarray:
        """Return a column as it is written."""
        return column(self._sheet, name).as_written()[self._rows]

    def finite(self, name: str) -> np.ndarray:
        """Return the draws of a parameter, none of which may be missing."""
        values = self._sheet.numbers(name)[self._rows]
        self._refuse(name, ~np.isfinite(values), "missing, or not finite. Remove that draw")
        return values

    def weights(self, name: str) -> np.ndarray:
        """Return the weights in a column, which holds their logarithms if its name says so."""
        values = self.values(name)
        is_log = _LOG_WEIGHTS.fullmatch(name) or _LOGARITHM.search(name)
        is_missing = np.isnan(values) | (values == np.inf)
        self._refuse(name, is_missing, "missing, or not finite. Remove that draw")
        if is_log:
            return np.exp(values - max(values.max(), np.finfo(float).min))
        remedy = "Remove that draw, or call the column log_weight if it holds natural logarithms"
        self._refuse(name, values < 0, f"negative. {remedy}")
        return values

    def find_weights(self, used: Collection[str]) -> str | None:
        """Return the column of weights. ``used`` are the parameters, if those are known."""
        free = [name for name in self._sheet.names if name not in used]
        logs = [name for name in free if _LOG_WEIGHTS.fullmatch(name)]
        plain = [name for name in free if _WEIGHTS.fullmatch(name)]
        name = next(iter([*logs, *plain]), None)
        # Among unknown parameters, these names may as well be a mass, or the logarithm of a width.
        is_open = name and not used and name.lower() in ("weight", "lw", "lnw", "logw", "log_w")
        if name and is_open and not _are_weights(self.weights(name), is_scaled=bool(logs)):
            warn(
                f"{self._sheet.path}: the column {name!r} is taken as the weights of the draws. "
                "Name it in 'weights' if it is, or list it in 'columns' if it is a parameter."
            )
        return name

    def point_out_weights(self, weights: str | None, used: Collection[str]) -> None:
        """Warn of each column that looks like weights, and is neither those nor a parameter."""
        for name in self._sheet.names:
            is_like = _LIKE_WEIGHTS.search(name) or _LOG_WEIGHTS.fullmatch(name)
            if not is_like or name in (weights, *used):
                continue
            try:
                own = self.weights(name)
            except InputError:
                own = None
            is_short = "weight" not in name.lower()
            if is_short and not used and (own is None or not _are_weights(own)):
                continue
            if weights and own is not None and _are_proportional(own, self.weights(weights)):
                continue
            warn(
                f"{self._sheet.path}: the column {name!r} looks like weights, but is not taken as "
                "those of the draws. If it holds them, name it in 'weights'."
            )

    def parameters(self, names: list[str]) -> list[str]:
        """Return those of the names that are parameters, judged by the names and by the values."""
        names = [name for name in names if not self._is_record(name)]
        others = [name for name in names if not _MAYBE_DENSITIES.fullmatch(name)]
        return [name for name in names if name in others or not self._is_density(name, others)]

    def _is_record(self, name: str) -> bool:
        if _RECORDS.fullmatch(name) or _LOG_WEIGHTS.fullmatch(name):
            return True
        if _WEIGHTS.fullmatch(name):  # beside their logarithms
            return _are_weights(self.values(name))
        if FLAG.fullmatch(name):
            return len(set(column(self._sheet, name).cells())) <= 2
        # A column without a name is known by its number, and the first such column counts the rows.
        if name == self._sheet.names[0] == "1" and "2" not in self._sheet.names:
            return True
        if not (_COUNTERS.fullmatch(name) or _MAYBE_COUNTERS.fullmatch(name)):
            return False
        try:
            values = self.values(name)
        except InputError:
            return True  # its entries are names
        if np.any(values != np.round(values)):
            return False
        counts = np.unique(values, return_counts=True)[1]
        is_count = np.ptp(counts) <= 1 or np.mean(np.diff(values) >= 0) > 0.9
        return bool(_COUNTERS.fullmatch(name) or is_count)

    def _is_density(self, name: str, parameters: list[str]) -> bool:
        """Tell a log density, which falls away from the middle of the draws, from a parameter."""
        values = self.values(name) * (-1 if name.lower().startswith("minus") else 1)
        if parameters and len(values) > 2:
            ranks = _ranks(np.column_stack([self.finite(other) for other in parameters]))
            spread = ((ranks - ranks.mean(axis=0)) ** 2).sum(axis=1)
            pair = _ranks(np.column_stack([values, spread]))
            if np.corrcoef(pair.T)[0, 1] < -max(0.1, 4 / np.sqrt(len(values))):
                return True
        if any(_LOG_WEIGHTS.fullmatch(other) for other in self._sheet.names):
            return name.islower() or name.lower() != "lp"
        if name == "Lp" or not np.any(values <= 0):
            return False
        warn(
            f"{self._sheet.path}: the column {name!r} is taken as the sampler's log density. If "
            "it is a parameter, list them all in 'columns'."
        )
        return True

    def _refuse(self, name: str, is_wrong: np.ndarray, why: str) -> None:
        if is_wrong.any():
            line = self._sheet.line(int(self._rows[is_wrong.argmax()]))
            raise InputError(f"{self._sheet.path}, line {line}: {name} is {why}.")


def _are_weights(values: np.ndarray, is_scaled: bool = False) -> bool:
    """Tell whether numbers span as much as weights do, or are counts, or add up as weights do.

    If they have been scaled since they were read, only their span tells.
    """
    if not np.all(values >= 0):
        return False
    is_counts = values.min() <= 1 and np.all(values == np.round(values))
    adds_up = np.isclose([values.sum(), values.mean(), values.max()], 1, atol=1e-4).any()
    is_wide = values.min() < 1e-4 * values.max() or np.ptp(values) == 0
    return bool(is_wide or (not is_scaled and (is_counts or adds_up)))


def _ranks(columns: np.ndarray) -> np.ndarray:
    return columns.argsort(axis=0).argsort(axis=0).astype(float)


def _are_proportional(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(
        first * second.max(), second * first.max(), 1e-2, 1e-3 * first.max() * second.max()
    )
