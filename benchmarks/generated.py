"""Do generated studies get the right answer, within its bound or with a word of warning?

    ./run -n 2 python -m benchmarks.generated [--count 2000] [--first 0] [SEED ...]

Each seed draws one study with a known answer, or a pair that must agree. A reading outside its
bound without a warning is a fault, and so is a crash. Seeds are spread over the ranks.
"""

from __future__ import annotations

import argparse
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import studies

comm = studies.world()

from oed.parallel import Team  # noqa: E402
from tests.problems.generated import Verdict, draw, judge  # noqa: E402


class Row(NamedTuple):
    """The outcome of one seed."""

    family: str
    space: str
    verdict: Verdict
    seconds: float


def run(seed: int, keep: Path | None, is_verbose: bool) -> Row:
    """Judge one seed, and print it unless it is right."""
    (family, frame, trial), start = draw(seed), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        verdict, evidence = judge(trial, folder)
        if keep and (is_verbose or verdict is not Verdict.RIGHT):
            shutil.copytree(folder, keep / str(seed), dirs_exist_ok=True)
    seconds = time.perf_counter() - start
    if is_verbose or verdict is not Verdict.RIGHT:
        what = f"{family}, {frame.space}, feature {frame.feature:g}, {seconds:.1f} s"
        print(f"seed {seed} ({what}): {verdict}: {evidence}", flush=True)
    return Row(family, frame.space, verdict, seconds)


def main() -> None:
    """Print the counts of each verdict, by family and by space."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="run these alone, and print each")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="where to keep the studies that are printed")
    given = parser.parse_args()
    seeds, keep = given.seeds or range(given.first, given.first + given.count), given.keep
    keep = keep and keep.absolute()
    with Team(comm) as team:
        rows = team.map(lambda seed: run(seed, keep, bool(given.seeds)), seeds)
    if team.rank:
        return
    print(f"\n| | {' | '.join(Verdict)} | median seconds |\n" + "|---" * 6 + "|")
    for name in [*dict.fromkeys(r.family for r in rows), *sorted({r.space for r in rows}), "all"]:
        own = [row for row in rows if name in (row.family, row.space, "all")]
        counts, times = Counter(row.verdict for row in own), sorted(row.seconds for row in own)
        cells = [*(counts[verdict] for verdict in Verdict), f"{times[len(times) // 2]:.1f}"]
        print(f"| {name.replace('_', ' ')} | {' | '.join(map(str, cells))} |")
    if any(row.verdict is Verdict.FAULT for row in rows):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
