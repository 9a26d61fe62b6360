"""One solve on the general backend against the same solve on the backend that is chosen.

Run it as ``./run python -m benchmarks.backends``. The forms are compiled before the clock starts.
"""

from __future__ import annotations

import time

import numpy as np

import studies
from studies.bundled import FOLDER
from studies.models.sensors import to_fem


def main() -> None:
    """Print one row for a linear and one for a nonlinear template."""
    for name, h in ("plate", 1 / 4), ("furnace", 1 / 4):
        study = studies.load(FOLDER / f"{name}.toml")
        model, design = study.model.rig(study.design()), to_fem(study.design())
        theta, seconds, readings = study.model.prior.medians(), {}, {}
        for solver in ("direct", "general") * 2:
            start = time.process_time()
            readings[solver] = model.observe(theta, design, h, solver)
            seconds[solver] = time.process_time() - start
        gap = np.abs(readings["general"] - readings["direct"]).max() / readings["direct"].max()
        print(
            f"{name:10}{seconds['direct']:6.3f} s, general {seconds['general']:6.3f} s: "
            f"{seconds['general'] / seconds['direct']:.1f} times; the readings differ by {gap:.1g}"
        )


if __name__ == "__main__":
    main()
