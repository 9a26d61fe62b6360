"""Design searches: large ones, constrained ones, and small ones beside an older checkout.

./run python -m benchmarks.search
./run python -m benchmarks.search OLDER_CHECKOUT
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

import oed
from benchmarks.processes import measure, quickest
from tests.problems.reference import REFERENCE, concentration

ROOT = Path(__file__).parents[1]
PLATE = (ROOT / "examples" / "plate.toml").read_text().partition("[sweep]")[0]

FREE_SENSORS = """
[optimize]
strain_sensors = { inside = true }
temperature_sensors = { inside = true }
[constraints]
sensor_spacing = 0.05
"""
CANDIDATES = """
[select]
count = 10
temperature_sensors = { grid = [16, 16] }
strain_sensors = { grid = [16, 16] }
"""

#: Searches that every release can run. It prints each one's name, EIG, bound and CPU time.
_SMALL = """
import json, math, pathlib, sys, time, warnings
import numpy as np, oed, studies
from scipy import stats
from benchmarks.bounds import REFERENCE
from studies.analyses import search

warnings.simplefilter("ignore")
drug = REFERENCE["drug, signal-dependent noise"]().problem
cubic = lambda t, d: t**3 * d**2 + t * np.exp(-abs(0.2 - d))
two = oed.Problem(cubic, [stats.uniform()], oed.GaussianNoise(sd=0.01))
wave = lambda t, d: np.sin(t[:, :1] * d + t[:, 1:])
waves = oed.Problem(wave, [stats.norm(2, 0.3), stats.uniform(0, 1)], oed.GaussianNoise(sd=0.1))
command = lambda name, path: getattr(search, name)(
    studies.load(path, tol=1e-2), out=None, comm=None, progress=None
)
searches = {
    "Huan-Marzouk, 1 variable": lambda: vars(oed.optimize(two, [(0, 1)])),
    "Huan-Marzouk, 2 variables": lambda: vars(oed.optimize(two, [(0, 1)] * 2)),
    "a wave with aliases, 3 times": lambda: vars(oed.optimize(waves, [(0, 20)] * 3)),
    "the drug, 2 times": lambda: vars(oed.optimize(drug, [(0, 24)] * 2)),
    "the drug, 3 of 24 times": lambda: vars(oed.select(drug, range(1, 25), 3)[-1]),
    "the plate's final time": lambda: command("optimize", "studies/bundled/plate.toml"),
    "3 of the plate's 20 sensors": lambda: command("select", sys.argv[1]),
    "the plate's 4 sensors, on its edge": lambda: command("optimize", sys.argv[1]),
}
for problem, design in (two, 1.0), (waves, np.ones(3)), (drug, np.ones(2)):
    oed.eig(problem, design)  # This loads the kernels.
for name, run in searches.items():
    start, found = time.process_time(), run()
    print(json.dumps([name, found["value"], found["error"], time.process_time() - start]))
"""


def nested_numpy(
    times: np.ndarray, outer: int = 40_000, inner: int = 40_000
) -> tuple[float, float, float]:
    """Return limits below and above the drug's EIG, and their standard error.

    This is plain Monte Carlo, which shares no code with `oed`. Its mean is too high, and it is too
    low once each inner sum includes the theta that made the data.
    """
    random = np.random.default_rng(0)
    theta = np.array([1, 0.1, 20]) * np.exp(0.05**0.5 * random.normal(size=(outer + inner, 3)))
    means = concentration(theta, times)
    variances = 0.1 + 0.01 * means**2
    data = means[:outer] + variances[:outer] ** 0.5 * random.normal(size=(outer, len(times)))
    factors = np.hstack([-0.5 / variances, means / variances])
    offsets = -0.5 * (means**2 / variances + np.log(variances)).sum(axis=1)
    powers = np.hstack([data**2, data])
    gains = (powers * factors[:outer]).sum(axis=1) + offsets[:outer] + np.log(inner)
    for rows in np.array_split(np.arange(outer), outer // 200):
        gains[rows] -= special.logsumexp(powers[rows] @ factors[outer:].T + offsets[outer:], axis=1)
    contrasts = np.log(inner + 1) - np.logaddexp(0, np.log(inner) - gains)
    return float(contrasts.mean()), float(gains.mean()), float(gains.std() / outer**0.5)


def large() -> None:
    """Print the drug's sampling times, and the plate's sensors against one estimate."""
    threadpool_limits(1)
    problem = REFERENCE["drug, signal-dependent noise"]().problem
    gap = oed.Constraint(lambda times: np.diff(np.sort(times)), at_least=0.25)
    for count, constraints in (15, []), (15, [gap]), (50, []):
        start = time.process_time()
        best = oed.optimize(problem, [(0, 24)] * count, constraints=constraints)
        seconds, name = time.process_time() - start, f"{count} times" + ", apart" * len(constraints)
        print(f"{name:16}{best.value:.4f} +/- {best.error:.4f} {seconds:5.0f} s CPU", end="  ")
        print("NumPy: {:.3f} to {:.3f} +/- {:.3f}".format(*nested_numpy(best.design)))
        print(best.design.round(2))
    plate = quickest("eig", ROOT / "examples" / "plate.toml", "--tol", 1e-2)
    print(f"{'plate':16}{plate}")
    with tempfile.TemporaryDirectory() as folder:
        for command, tables in ("select", CANDIDATES), ("optimize", FREE_SENSORS):
            (path := Path(folder, "study.toml")).write_text(PLATE + tables)
            run = measure(command, path)
            print(f"{command:16}{run}  {run.relative_to(plate)}")
            print(
                f"{'':16}{run.result['value']:.4f} +/- {run.result['error']:.4f}",
                run.result["name"],
            )


def beside(older: Path) -> None:
    """Print each small search in both checkouts."""
    with tempfile.TemporaryDirectory() as folder:
        sliding = "".join(f'{kind}_sensors.along = "outer"\n' for kind in ("strain", "temperature"))
        points = [[0.15 + 0.08 * index, 0.08 * index + 0.05] for index in range(10)]
        listed = f"strain_sensors = {points}\ntemperature_sensors = {points}\n"
        (path := Path(folder, "study.toml")).write_text(
            f"{PLATE}[optimize]\n{sliding}[select]\ncount = 3\n{listed}"
        )
        outputs = [
            subprocess.check_output(
                [sys.executable, "-c", _SMALL, path],
                cwd=root,
                env=os.environ | {"PYTHONPATH": str(root.resolve()), "OMP_NUM_THREADS": "1"},
            ).splitlines()
            for root in (older, ROOT)
        ]
    print("| search | older EIG | now | older, s | now, s | ratio |\n" + "|---" * 6 + "|")
    for lines in zip(*outputs, strict=True):
        (name, *before), (_, *now) = map(json.loads, lines)
        values = " | ".join(f"{value:.4f} ± {error:.4f}" for value, error, _ in (before, now))
        print(f"| {name} | {values} | {before[2]:.1f} | {now[2]:.1f} | {now[2] / before[2]:.2f} |")


if __name__ == "__main__":
    beside(Path(sys.argv[1])) if sys.argv[1:] else large()
