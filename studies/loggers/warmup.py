"""The draws that a sampler made while it was still tuning itself."""

from __future__ import annotations

import math
import re
from collections.abc import Collection

import numpy as np

from oed import InputError
from studies.decoding import decode
from studies.errors import warn
from studies.loggers.reader import opened
from studies.loggers.sheet import Sheet, column
from studies.loggers.workbook import is_workbook

FLAG = re.compile(r"(?i)\.?(is_?|in_?)?(warm[-_ ]?up|tun(e|ing)|burn[-_ ]?in)(__)?")
"""The name of a column that tells those draws from the others."""

_TRUE, _FALSE = {"1", "1.0", "true", "t", "yes"}, {"0", "0.0", "false", "f", "no"}
_SETTING = re.compile(r'"?#\s*(?:num_)?(warmup|save_warmup|thin)\s*=\s*(\d{1,9}|true|false)', re.I)
_ADAPTED = re.compile(r'"?#\s*Adaptation terminated')
_MOST_STEP_SIZES = 64


def after_warmup(sheet: Sheet, parameters: Collection[str]) -> np.ndarray:
    """Return the rows that neither a flag nor Stan's comments show to be warm-up."""
    is_warmup = np.zeros(len(sheet), bool)
    if "lp__" in sheet.names or "stepsize__" in sheet.names:
        is_warmup = _stans_warmup(sheet)
    for name in sheet.names:
        if FLAG.fullmatch(name) and name not in parameters:
            flags = [cell.lower() for cell in column(sheet, name).cells()]
            if set(flags) <= _TRUE | _FALSE:
                is_warmup |= [flag in _TRUE for flag in flags]
    if is_warmup.all():
        raise InputError(f"{sheet.path}: every draw is of the warm-up. Let the sampler finish.")
    if is_warmup.any():
        warn(
            f"{sheet.path}: {is_warmup.sum():,} draws of the warm-up were left out, the first on "
            f"line {sheet.line(int(is_warmup.argmax()))}."
        )
    elif _step_sizes(sheet) > _MOST_STEP_SIZES:
        warn(
            f"{sheet.path}: the step size keeps changing, as it does in the warm-up. Unless "
            "it was jittered, remove those draws, or keep the comments that Stan wrote."
        )
    return np.flatnonzero(~is_warmup)


def _step_sizes(sheet: Sheet) -> int:
    return len(set(column(sheet, "stepsize__").cells())) if "stepsize__" in sheet.names else 0


def _stans_warmup(sheet: Sheet) -> np.ndarray:
    """Find each chain's warm-up, which Stan ends with a comment, or else counts in its settings."""
    is_warmup = np.zeros(len(sheet), bool)
    with opened(sheet.path) as data:
        lines = [] if is_workbook(data) else decode(data).text.split("\n")
    rows = {sheet.line(row): row for row in range(len(sheet))}
    settings: dict[str, int] = {}
    start = end = 0  # of the draws since the last line of text
    is_adapted = True
    for number, line in enumerate(lines, 1):
        if number in rows:
            end = rows[number] + 1
            is_warmup[end - 1] = not is_adapted and end - start <= (_saved(settings) or 0)
        elif line.strip(" ,;\t"):
            if found := _SETTING.match(line):
                value = found[2].lower()
                settings[found[1].lower()] = int(value) if value.isdigit() else value == "true"
                is_adapted = False
            elif _ADAPTED.match(line):
                count = _saved(settings)
                is_warmup[start if count is None else max(start, end - count) : end] = True
                is_adapted = True
            else:
                is_adapted = is_adapted or end > start
            start = end
    return is_warmup


def _saved(settings: dict[str, int]) -> int | None:
    """Return how many draws of the warm-up a chain has in the file, if its settings tell."""
    if not settings.get("save_warmup", True):
        return 0
    if not {"save_warmup", "warmup"} <= settings.keys():
        return None
    return math.ceil(settings["warmup"] / max(settings.get("thin", 1), 1))
