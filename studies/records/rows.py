"""A design's estimate and checks as plain data, and as a row of a CSV file."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from oed import Check, Estimate, Ranked
from studies.records.record import Record
from studies.records.wording import heading

COLUMNS = (
    "rank",
    "name",
    "value",
    "error",
    "difference",
    "difference_error",
    "tied",
    "converged",
    "h",
    "evaluations",
)


def design_table(
    rows: Sequence[Record],
    columns: Sequence[str],
    keys: Sequence[str] | None = None,
    units: Record | None = None,
) -> Iterator[list[Any]]:
    """Yield a heading, then each row's ``columns`` followed by the ``keys`` of its design."""
    keys = design_keys(row["design"] for row in rows) if keys is None else keys
    own = (units or {}).get("design", {})
    yield [*columns, *(heading(f"design.{x}" if x in columns else x, own.get(x)) for x in keys)]
    for row in rows:
        yield [*map(row.get, columns), *map(row["design"].get, keys)]


def design_keys(designs: Iterable[Record]) -> list[str]:
    """Return every key that any of the designs has, except its name."""
    return list(dict.fromkeys(key for design in designs for key in design if key != "name"))


def summary(estimate: Estimate) -> Record:
    """Return an estimate as plain data, without its replicates."""
    record = estimate.to_dict()
    return {key: record[key] for key in record if key not in ("samples", "traces")}


def ranked_row(rank: int, name: str, ranked: Ranked) -> Record:
    """Return a design's row in the result of a sweep."""
    keys = ("design", "index", "difference", "difference_error", "tied")
    row = {"rank": rank, "name": name} | {key: getattr(ranked, key) for key in keys}
    return row | summary(ranked.estimate)


def verdicts(checks: Sequence[Check]) -> Record:
    """Return whether a design is feasible, and its checks if it has any."""
    record: Record = {"feasible": all(check.holds for check in checks)}
    if checks:
        record["constraints"] = [dataclasses.asdict(one) | {"text": str(one)} for one in checks]
        record["binding"] = [check.name for check in checks if check.binds]
    return record
