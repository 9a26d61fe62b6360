"""Lay out the report: the answer first, then what stands behind it."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from oed import InputError
from oed.parallel import Team
from studies.errors import warn
from studies.files import write_atomically
from studies.records import answers, buildability, plans, tables
from studies.records.folder import COMMANDS, UNFINISHED
from studies.records.record import Record, read_record
from studies.records.results import differences, read_results
from studies.records.wording import (
    doubts,
    figure,
    is_feasible,
    progress,
    recommendation,
    shortfall,
    spelled,
    unit_of,
    updated_prior,
    with_unit,
)
from studies.report import canvas, charts, curves, explorers, histories, maps, measured, pilots
from studies.report.document import Page
from studies.report.plan import add_plan

_CHOICES = ("sweep", "partial", "optimize", "select")
_SINGLES = ("eig", "explain")
_RESUME = "Run the sweep's command again to resume it."


def write_report(folder: str | os.PathLike[str], *, comm: Any = None) -> Path:
    """Write ``report.html`` and ``plots/`` from the results in a folder; return the page.

    The page needs no other file. Neither the study nor its model is run. With ``comm``, the call
    is collective and the first rank writes. Without it, any number of processes may write the
    same report at once.
    """
    return Team(comm).on_root(lambda: _write(Path(folder)))


def _write(folder: Path) -> Path:
    try:
        records = _read_results(folder)
        with canvas.styled():
            page = _lay_out(folder, records)
    except (KeyError, IndexError) as error:
        raise InputError(
            f"a result in {folder} lacks {error}. If it was edited, run its command again."
        ) from error
    write_atomically(folder / "report.html", str(page).encode(errors="replace"))
    return folder / "report.html"


def _read_results(folder: Path) -> dict[str, Record]:
    records = read_results(folder, (one for one in COMMANDS if one != "solve"))
    if "partial" in records:
        warn(f"{progress(records['partial'])} {_RESUME}")
    if records:
        return records
    if (folder / UNFINISHED).exists():
        raise InputError(f"the sweep in {folder} is unfinished, and no design has ended. {_RESUME}")
    raise InputError(
        f"{folder} holds no results. Give it as --out to eig, sweep, optimize, select, refine, "
        "pilot or infer."
    )


def _lead(records: dict[str, Record]) -> Record | None:
    """Return the best choice that was made for the latest problem, or else its single design."""
    designed = [record for key, record in records.items() if key in (*_CHOICES, *_SINGLES)]
    current = [record for record in designed if not differences(record, designed[-1])]
    choices = [record for record in current if record["command"] not in _SINGLES]
    finished = [record for record in choices if "listed" not in record]
    finished.sort(key=lambda record: _CHOICES.index(record["command"]))
    current.sort(key=lambda record: record["command"] != "eig")  # It alone has pictures.
    return max(finished or choices or current[:1], key=_standing, default=None)


def _mismatches(records: dict[str, Record]) -> Iterator[str]:
    """Yield a sentence for each result that is of another problem than the latest."""
    *earlier, latest = records.values()
    for record in earlier:
        found = differences(record, latest)
        if found and not (found == ["[measurements]"] and _came_before(record, latest)):
            yield (
                f"{_title(record)} ran on another version of the study than {_title(latest)}, "
                f"which came later. They differ in {' and '.join(found)}. Run it again to bring "
                "it up to date."
            )
        elif found:
            yield f"{_title(record)} ran before these measurements, and does not use them."


def _came_before(record: Record, later: Record) -> bool:
    """Tell whether `later` has all of a result's measurements, and more."""
    ours, theirs = (one["study"].get("measurements", []) for one in (record, later))
    return len(ours) < len(theirs) and all(one in theirs for one in ours)


def _title(record: Record) -> str:
    return "The unfinished sweep" if "listed" in record else f"oed {record['command']}"


def _best(record: Record) -> Record:
    return dict(record["designs"][0]) if record["command"] == "sweep" else record


def _standing(record: Record) -> tuple[bool, float]:
    return is_feasible(_best(record)), _best(record)["value"]


def _details(folder: Path, record: Record) -> Record:
    path = folder / record["command"] / "details.json"
    details = read_record(path) if path.is_file() else {}
    return details if details.get("fingerprint") == record["fingerprint"] else {}


