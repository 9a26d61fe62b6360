"""The files that a pattern stands for, in the order of their numbers."""

from __future__ import annotations

import glob
import re
from pathlib import Path

from oed import InputError
from studies import limits
from studies.errors import warn
from studies.inputs import places
from studies.schema.text import locate


def expand(pattern: str, folder: Path) -> list[Path]:
    """Return the files that match ``*`` and ``?``. Brackets are part of a name, if they can be."""
    slashed = pattern.strip().replace("\\", "/")
    for keeps_brackets in True, False:
        for place in places(slashed, folder):
            own = min(len(Path(slashed).parts), len(place.parts) - 1)
            root, rest = Path(*place.parts[:-own]), "/".join(place.parts[-own:])
            rest = rest.replace("[", "[[]") if keeps_brackets else rest
            found = [root / name for name in glob.glob(rest, root_dir=root)]
            if found := [path for path in found if path.is_file()]:
                limits.require_at_most(limits.FRAMES, len(found), "frames")
                return _in_order(found, pattern)
    if re.search(r"[*?]", pattern):
        raise InputError(
            f"no file matches {folder / slashed}. Paths are relative to the study file."
        )
    return [locate(pattern, folder)]


def _in_order(paths: list[Path], pattern: str) -> list[Path]:
    ordered = sorted(paths, key=lambda path: _natural(path, r"(\d+)"))
    if ordered != sorted(ordered, key=lambda path: _natural(path, r"(\d+(?:\.\d+)?)")):
        warn(
            f"the files of {pattern} are taken in natural order, in which 0.5 comes before 0.25. "
            "If their names hold decimals, give all of them as many digits."
        )
    return ordered


def _natural(path: Path, numbers: str) -> tuple[list[str | float], str]:
    """A name comes before those that add to it, as ``take`` does before ``take_0``."""
    name = str(path if path.suffix[1:].isdigit() else path.with_suffix("")).casefold()
    pieces = enumerate(re.split(numbers, name))
    return [(float(x) if "." in x else int(x)) if n % 2 else x for n, x in pieces], str(path)
