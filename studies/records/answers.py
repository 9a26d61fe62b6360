"""What an experiment will teach, or has taught, in the units of its quantities."""

from __future__ import annotations

from collections.abc import Mapping

from studies.records.outcomes import best_of
from studies.records.record import Record
from studies.records.tables import MOST_ROWS, TextTable
from studies.records.wording import (
    bounded,
    difference,
    mean_and_interval,
    percent,
    rounded,
    with_unit,
)

#: A direction is written with its weights down to this size, and with so many at most.
_LEAST_WEIGHT, _MOST_TERMS = 0.05, 6

#: A sentence names at most so many quantities.
_MOST_NAMED = 4


def of_interest(record: Record, rows: Record) -> Record:
    """Return those of some rows by name that the study asks about, or else all."""
    asked = {name.casefold() for name in record["study"]["estimator"].get("interest") or ()}
    chosen = {name: row for name, row in rows.items() if name.split("[")[0].casefold() in asked}
    return chosen or rows


def expectation(rows: Mapping[str, Record]) -> str:
    """Return the expected deviations that have a bound in a sentence, if there are any."""
    parts = []
    for name, row in rows.items():
        if (sd := row["posterior_sd"]) is not None and row["error"] is not None:
            part = f"{name} within {with_unit(rounded(sd, 2), row.get('unit'))}"
            share = percent(sd, row.get("median"), 2)
            parts.append(f"{part} ({share})" if share else part)
    return _sentence("Expect this test to give, as one standard deviation", parts)


def finding(posteriors: Mapping[str, Record]) -> str:
    """Return the posterior means and deviations in a sentence, if there are any."""
    parts = [f"{name} = {mean(x)} (sd {rounded(x['sd'], 2)})" for name, x in posteriors.items()]
    return _sentence("Measured", parts)


def mean(posterior: Record) -> str:
    """Return a quantity's posterior mean with its unit."""
    return with_unit(mean_and_interval(posterior)[0], posterior.get("unit"))


def precision(record: Record) -> list[TextTable]:
    """Return the expected precision of the recommended design, if a record has it."""
    name = best_of(record).get("name")
    return spreads(record.get("precision", {}), f"Expected precision with {name}.")


def spreads(rows: Mapping[str, Record], caption: str) -> list[TextTable]:
    """Return each quantity's standard deviation before the experiment and after it."""
    lines = [
        [
            name,
            with_unit(bounded(row["posterior_sd"], row["error"]), row.get("unit")),
            percent(row["posterior_sd"], row.get("median")),
            with_unit(rounded(row["prior_sd"]), row.get("unit")),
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
    """Return the design's EIG if each nuisance parameter were known, best first."""
    known = sorted(record["if_known"].items(), key=lambda item: -item[1]["value"])[:MOST_ROWS]
    if not known:
        return []
    rows = [["nothing more", bounded(record["value"], record["error"]), ""]]
    rows += [[name, bounded(x["value"], x["error"]), difference(x, record)] for name, x in known]
    caption = f"Each is {record['target']}. A gain of 0.69 nats halves one deviation."
    if any(one["value"] + (one["error"] or 0) < record["value"] for _, one in known):
        caption += (
            " A gain is negative where the parameter itself tells about the interest, and so "
            "leaves the test less to teach."
        )
    return [TextTable(["known beforehand", "EIG (nats)", "gain"], rows, caption=caption)]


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


def _sentence(opening: str, parts: list[str]) -> str:
    named = parts[:_MOST_NAMED] + ["and more below"] * (len(parts) > _MOST_NAMED)
    return f"{opening}: {'; '.join(named)}." if parts else ""


def _combination(weights: Mapping[str, float], logarithmic: list[str]) -> str:
    large = sorted(weights, key=lambda name: -abs(weights[name]))[:_MOST_TERMS]
    terms = (
        f"{'+-'[weights[name] < 0]} {abs(weights[name]):.2f} {'log ' * (name in logarithmic)}{name}"
        for name in large
        if abs(weights[name]) >= min(_LEAST_WEIGHT, abs(weights[large[0]]))
    )
    return " ".join(terms).removeprefix("+ ")
