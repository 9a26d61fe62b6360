"""``oed infer`` on an infrared film in text files, and on one with ten times the frames.

./run python -m benchmarks.frames [FRAMES]

The frames are not the solver's: they are the closed form for the spot on an endless sheet. Their
noise is large, so that the time goes to them and not to a very fine mesh.
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import quad_vec

from benchmarks.processes import quickest
from studies.bundled import copy_study

TRUTH = {"along": 6.5, "across": 0.8, "fibres": 33.0, "absorbed": 0.95}
CAPACITY, SOURCE, BEAM, NOISE = 1600 * 900, 2e6, 2e-3, 2.0
REACH, PIXELS, STEP = 12e-3, 161, 0.1


def rate(time: float, points: np.ndarray) -> np.ndarray:
    """Return how fast the temperature rises: the beam's profile, spread over that time."""
    c, s = np.cos(np.radians(TRUTH["fibres"])), np.sin(np.radians(TRUTH["fibres"]))
    variances = BEAM**2 + 2 * np.array([TRUTH["along"], TRUTH["across"]]) * time / CAPACITY
    profile = np.exp(-np.sum((points @ [[c, -s], [s, c]]) ** 2 / variances, axis=-1) / 2)
    return TRUTH["absorbed"] * SOURCE / CAPACITY * BEAM**2 / np.sqrt(variances.prod()) * profile


def simulate(folder: Path, count: int) -> Path:
    """Write a study with its frames, and return its path."""
    path = copy_study("spot", folder)[0]
    axis, random = np.linspace(-REACH, REACH, PIXELS), np.random.default_rng(0)
    points, field = np.stack(np.meshgrid(axis, axis[::-1]), axis=-1), 0.0
    for index in range(count):
        field += quad_vec(rate, index * STEP, (index + 1) * STEP, args=(points,))[0]
        np.savetxt(folder / f"take_{index}.csv", random.normal(field, NOISE), "%.3f", ";")
    text = path.read_text().replace('pitch = "1 mm"', f"pitch = {2 * REACH / (PIXELS - 1)}")
    text = text.replace('"0.05 K"', f"{NOISE}")
    path.write_text(
        f'{text}\n[[measurements]]\nframes = "take_*.csv"\n'
        f"design.times = {{ every = {STEP}, until = {count * STEP} }}\n"
    )
    return path


def main(count: int) -> None:
    """Print each run with its posterior, and their ratios."""
    runs = []
    for frames in count, 10 * count:
        with tempfile.TemporaryDirectory() as folder:
            runs.append(run := quickest("infer", simulate(Path(folder), frames)))
        verdict = {key: run.result[key] for key in ("h", "converged", "fits")}
        print(f"{frames:,} frames of {PIXELS} x {PIXELS}: {run}  {verdict}")
        for name, one in run.result["parameters"].items():
            print(f"  {name:10}{one['mean']:.5g} +/- {one['sd']:.2g}, for {TRUTH[name]}")
    print(runs[1].relative_to(runs[0]))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
