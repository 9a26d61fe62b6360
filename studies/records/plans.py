"""A pilot's laws and plans as tables and warnings, for the terminal and the report alike."""

from __future__ import annotations

from studies.records.record import Record
from studies.records.tables import TextTable
from studies.records.wording import bounded, duration, resolution, rounded

NAMES = {"rdlqmc": "rDLQMC", "dlmc": "DLMC"}

#: A reference with more than this share of a tolerance as its error blurs the count of misses.
_BLURRED = 0.25


def laws(record: Record) -> TextTable:
    """Return the fitted rates and constants of the study's method."""
    # The constants are fitted in the logarithm, so their errors are relative.
    rows = [
        [
            key,
            rounded(record[key]),
            f"{error:.0%}" if error and key[0] == "c" else rounded(error, 2),
        ]
        for key, error in record["uncertainty"].items()
    ]
    caption = ""
    if record.get("eta") is not None:
        caption = (
            f"eta = {rounded(record['eta'])}, and the timed gamma is {rounded(record['gamma'])}."
        )
    return TextTable(["fit", "value", "standard error"], rows, caption=caption)


def plans(record: Record) -> TextTable:
    """Return the plan of each method at each tolerance."""
    rows = record.get("plans") or [record["plan"]]  # An older release saved one plan.
    columns = {
        "method": [NAMES.get(row.get("method"), "") for row in rows],
        **{key: [rounded(row.get(key)) for row in rows] for key in ("tol", "n_outer", "n_inner")},
        "h": [resolution(row["h"]) if row["h"] else "" for row in rows],
        **{key: [rounded(row.get(key), 2) for row in rows] for key in ("kappa", "work")},
        "time": [duration(row["seconds"]) if "seconds" in row else "" for row in rows],
        "misses": [f"{row['misses']} of {row['runs']}" if row.get("runs") else "" for row in rows],
        "limits": ["passed" if row.get("limit") else "" for row in rows],
    }
    shown = {heading: cells for heading, cells in columns.items() if any(cells)}
    gamma = record.get("work_gamma")
    lines = [
        f"work = {rows[0]['replicates']} replicates * n_outer * n_inner"
        + (f" * h^-{gamma:.3g}." if gamma else "."),
        "The time is that of oed eig on one core." * ("time" in shown),
    ]
    if growth := [
        f"tol^-{e:.2f} for {NAMES[m]}" for m, e in record.get("exponents", {}).items() if e
    ]:
        lines.append(f"The work grows as {' and '.join(growth)}.")
    if (check := record.get("check")) and check["runs"]:
        reference = bounded(check["reference"], check["reference_error"])
        lines.append(f"A run misses if it is further than tol from {reference} nats.")
    return TextTable.of_columns(shown, caption="\n".join(filter(None, lines)))


def warnings(record: Record) -> list[str]:
    """Return which plans of the study's method will not run, and what blurs their check."""
    rows = record.get("plans", ())
    found = [
        f"the plan for tol = {row['tol']:g} does not fit the work limit: {row['limit']}. Raise "
        "it, loosen tol, or use method 'auto'"
        for row in rows
        if row["limit"] and row["method"] == record["method"]
    ]
    if checked := [row["tol"] for row in rows if row["runs"]]:
        error = record["check"]["reference_error"]
        if error is None or error > _BLURRED * min(checked):
            found.append(
                f"the misses at tol = {min(checked):g} are uncertain, since the reference did not "
                "reach a much smaller error; raise the limits"
            )
    return found
