"""Does the chain from refinement to a run keep its word?

    ./run python -m benchmarks.chain [rates] [plate] [flange] [fin] [--runs 40]

``rates`` holds `oed.refine` against families whose order and limit are known. The others run
``refine``, ``pilot --check`` and ``eig`` in one folder, each in a process of its own, and compare
the seconds that a plan predicts with those that its whole ``eig`` process takes.
"""

from __future__ import annotations

import argparse
import itertools
import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from scipy import stats

import oed
from studies.bundled import FOLDER

EXAMPLES = Path(__file__).parents[1] / "examples"
STUDIES = {
    "plate": (EXAMPLES / "plate.toml", "0.1,0.03,0.01"),
    "flange": (FOLDER / "flange.toml", "0.1,0.03,0.01"),
    "fin": (EXAMPLES / "own_solver.toml", "0.1,0.03,0.01"),
}

#: The second term's size, and how much higher its order is.
SECOND_TERMS = {"none": [(0, 1)], "a second": list(itertools.product((2, -1, 0.5), (0.5, 1)))}


def rates(runs: int) -> None:
    """Print how often eta and the limit are within their bounds, if the study is asymptotic."""
    exact = math.log1p(1 / 0.3**2) / 2
    print(
        "| order | term | runs | not asymptotic | eta within | limit within |\n" + "|---" * 6 + "|"
    )
    for order, (name, terms) in itertools.product((0.5, 1, 2), SECOND_TERMS.items()):
        found = []
        for seed, (size, gap) in zip(range(runs), itertools.cycle(terms)):

            def model(theta, _, h, size=size, gap=gap, order=order):
                return theta * (1 + h**order * (1 + size * h**gap))

            problem = oed.Problem(oed.Discretized(model), [stats.norm()], oed.GaussianNoise(sd=0.3))
            found.append(oed.refine(problem, levels=4 + seed // len(terms) % 3, seed=seed))
        told = [one for one in found if one.asymptotic]
        etas = sum(abs(one.eta - order) <= one.eta_error for one in told)
        limits = sum(abs(one.limit - exact) <= one.limit_error for one in told)
        print(f"| {order} | {name} | {runs} | {runs - len(told)} | {etas} | {limits} |", flush=True)


def command(*words: object) -> tuple[dict, float]:
    """Return the result of a command, and the seconds of its process."""
    start, line = time.perf_counter(), [sys.executable, "-m", "studies", *map(str, words), "--json"]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    if not done.stdout:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout), time.perf_counter() - start


def plans(name: str, runs: int) -> None:
    """Print a row for each plan that fits the limits."""
    study, tolerances = STUDIES[name]
    with tempfile.TemporaryDirectory() as out:
        command("refine", study, "--out", out)
        planned, _ = command("pilot", study, "--tol", tolerances, "--check", runs, "--out", out)
        for row in (row for row in planned["plans"] if row["runs"]):
            flags = "--method", row["method"], "--tol", row["tol"], "--out", out
            run, seconds = command("eig", study, *flags)
            is_kept = all(run[key] == row[key] for key in ("n_outer", "n_inner", "h"))
            cells = name, row["method"], row["tol"], f"{row['misses']} of {runs}", is_kept
            times = (f"{x:.1f}" for x in (row["seconds"], seconds, seconds / row["seconds"]))
            print(f"| {' | '.join(map(str, (*cells, *times)))} |", flush=True)


def main() -> None:
    """Run the parts that are named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["rates", *STUDIES])
    parser.add_argument("--runs", type=int, default=40)
    given = parser.parse_args()
    if "rates" in given.parts:
        rates(given.runs)
    if names := [name for name in given.parts if name in STUDIES]:
        print("| study | method | tol | misses | as planned | predicted s | taken s | ratio |")
        print("|---" * 8 + "|")
    for name in names:
        plans(name, given.runs)


if __name__ == "__main__":
    main()
