"""Do the bounds on a precision hold, and does the cheapest test give what it promised?

    ./run python -m benchmarks.precision bounds [SEEDS]
    ./run python -m benchmarks.precision slab [EXPERIMENTS]

`bounds` counts misses on problems with known answers. `slab` times the search for the least heat
that gives the conductivity to 1%, with a heater known to 0.5%, and then simulates that test.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import oed
import studies
from benchmarks.calibration import simulate
from benchmarks.materials import plate_seconds
from benchmarks.processes import quickest
from studies.bundled import copy_study
from tests.problems import precision

QUESTION = """
[derived]
diffusivity = "conductivity / (density * heat_capacity)"

[constraints]
precision = { conductivity = "1 %" }
max_temperature = "80 K"

[cost]
formula = "power * heating_time"
minimize = true
"""


def bounds(seeds: int = 20) -> None:
    """Print the misses, and the median of the bound over the true error."""

    def row(name: str, found: list[tuple[float, float]], truth: np.ndarray) -> None:
        values, errors = np.array(found).transpose(1, 0, *range(2, np.ndim(found)))
        misses, ratio = abs(values - truth) > errors, np.median(errors / abs(values - truth))
        print(f"| {name} | {misses.size} | {misses.sum()} | {ratio:.1f} |", flush=True)

    print("| problem | values | misses | ratio |\n" + "|---" * 4 + "|")
    for name, make in precision.DEVIATIONS.items():
        problem, truth = make()
        found = [np.transpose(oed.shrinkage(problem, seed=seed))[1:] for seed in range(seeds)]
        row(f"deviations: {name}", found, truth)
    for name, make in precision.INFORMATIONS.items():
        problem, interest, truth = make()
        found = [oed.eig(problem, interest=interest, tol=2e-2, seed=seed) for seed in range(seeds)]
        row(f"EIG: {name}", [(one.value, one.error) for one in found], truth)


def slab(count: int = 200) -> None:
    """Print the search's time, and the posteriors' spread beside the foretold one."""
    with tempfile.TemporaryDirectory() as folder:
        path = copy_study("slab", Path(folder))[0]
        text = path.read_text().replace("sigma = 0.03", "sigma = 0.005")
        path.write_text(text.replace("# power = { min", "power = { min") + QUESTION)
        run, study = quickest("optimize", path), studies.load(path)
        best = run.result
        print(f"{best['name']}, for {best['cost']:.0f} J/m^2")
        print(f"{run}, or {run.cpu_seconds / plate_seconds():.1f} plate runs\n")
        design = study.design(**{key: best["design"][key] for key in ("power", "heating_time")})
        foretold = oed.shrinkage(study.problem, design)
        truths, posteriors = simulate(study, design, count)
    truths = np.column_stack([truths, study.problem.derived["diffusivity"](truths)])
    means, sds = (
        np.array([[*getattr(x, key), getattr(x.derived["diffusivity"], key)] for x in posteriors])
        for key in ("mean", "sd")
    )
    print("| quantity | foretold | posteriors' deviation | error of their means |")
    print("|---" * 4 + "|")
    for k, name in enumerate([*study.parameters, "diffusivity"]):
        cells = [_root(sds[:, k] ** 2), _root((means - truths)[:, k] ** 2)]
        expected = f"{foretold[k].posterior_sd:.4g} ± {foretold[k].error:.1g}"
        print(f"| {name} | {expected} | {' | '.join(cells)} |")


def _root(squares: np.ndarray) -> str:
    """Return the root of the mean, with two standard errors."""
    root = np.sqrt(squares.mean())
    return f"{root:.4g} ± {squares.std(ddof=1) / np.sqrt(len(squares)) / root:.1g}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", oed.EstimateWarning)
    {"bounds": bounds, "slab": slab}[sys.argv[1]](*map(int, sys.argv[2:]))
