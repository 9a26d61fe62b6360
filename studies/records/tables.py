"""Records as tables of text, for the terminal and the report alike."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from oed.internal import round_up
from studies.records.outcomes import standing
from studies.records.record import Record
from studies.records.wording import (
    bounded,
    heading,
    mean_and_interval,
    probability,
    resolution,
    rounded,
    rounded_up,
    unit_of,
    with_unit,
)

MOST_ROWS = 100
_MOST_CORRELATED = 12

_EXTENT = "A plane specimen has its thickness, by default 1, and a body of revolution is whole."

#: A table shows a process at so many of its knots.
_MOST_KNOTS = 7


class TextTable(NamedTuple):
    """Headings and rows. Columns are numbers, set flush right, unless listed in ``text``."""

    headings: list[str]
    rows: list[list[str]]
    text: Collection[int] = (0,)
    caption: str = ""

    @classmethod
    def of_columns(
        cls, columns: Mapping[str, Sequence[str]], text: Collection[int] = (0,), caption: str = ""
    ) -> TextTable:
        """Return the table that has these cells under each heading."""
        return cls(
            list(columns), list(map(list, zip(*columns.values(), strict=True))), text, caption
        )


def ranking(record: Record) -> TextTable:
    """Return the leading designs of a sweep, with their paired differences from the best."""
    designs = record["designs"]
    rows = [
        [
            str(row["rank"]),
            row["name"],
            bounded(row["value"], row["error"]),
            bounded(row["difference"], row["difference_error"]) if row["rank"] > 1 else "",
            standing(row),
        ]
        for row in designs[:MOST_ROWS]
    ]
    caption = _target(designs[0])
    if rest := designs[MOST_ROWS:]:
        caption += f" The JSON and CSV results hold {len(rest):,} more designs."
    return TextTable(["rank", "design", "EIG (nats)", "behind the best", ""], rows, (1, 4), caption)


def picks(record: Record) -> TextTable:
    """Return the chosen candidates, in the order in which they were added."""
    rows = [
        [
            str(count),
            p["name"],
            bounded(p["value"], p["error"]),
            bounded(p["gain"], p["gain_error"]),
        ]
        for count, p in enumerate(record["picks"], start=1)
    ]
    return TextTable(["count", "added", "EIG (nats)", "gain"], rows, (1,), _target(record))


def budget_parts(estimate: Record) -> dict[str, float | None]:
    """Return each source of error with its bound, and then the total. None is an unknown one."""
    parts = estimate["budget"] | {"total": estimate["error"]}
    return {source.replace("_", " "): part for source, part in parts.items()}


def budget(estimate: Record) -> TextTable:
    """Return the error bound by source."""
    rows = [
        [source, "unknown" if part is None else f"{round_up(part):.1e}" if part else "0"]
        for source, part in budget_parts(estimate).items()
    ]
    schemes = dict.fromkeys(estimate["scheme"].split("; "))  # Older results name each term's.
    caption = (
        f"{_target(estimate)}\n"
        f"Scheme: {' and '.join(schemes)}; {estimate['replicates']} replicates of "
        f"{estimate['n_outer']:,} outer and {estimate['n_inner']:,} inner points; "
        f"{_evaluations(estimate)}"
    )
    return TextTable(["error from", "nats"], rows, caption=caption)


def refinement(record: Record) -> TextTable:
    """Return the levels of a refinement study, with the fitted rates below."""
    levels = record["levels"]
    is_specimen = levels[0]["dofs"] is not None
    columns = {"h": [resolution(level["h"]) for level in levels]}
    if is_specimen:
        columns |= {key: [rounded(level[key]) for level in levels] for key in ("dofs", "steps")}
    columns["EIG (nats)"] = [f"{level['value']:.6f}" for level in levels]
    columns["direct (s)" if is_specimen else "seconds"] = [
        "~" * bool(level["seconds_sampled"]) + rounded(level["seconds"]) for level in levels
    ]
    gamma = f"gamma = {rounded(record['gamma'])}" + " for the direct solver" * is_specimen
    if levels[0]["reduced_seconds"] is not None:
        columns["reduced (s)"] = [rounded(level["reduced_seconds"]) for level in levels]
        gamma += f", {rounded(record['reduced_gamma'])} for the reduced one"
    # Older records have no bound on the limit, and a standard error for eta.
    is_bounded = "limit_error" in record
    bound = f" to within {rounded_up(record['limit_error'])}" if is_bounded else ""
    kind = "to within" if is_bounded else "standard error"
    caption = (
        f"eta = {rounded(record['eta'])} ({kind} {rounded_up(record['eta_error'])}, "
        f"R^2 = {rounded(record['r_squared'], 5)}): error = {rounded(record['constant'])} h^eta.\n"
        f"{gamma}: seconds per solve ~ h^-gamma.\n"
        f"The values tend to {rounded(record['limit'], 6)}{bound}, and share an error of at most "
        f"{rounded_up(record['error'])}."
    )
    if any(level["seconds_sampled"] for level in levels):
        caption += "\n~ marks a time scaled up from the first steps of the solve."
    return TextTable.of_columns(columns, (), caption)


def shrinkage(spreads: Sequence[Record], noun: str, units: Record) -> TextTable:
    """Return standard deviations before and after the experiment. `units` are by name."""
    rows = [
        [
            heading(row["parameter"], units.get(row["parameter"])),
            rounded(row["prior_sd"]),
            rounded(row["posterior_sd"]),
            rounded_up(row["error"]),
            "-" if (left := remaining(row)) is None else f"{max(1 - left, 0):.1%}",
        ]
        for row in spreads
    ]
    return TextTable([noun, "prior sd", "expected posterior sd", "its error", "shrinks by"], rows)


def posterior_rows(record: Record, most: int | None = None) -> dict[str, Record]:
    """Return the parameters, and each process at its knots: at `most` so many, evenly spread."""
    rows = dict(record["parameters"])
    for name, curve in record.get("processes", {}).items():
        places, unit = list(itertools.product(*curve["axes"])), unit_of(record, "parameters", name)
        count = min(most or len(places), len(places))
        for k in (round(step * (len(places) - 1) / (count - 1)) for step in range(count)):
            where = ", ".join(
                f"{x} = {at:.5g}" for x, at in zip(curve["over"], places[k], strict=True)
            )
            row = {key: curve[key][k] for key in ("mean", "sd", "mean_error")}
            rows[f"{name} at {where}"] = row | {
                "interval": [curve["low"][k], curve["high"][k]],
                "unit": unit,
            }
    return rows


def posterior(record: Record) -> TextTable:
    """Return each parameter's posterior, to the digits that its deviation gives a meaning."""
    rows = []
    for name, one in posterior_rows(record, _MOST_KNOTS).items():
        mean, low, high = mean_and_interval(one)
        rows.append(
            [
                heading(name, one.get("unit")),
                mean,
                rounded(one["sd"]),
                f"{low} to {high}",
                rounded_up(one["mean_error"], 1),
            ]
        )
    caption = (
        f"Log evidence: {bounded(record['log_evidence'], record['log_evidence_error'])}. Mean "
        f"square of the whitened residuals: {rounded(record['mean_square'])}.\n"
        f"{_evaluations(record)}"
    )
    interval = f"{probability(record['confidence'])} interval"
    return TextTable(
        ["parameter", "mean", "sd", interval, "numerical error"], rows, caption=caption
    )


