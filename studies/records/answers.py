"""Tables of what an experiment will teach, in the units of its quantities."""

from __future__ import annotations

from collections.abc import Mapping

from studies.records.record import Record
from studies.records.tables import MOST_ROWS, TextTable
from studies.records.wording import bounded, figure, percent, with_unit

#: A direction is written with its weights down to this size, and with so many at most.
_LEAST_WEIGHT, _MOST_TERMS = 0.05, 6


def precision(record: Record) -> list[TextTable]:
    """Return the expected precision of the recommended design, if a record has it."""
    name = (record.get("designs") or [record])[0].get("name")
    return spreads(record.get("precision", {}), f"Expected precision with {name}.")


def spreads(rows: Mapping[str, Record], caption: str) -> list[TextTable]:
    """Return each quantity's standard deviation before the experiment and after it."""
    lines = [
        [
            name,
            with_unit(bounded(row["posterior_sd"], row["error"]), row.get("unit")),
            percent(row["posterior_sd"], row.get("median")),
            with_unit(figure(row["prior_sd"]), row.get("unit")),
            percent(row["prior_sd"], row.get("median")),
        ]
        for name, row in list(rows.items())[:MOST_ROWS]
    ]
    caption += " Each figure is a standard deviation; ± bounds its numerical error."
    headings = ["quantity", "after the test", "of its median", "before it", "of its median"]
    return [TextTable(headings, lines, caption=caption)] if lines else []


def explanation(record: Record) -> list[TextTable]:
    """Return the tables of ``oed explain``."""
    rows = record.get("prediction", {}) | record["parameters"]
    return [*spreads(rows, "What this design will teach."), *if_known(record), *directions(record)]


def if_known(record: Record) -> list[TextTable]:
    """Return what the design would be worth if each nuisance parameter were known, best first."""
    known = sorted(record["if_known"].items(), key=lambda item: -item[1]["value"])[:MOST_ROWS]
    rows = [["nothing more", bounded(record["value"], record["error"]), ""]]
    for name, one in known:
        errors = one["error"], record["error"]
        gain = bounded(one["value"] - record["value"], None if None in errors else sum(errors))
        rows.append([name, bounded(one["value"], one["error"]), gain])
    caption = f"Each is {record['target']}. A gain of 0.69 nats halves one deviation."
    if any(one["value"] + (one["error"] or 0) < record["value"] for _, one in known):
        caption += (
            " A gain is negative where the parameter itself tells about the interest, and so "
            "leaves the test less to teach."
        )
    return (
        [TextTable(["known beforehand", "EIG (nats)", "gain"], rows, caption=caption)]
        if known
        else []
    )


def directions(record: Record) -> list[TextTable]:
    """Return the combinations of parameters, from the best informed to the worst."""
    rows = [
        [_combination(one["weights"], record["logarithmic"]), bounded(one["ratio"], one["error"])]
        for one in record["directions"][:MOST_ROWS]
    ]
    caption = (
        "Each term is in units of its prior deviation. Where nearly all of a combination's "
        "deviation is left, the data cannot tell its parameters apart."
    )
    return [TextTable(["combination", "share left"], rows, caption=caption)] if rows[1:] else []


def _combination(weights: Mapping[str, float], logarithmic: list[str]) -> str:
    large = sorted(weights, key=lambda name: -abs(weights[name]))[:_MOST_TERMS]
    terms = (
        f"{'+-'[weights[name] < 0]} {abs(weights[name]):.2f} {'log ' * (name in logarithmic)}{name}"
        for name in large
        if abs(weights[name]) >= min(_LEAST_WEIGHT, abs(weights[large[0]]))
    )
    return " ".join(terms).removeprefix("+ ")
