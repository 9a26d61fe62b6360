"""A folder's results, read back: which of them are of one problem, and which one leads."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from oed.internal import Run, order_by_gain
from oed.parallel import Team
from oed.settings import Settings
from studies.records.checkpoint import read_checks, read_estimate, saved_parts
from studies.records.folder import UNFINISHED, read_order
from studies.records.outcomes import best_of, is_feasible, is_partial, seeks_cheapest
from studies.records.record import PROBLEM_TABLES, Record, read_record, strict, without_limits
from studies.records.rows import ranked_row, verdicts

CHOICES = ("sweep", "partial", "optimize", "select")
"""The results that choose among designs. Of two that are equally good, the first one leads."""

_SINGLES = ("eig", "explain")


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


def read_details(folder: Path, record: Record) -> Record:
    """Return what the run of a result saved for its report, or nothing."""
    path = folder / record["command"] / "details.json"
    details = read_record(path) if path.is_file() else {}
    return details if details.get("fingerprint") == record["fingerprint"] else {}


def leading(records: dict[str, Record]) -> Record | None:
    """Return the best choice that was made for the latest problem, or else its single design."""
    designed = [record for key, record in records.items() if key in (*CHOICES, *_SINGLES)]
    current = [record for record in designed if not differences(record, designed[-1])]
    if not (choices := [record for record in current if record["command"] not in _SINGLES]):
        # Of the two, only eig has pictures.
        return min(current, key=lambda record: record["command"] != "eig", default=None)
    # A design that was feasible under earlier constraints may break the latest.
    choices = [record for record in choices if _rules(record) == _rules(choices[-1])]
    finished = [record for record in choices if not is_partial(record)]
    finished.sort(key=lambda record: CHOICES.index(record["command"]))
    return max(finished or choices, key=_merit)


def mismatches(records: dict[str, Record]) -> Iterator[str]:
    """Yield a sentence for each result that is of another problem than the latest."""
    *earlier, latest = records.values()
    for record in earlier:
        found = differences(record, latest)
        if found == ["[measurements]"] and came_before(record, latest):
            yield f"{title(record)} ran before these measurements, and does not use them."
        elif found:
            yield (
                f"{title(record)} ran on another version of the study than {title(latest)}, "
                f"which came later. They differ in {' and '.join(found)}. Run it again to bring "
                "it up to date."
            )


def came_before(record: Record, later: Record) -> bool:
    """Tell whether `later` has all of a result's measurements, and more."""
    ours, theirs = (one["study"].get("measurements", []) for one in (record, later))
    return len(ours) < len(theirs) and all(one in theirs for one in ours)


def title(record: Record) -> str:
    """Return what a sentence that begins with a result calls it."""
    return "The unfinished sweep" if is_partial(record) else f"oed {record['command']}"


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


def _rules(record: Record) -> list[Record | None]:
    return [record["study"].get(table) for table in ("constraints", "cost")]


def _merit(record: Record) -> tuple[bool, float, float]:
    """Order feasible designs first; then by cost, where the least was sought; then by EIG."""
    best = best_of(record)
    cost = best["cost"] if seeks_cheapest(record) else math.inf
    return is_feasible(best), -cost, best["value"]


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