def correlations(record: Record) -> list[TextTable]:
    """Return the posterior's correlations, if the parameters are several but few."""
    names = list(record["parameters"])
    if not 1 < len(names) <= _MOST_CORRELATED:
        return []
    rows = [
        [
            f"{index + 1} {name}",
            *(f"{round(x, 2) + 0.0:.2f}" if j < index else "" for j, x in enumerate(row[:-1])),
        ]
        for index, (name, row) in enumerate(zip(names, record["correlation"], strict=True))
    ]
    return [TextTable(["correlation", *map(str, range(1, len(names)))], rows)]


def remaining(spread: Record) -> float | None:
    """Return the share of a parameter's prior deviation that is expected to be left."""
    if spread["prior_sd"] and spread["posterior_sd"] is not None:
        return float(spread["posterior_sd"] / spread["prior_sd"])
    return None


def in_units(record: Record) -> list[str]:
    """Return a sentence on the units of a result, if its study uses any."""
    if "units" not in record:
        return []
    scale = (
        f", and temperatures in {record['units']['temperature']}"
        if record["study"]["model"].get("temperature_scale")
        else ""
    )
    return [f"Numbers are in SI units (m, s, kg, N, Pa, W, J){scale}."]


def measurement(found: Record) -> TextTable:
    """Return what was read of one experiment."""
    rows = []
    for one in (*found["columns"], *found["cameras"])[:MOST_ROWS]:
        name, level = one["name"], one["baseline"]
        if "frames" in one:
            name += f": {one['frames']:,} x {one['points']:,} points, {' to '.join(one['files'])}"
        extent = " to ".join(rounded(end, 4) for end in one["range"] or ())
        extent = extent and with_unit(extent, one["range_unit"])
        baseline = f"{rounded(level['mean'], 5)} (n = {level['readings']:,})" if level else ""
        counts = f"{one['readings']:,}", f"{one['missing']:,}"
        rows.append([name, one["unit"] or "", *counts, extent, baseline])
    caption = f"{found['readings']:,} readings"
    caption += ", from t = {:g} to {:g}".format(*found["span"]) if found["span"] else ""
    unit = found["time_unit"]
    caption += " s" * bool(unit) + f", converted from {unit}" * (unit not in (None, "s")) + "."
    if found["picture"]:
        caption += f"\nThe readings beside the prior's band are in {found['picture']}"
    headings = [found["name"], "read in", "readings", "missing", "range", "baseline"]
    return TextTable(headings, rows, (0, 1), caption)