def _lay_out(folder: Path, records: dict[str, Record]) -> Page:
    lead = _lead(records)
    source = lead or records.get("infer") or records.get("refine") or records["pilot"]
    page = Page(source["study"]["title"], folder / "plots")
    details = _details(folder, source)
    precision = _precision(lead, details) if lead else {}

    if inferred := records.get("infer"):
        is_plan = lead and _came_before(lead, inferred)
        measured.add_result(
            page, inferred, _details(folder, inferred), precision if is_plan else {}
        )
        page.add("h2", "The plan, before these measurements" if is_plan else "The next design")
        if not lead or is_plan:
            page.add("p", "Run oed sweep with the same --out to add the next design.", "note")
    if lead:
        with page.inside("div", "verdict"):
            if _is_recommended(lead) and (sentence := _promise(precision)):
                page.add("p", sentence)
            page.add("p", recommendation(lead))
    _warnings(page, records, lead)
    if lead:
        for table in answers.spreads(precision, "The precision to expect."):
            page.table(table)
        page.add("h2", "Test plan" if _is_recommended(lead) else "The design, which is not advised")
        add_plan(page, lead, details)
        _expectations(page, details, lead.get("units", {}))
        _comparison(page, lead, records)
    for record in (records[key] for key in _CHOICES if key in records):
        field = details.get("field") if lead and not differences(record, lead) else None
        _choice(page, record, field, is_lead=record is lead)
        _costs(page, record)
    if lead:
        _outlook(page, details, lead.get("units", {}))
    if (single := records.get("eig")) and single is not lead:
        page.add("h2", "A single design")
        page.add("p", f"oed eig: {recommendation(single)}")
        page.table(_design(single))
    if "explain" in records:
        _explanation(page, records["explain"])
    if lead:
        page.add("h2", "Error budget")
        page.plot("budget", charts.budget(best := _best(lead)), "The error bound by source")
        page.add("p", "\n".join([tables.budget(best).caption, *best["notes"]]), "note")
    if lead and "balance" in details:
        page.add("h2", "Balances")
        page.add("p", "For a check by hand: one solve of this design, at the medians.", "note")
        for table in tables.balance(details["balance"]):
            page.table(table)
    if "refine" in records:
        page.add("h2", "Refinement")
        page.plot("refinement", charts.refinement(records["refine"]), "Error and cost against h")
        page.table(tables.refinement(records["refine"]))
    elif lead and _best(lead)["h"]:
        page.add("p", "Run oed refine with the same --out to add the refinement study.", "note")
    if "pilot" in records:
        _pilot(page, records["pilot"])
    _provenance(page, source)
    return page


def _is_recommended(record: Record) -> bool:
    best = _best(record)
    return is_feasible(best) and best["error"] is not None and "listed" not in record


def _precision(record: Record, details: Record) -> Record:
    """Return the deviations to expect of the quantities of interest, by name."""
    if "precision" in record:
        return dict(record["precision"])
    predicted, parameters = (
        {
            row["parameter"]: row | {"unit": unit_of(record, "parameters", row["parameter"])}
            for row in details.get(key, ())
        }
        for key in ("prediction", "shrinkage")
    )
    predicted = record.get("prediction", predicted)
    return predicted or measured.of_interest(record, record.get("parameters", parameters))


def _promise(precision: Record) -> str:
    """Return the precision in a sentence, with the quantities whose figure has a bound."""
    parts = [
        f"{name} within {with_unit(figure(sd, 2), row.get('unit'))}"
        + (f" ({figure(100 * sd / abs(row['median']), 2)}%)" if row.get("median") else "")
        for name, row in precision.items()
        if (sd := row["posterior_sd"]) is not None and row["error"] is not None
    ]
    listed = "; ".join(parts[: measured.MOST_NAMED])
    listed += "; and more below" * (len(parts) > measured.MOST_NAMED)
    return f"Expect this test to give, as one standard deviation: {listed}." if parts else ""


def _warnings(page: Page, records: dict[str, Record], lead: Record | None) -> None:
    if lead and (updated := updated_prior(lead)):
        page.add("p", f"In all that follows, {updated}. Its top stands for the medians.", "note")
        for doubt in doubts(lead) if "infer" not in records else ():
            page.add("p", doubt, "warning")
    for mismatch in _mismatches(records):
        page.add("p", mismatch, "warning")
    if "partial" in records:
        page.add("p", f"A sweep was cut short, so its ranking is partial. {_RESUME}", "warning")
    for record in records.values():
        if record["command"] != "infer" and (warning := shortfall(record)):
            page.add("p", f"{_title(record)}: {warning}", "warning")


def _provenance(page: Page, source: Record) -> None:
    page.add("h2", "Provenance")
    for sentence in tables.in_units(source):
        page.add("p", sentence, "note")
    versions = ", ".join(f"{name} {version}" for name, version in source["versions"].items())
    page.add("p", f"Seed {source['seed']}. {versions}.", "note")
    if "command_line" in source:
        commit = f", at commit {source['commit']}" if source["commit"] else ""
        page.add("p", f"Made by {source['command_line']}{commit}.", "note")
    with page.inside("details"):
        page.add("summary", "The study, as it was read")
        page.add("pre", json.dumps(source["study"], indent=2, ensure_ascii=False))


