"""The README's Python example as a whole process, with an empty kernel cache and with a full one.

    ./run python -m benchmarks.first_run [OLDER_CHECKOUT] [--runs 3]

Python's own bytecode is warm, as pip leaves it. The figures are the quickest of the runs.
"""

from __future__ import annotations

import argparse
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).parents[1]


def run_example(root: Path, cache: str) -> tuple[float, float]:
    """Return the seconds, and the CPU seconds, that the example takes on this checkout."""
    example = re.findall(r"```python\n(.*?)```", (HERE / "README.md").read_text(), re.S)[0]
    env = os.environ | {"PYTHONPATH": str(root.resolve()), "NUMBA_CACHE_DIR": cache}
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    command = [sys.executable, "-c", example]
    subprocess.run(command, cwd=cache, env=env, check=True, capture_output=True)
    seconds, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def first_and_second(root: Path) -> list[tuple[float, float]]:
    """Return the times of two runs that share a new cache."""
    with tempfile.TemporaryDirectory() as cache:
        return [run_example(root, cache) for _ in range(2)]


def main() -> None:
    """Print the times of each checkout, and their ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("older", type=Path, nargs="?", help="a checkout to compare with")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    roots = [HERE, *filter(None, [arguments.older])]
    rounds = [[first_and_second(root) for root in roots] for _ in range(arguments.runs)]
    now, *older = np.min(rounds, axis=0)
    for index, name in enumerate(["first run", "second run"]):
        line = "{:11}{:6.2f} s ({:.2f} s CPU)".format(name, *now[index])
        for times in older:
            line += "; older {:.2f} s ({:.2f} s CPU)".format(*times[index])
            line += "; ratio {:.2f} ({:.2f} in CPU time)".format(*now[index] / times[index])
        print(line)


if __name__ == "__main__":
    main()
