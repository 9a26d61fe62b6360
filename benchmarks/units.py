"""What units add to a whole process: the slab as its template has it, and in plain SI numbers.

Run it as ``./run python -m benchmarks.units``.
"""

from __future__ import annotations

import re
import tempfile
from pathlib import Path

from benchmarks.processes import quickest
from studies.bundled import copy_study
from studies.units.registry import read_unit, tidy


def main() -> None:
    """Print both runs, and their difference."""
    with tempfile.TemporaryDirectory() as folder:
        path = copy_study("slab", Path(folder))[0]
        text = re.sub(
            r'"([\d.]+) ([^"]+)"',
            lambda found: repr(tidy(float(found[1]) * read_unit(found[2]).factor)),
            re.sub(r"#.*", "", path.read_text()),
        )
        (plain := path.with_name("plain.toml")).write_text(text)
        without, with_units = (quickest("eig", one, runs=5) for one in (plain, path))
    for name, run in ("plain", without), ("units", with_units):
        print(f"{name:8}{run}  EIG {run.result['value']:.6f}")
    print(f"{with_units.seconds - without.seconds:+.2f} s, {with_units.relative_to(without)}")


if __name__ == "__main__":
    main()