def loads(totals: list[Record]) -> TextTable:
    """Return what each load comes to, as it is stated."""
    keys = "measure", "total", "rate", "mean"
    rows = [[one["name"], *(_amount(one[key]) for key in keys)] for one in totals]
    caption = (
        "A total is the integral over the group up to the last reading: a heater's energy. "
        f"The rate is that per unit time: its mean power, or a pressure's mean force. {_EXTENT}"
    )
    return TextTable(["load", *keys], rows, caption=caption)


def balance(sums: Record) -> list[TextTable]:
    """Return the loads as stated and as received, and the balances of energy and of forces."""
    rows = [
        [one["name"], _amount(one["stated"]), _amount(one["received"])] for one in sums["loads"]
    ]
    caption = f"Integrals over each group, and over the time up to {sums['time']:g}. {_EXTENT}"
    shown = [TextTable(["load", "stated", "received"], rows, caption=caption)] if rows else []
    heat = sum(sums["heat"].values())
    entries = [*sums["heat"].items(), ("sum", heat), ("stored in the body", sums["stored"])]
    entries.append(("difference", heat - sums["stored"]))
    rows = [[name, _amount(x)] for name, x in entries]
    if sums["heat"] or sums["stored"]:
        shown.append(TextTable(["heat that has entered", "energy"], rows))
    forces = [(axis, x, sums["supports"][axis]) for axis, x in sums["applied"].items()]
    rows = [[axis, *map(_amount, (a, b, a + b))] for axis, a, b in forces]
    return shown + [TextTable(["force along", "loads", "supports", "sum"], rows)] * bool(rows)


def _target(estimate: Record) -> str:
    confidence = probability(estimate["confidence"])
    return f"Bounds hold for {estimate['target']}, at {confidence} confidence."


def _evaluations(record: Record) -> str:
    finest = f" down to h = {resolution(record['h'])}" if record["h"] else ""
    return f"{record['evaluations']:,} model evaluations{finest}."


def _amount(value: float | None) -> str:
    return "unknown" if value is None else f"{value + 0.0:.6g}"