def _pilot(page: Page, record: Record) -> None:
    """Add the section on the paper's estimator: its plans, and the laws behind them."""
    page.add("h2", "Plans for rDLQMC and DLMC")
    for warning in plans.warnings(record):
        page.add("p", f"oed pilot: {warning}.", "warning")
    page.table(plans.plans(record))
    for name, (chart, description) in pilots.charts(record).items():
        page.plot(f"pilot-{name}", chart, description)
        page.add("p", f"{description}.", "note")
    page.table(plans.laws(record))
    page.add("p", "\n".join(record["notes"]), "note")


def _comparison(page: Page, lead: Record, records: dict[str, Record]) -> None:
    others = (records[key] for key in (*_CHOICES, "eig") if key in records)
    alike = [one for one in others if one is not lead and not differences(one, lead)]
    if live := explorers.comparison([lead, *alike]):
        with page.inside("section", "comparison"):
            page.add("h2", "Compare two designs")
            page.enliven(live)


def _explanation(page: Page, record: Record) -> None:
    page.add("h2", "What stands in the way of more")
    page.add("p", "This is what oed explain found for the study's own design.", "note")
    page.table(_design(record))
    for table in answers.explanation(record):
        page.table(table)
    page.plot("if-known", charts.if_known(record), "The EIG if one parameter were known")
    measured.add_processes(page, "explained", record.get("processes", {}), record.get("units", {}))


def _choice(page: Page, record: Record, field: Record | None, is_lead: bool) -> None:
    """Add the section that shows how a sweep, a search or a selection came to its design."""
    command, prefix = record["command"], "partial-" * ("listed" in record)
    headings = {"sweep": "Ranking", "optimize": "Search", "select": "Selection"}
    if command == "optimize" and is_lead and len(record["history"]) < 2:
        return
    page.add("h2", "Partial ranking" if prefix else headings[command])
    if not is_lead:
        page.add("p", recommendation(record))
    if command == "select":
        page.plot("selection", charts.picks(record), "EIG after each added candidate")
        page.table(tables.picks(record))
        return
    if command == "sweep":
        rows = record["designs"]
        page.plot(f"{prefix}ranking", charts.ranking(record), "The designs by EIG, with error bars")
        page.table(tables.ranking(record))
        page.plot(
            f"{prefix}sweep-curves", curves.sweep_curves(record), "EIG against the swept keys"
        )
    else:
        rows = [row for row in record["history"] if row["value"] is not None]
        page.plot("search", curves.search_history(record), "EIG of the designs that were tried")
        note = "Dots are the search's own rough values. The star is the winner, on fresh samples."
        page.add("p", note, "note")
    if field:
        page.plot(
            f"{prefix}{command}-map",
            maps.information(field, rows, record.get("units", {})),
            "EIG by sensor position",
        )


def _design(record: Record) -> tables.TextTable:
    units = record.get("units", {}).get("design", {})
    rows = [[key, spelled(key, value, units)] for key, value in record["design"].items()]
    return tables.TextTable(["the design", ""], rows, (0, 1))


def _expectations(page: Page, details: Record, units: Record) -> None:
    if readings := details.get("readings"):
        page.add("h2", "What to expect")
        page.plot("readings", histories.readings(readings, units), "The predicted readings")
        note = (
            "Each reading is shown without noise, as its median over the prior and the band that "
            "holds 90% of it."
        )
        page.add("p", note, "note")
    if details.get("cameras"):
        page.add("h2", "Where the information lies")
        page.plot("pixels", maps.pixels(details["cameras"], units), "The information by pixel")
        note = (
            "Each pixel's leverage, over all components and frames: its share in what that camera "
            "alone would teach, if the model were linear about the medians. It carries no bound."
        )
        page.add("p", note, "note")


def _costs(page: Page, record: Record) -> None:
    for table in buildability.front(record):
        page.add("h2", "What each cost buys")
        plot = charts.front(record) if table.rows[1:] else None
        page.plot(f"{record['command']}-cost", plot, "The best EIG at each cost")
        page.table(table)


def _outlook(page: Page, details: Record, units: Record) -> None:
    if rows := details.get("prediction", ())[: tables.MOST_ROWS]:
        page.add("h2", "The prediction")
        page.plot("prediction", charts.shrinkage(rows), "Uncertainty left in the prediction")
        table = tables.shrinkage({"shrinkage": rows})
        page.table(table._replace(headings=["quantity", *table.headings[1:]]))
    if "shrinkage" in details:
        page.add("h2", "What it will teach")
        measured.add_processes(page, "expected", details.get("processes", {}), units)
    if rows := details.get("shrinkage"):
        page.plot("shrinkage", charts.shrinkage(rows), "Uncertainty left in each parameter")
        page.table(tables.shrinkage(details))
