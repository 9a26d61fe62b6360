"""Read a folder's results back, with what a sweep that was cut short had finished."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from oed.internal import Run, order_by_gain
from oed.parallel import Team
from oed.settings import Settings
from studies.records.checkpoint import ranked_row, read_checks, read_estimate, saved_parts, verdicts
from studies.records.folder import UNFINISHED, read_order
from studies.records.record import PROBLEM_TABLES, Record, read_record, strict, without_limits


def read_results(folder: Path, commands: Iterable[str]) -> dict[str, Record]:
    """Return the result of each of these commands that the folder has, the oldest first.

    ``"partial"`` is a sweep that has not ended. Its ``listed`` counts the designs that it was
    given, and is None if that is not known.
    """
    files = {command: f"{command}.json" for command in commands}
    records = {key: read_record(folder / x) for key, x in files.items() if (folder / x).is_file()}
    if "sweep" in files and (partial := _partial_sweep(folder, records.get("sweep"))):
        records["partial"], files["partial"] = partial, UNFINISHED
    order = {name: place for place, name in enumerate(read_order(folder))}
    return dict(sorted(records.items(), key=lambda item: order.get(files[item[0]], -1)))


def differences(one: Record, other: Record) -> list[str]:
    """Return what sets the problems of two results apart. ``[design]`` does not count."""
    prints = one["fingerprint"], other["fingerprint"]
    if len({each.get("problem", each["study"]) for each in prints}) == 1:
        return []
    ours, theirs = (without_limits(record["study"]) for record in (one, other))
    found = [f"[{table}]" for table in PROBLEM_TABLES if ours.get(table) != theirs.get(table)]
    if ours["estimator"].get("interest") != theirs["estimator"].get("interest"):
        found.append("the parameters of interest")
    return found or ["a file that the study reads, what it takes from [design], or the release"]


def _partial_sweep(folder: Path, finished: Record | None) -> Record | None:
    """Rank the designs that have ended, by their first estimates."""
    if (folder / UNFINISHED).is_file():
        plan = read_record(folder / UNFINISHED)
        if finished and finished.get("fingerprint") == plan["fingerprint"]:
            return None
        parts = {part.get("key"): part for _, part in saved_parts(folder)}
        listed, count = plan["designs"], len(plan["designs"])
    else:  # The first releases kept no list, and no checks.
        firsts = (part for path, part in saved_parts(folder) if path.stem.count("-") == 1)
        if finished or not (parts := dict(enumerate(part for part in firsts if part))):
            return None
        plan, count = list(parts.values())[-1], None
        same = (key for key, part in parts.items() if part["fingerprint"] == plan["fingerprint"])
        listed = [parts[key] | {"key": key, "checks": ""} for key in same]

    estimates = {
        index: estimate
        for index, one in enumerate(listed)
        if (estimate := read_estimate(parts.get(one["key"], {})))
    }
    if not estimates:
        return None
    checks = [read_checks(parts.get(one["checks"], {})) or () for one in listed]
    keys = ("confidence", "replicates", "chebyshev")
    options = {key: value for key, value in plan["study"]["estimator"].items() if key in keys}
    run = Run(Settings(**options), Team(None))
    ranking = order_by_gain([one["design"] for one in listed], estimates, checks, run)
    rows = [
        ranked_row(rank, listed[one.index]["name"], one) | verdicts(one.checks)
        for rank, one in enumerate(ranking, start=1)
    ]
    return plan | {"designs": strict(rows), "listed": count}
