"""Do the templates give an older checkout's answers, and how long do they take beside it?

    ./run python -m benchmarks.templates OLDER_CHECKOUT [--turns 3] [NAME ...]

Each figure is the least CPU time of a whole `oed eig` process at tol 1e-2. The two checkouts take
turns in this one environment, after a run that fills their caches.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmarks.processes import ROOT, measure
from studies.bundled import STUDIES


def main() -> None:
    """Print one row for each template."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("older", type=Path, help="the root of the checkout to compare with")
    parser.add_argument("names", nargs="*", default=list(STUDIES))
    parser.add_argument("--turns", type=int, default=3)
    given = parser.parse_intermixed_args()
    print("| template | older | now | older, s | ratio |\n" + "|---" * 5 + "|")
    for name in given.names:
        line = "eig", f"studies/bundled/{name}.toml", "--tol", 1e-2
        turns = [
            [measure(*line, root=root) for root in (given.older, ROOT)]
            for _ in range(1 + given.turns)
        ]
        older, now = (
            min(runs, key=lambda run: run.cpu_seconds) for runs in zip(*turns, strict=True)
        )
        values = (f"{run.result['value']:.4f} ± {run.result['error']:.4f}" for run in (older, now))
        ratio = now.cpu_seconds / older.cpu_seconds
        print(
            f"| {name} | {' | '.join(values)} | {older.cpu_seconds:.1f} | {ratio:.2f} |", flush=True
        )


if __name__ == "__main__":
    main()
