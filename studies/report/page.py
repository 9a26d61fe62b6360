"""Lay out the report: the answer first, then what stands behind it."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from oed import InputError
from oed.parallel import Team
from studies.errors import warn
from studies.files import write_atomically
from studies.records import answers, buildability, outcomes, plans, results, tables
from studies.records.folder import COMMANDS, UNFINISHED
from studies.records.record import Record
from studies.records.wording import spelled, unit_of
from studies.report import canvas, charts, curves, explorers, histories, maps, measured, pilots
from studies.report.document import Page
from studies.report.plan import add_plan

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
    records = results.read_results(folder, (one for one in COMMANDS if one != "solve"))
    if "partial" in records:
        warn(f"{outcomes.progress(records['partial'])} {_RESUME}")
    if records:
        return records
    if (folder / UNFINISHED).exists():
        raise InputError(f"the sweep in {folder} is unfinished, and no design has ended. {_RESUME}")
    raise InputError(
        f"{folder} holds no results. Give it as --out to eig, sweep, optimize, select, refine, "
        "pilot or infer."
    )


def _lay_out(folder: Path, records: dict[str, Record]) -> Page:
    lead = results.leading(records)
    source = lead or records.get("infer") or records.get("refine") or records["pilot"]
    page = Page(source["study"]["title"], folder / "plots")
    details = results.read_details(folder, source)
    precision = _precision(lead, details) if lead else {}

    if inferred := records.get("infer"):
        is_plan = lead and results.came_before(lead, inferred)
        fit = results.read_details(folder, inferred)
        measured.add_result(page, inferred, fit, precision if is_plan else {})
        page.add("h2", "The plan, before these measurements" if is_plan else "The next design")
        if not lead or is_plan:
            page.note("Run oed sweep with the same --out to add the next design.")
    if lead:
        _recommendation(page, lead, records, details, precision)
        _evidence(page, lead, records, details)
    else:
        _warnings(page, records)
    if refined := records.get("refine"):
        page.add("h2", "Refinement")
        page.plot("refinement", charts.refinement(refined), "Error and cost against h")
        page.table(tables.refinement(refined))
    elif lead and outcomes.best_of(lead)["h"]:
        page.note("Run oed refine with the same --out to add the refinement study.")
    if "pilot" in records:
        _pilot(page, records["pilot"])
    _provenance(page, source)
    return page


def _recommendation(
    page: Page, lead: Record, records: dict[str, Record], details: Record, precision: Record
) -> None:
    """Add the leading design: the precision that it gives, and how to carry it out."""
    is_recommended = outcomes.is_recommended(lead)
    with page.inside("div", "verdict"):
        if is_recommended and (sentence := answers.expectation(precision)):
            page.add("p", sentence)
        page.add("p", outcomes.recommendation(lead))
    if updated := outcomes.updated_prior(lead):
        page.note(f"In all that follows, {updated}. Its top stands for the medians.")
        if "infer" not in records:
            page.warn(*outcomes.doubts(lead))
    _warnings(page, records)
    page.table(*answers.spreads(precision, "The precision to expect."))
    page.add("h2", "Test plan" if is_recommended else "The design, which is not advised")
    add_plan(page, lead, details)
    _expectations(page, details, lead.get("units", {}))


def _evidence(page: Page, lead: Record, records: dict[str, Record], details: Record) -> None:
    """Add the other designs, what the leading one will teach, and the checks of its numbers."""
    _comparison(page, lead, records)
    for record in (records[key] for key in results.CHOICES if key in records):
        field = None if results.differences(record, lead) else details.get("field")
        _choice(page, record, field, is_lead=record is lead)
        _costs(page, record)
    _outlook(page, details, lead.get("units", {}))
    if (single := records.get("eig")) and single is not lead:
        page.add("h2", "A single design")
        page.add("p", f"oed eig: {outcomes.recommendation(single)}")
        page.table(_design(single))
    if "explain" in records:
        _explanation(page, records["explain"])
    page.add("h2", "Error budget")
    page.plot("budget", charts.budget(best := outcomes.best_of(lead)), "The error bound by source")
    page.note("\n".join([tables.budget(best).caption, *best["notes"]]))
    if "balance" in details:
        page.add("h2", "Balances")
        page.note("For a check by hand: one solve of this design, at the medians.")
        page.table(*tables.balance(details["balance"]))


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
    return predicted or answers.of_interest(record, record.get("parameters", parameters))


def _warnings(page: Page, records: dict[str, Record]) -> None:
    page.warn(*results.mismatches(records))
    if "partial" in records:
        page.warn(f"A sweep was cut short, so its ranking is partial. {_RESUME}")
    for record in records.values():
        if record["command"] != "infer" and (warning := outcomes.shortfall(record)):
            page.warn(f"{results.title(record)}: {warning}")


def _provenance(page: Page, source: Record) -> None:
    page.add("h2", "Provenance")
    for sentence in tables.in_units(source):
        page.note(sentence)
    versions = ", ".join(f"{name} {version}" for name, version in source["versions"].items())
    page.note(f"Seed {source['seed']}. {versions}.")
    if "command_line" in source:
        commit = f", at commit {source['commit']}" if source["commit"] else ""
        page.note(f"Made by {source['command_line']}{commit}.")
    with page.inside("details"):
        page.add("summary", "The study, as it was read")
        page.add("pre", json.dumps(source["study"], indent=2, ensure_ascii=False))


def _pilot(page: Page, record: Record) -> None:
    """Add the section on the paper's estimator: its plans, and the laws behind them."""
    page.add("h2", "Plans for rDLQMC and DLMC")
    page.warn(*(f"oed pilot: {warning}." for warning in plans.warnings(record)))
    page.table(plans.plans(record))
    for name, (chart, description) in pilots.charts(record).items():
        page.plot(f"pilot-{name}", chart, description)
        page.note(f"{description}.")
    page.table(plans.laws(record))
    page.note("\n".join(record["notes"]))


def _comparison(page: Page, lead: Record, records: dict[str, Record]) -> None:
    others = (records[key] for key in (*results.CHOICES, "eig") if key in records)
    alike = [one for one in others if one is not lead and not results.differences(one, lead)]
    if live := explorers.comparison([lead, *alike]):
        with page.inside("section", "comparison"):
            page.add("h2", "Compare two designs")
            page.add_interactive(live)


def _explanation(page: Page, record: Record) -> None:
    page.add("h2", "What stands in the way of more")
    page.note("This is what oed explain found for the study's own design.")
    page.table(_design(record), *answers.explanation(record))
    page.plot("if-known", charts.if_known(record), "The EIG if one parameter were known")
    measured.add_processes(page, "explained", record.get("processes", {}), record.get("units", {}))


def _choice(page: Page, record: Record, field: Record | None, is_lead: bool) -> None:
    """Add the section that shows how a sweep, a search or a selection came to its design."""
    command, prefix = record["command"], "partial-" * outcomes.is_partial(record)
    headings = {"sweep": "Ranking", "optimize": "Search", "select": "Selection"}
    if command == "optimize" and is_lead and len(record["history"]) < 2:
        return
    page.add("h2", "Partial ranking" if prefix else headings[command])
    if not is_lead:
        page.add("p", outcomes.recommendation(record))
    if command == "select":
        page.plot("selection", charts.picks(record), "EIG after each added candidate")
        page.table(tables.picks(record))
        return
    if command == "sweep":
        rows = record["designs"]
        page.plot(f"{prefix}ranking", charts.ranking(record), "The designs by EIG, with error bars")
        page.table(tables.ranking(record))
        swept = curves.sweep_curves(record)
        page.plot(f"{prefix}sweep-curves", swept, "EIG against the swept keys")
    else:
        rows = [row for row in record["history"] if row["value"] is not None]
        page.plot("search", curves.search_history(record), "EIG of the designs that were tried")
        page.note(
            "Dots are the search's own rough values. The star is the winner, on fresh samples."
        )
    if field:
        positions = maps.information(field, rows, record.get("units", {}))
        page.plot(f"{prefix}{command}-map", positions, "EIG by sensor position")


def _design(record: Record) -> tables.TextTable:
    rows = [[key, spelled(key, x, record.get("units"))] for key, x in record["design"].items()]
    return tables.TextTable(["the design", ""], rows, (0, 1))


def _expectations(page: Page, details: Record, units: Record) -> None:
    if readings := details.get("readings"):
        page.add("h2", "What to expect")
        page.plot("readings", histories.readings(readings, units), "The predicted readings")
        page.note(
            "Each reading is shown without noise, as its median over the prior and the band that "
            "holds 90% of it."
        )
    if details.get("cameras"):
        page.add("h2", "Where the information lies")
        page.plot("pixels", maps.pixels(details["cameras"], units), "The information by pixel")
        page.note(
            "Each pixel's leverage, over all components and frames: its share in what that camera "
            "alone would teach, if the model were linear about the medians. It carries no bound."
        )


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
        page.table(tables.shrinkage(rows, "quantity", {}))
    if "shrinkage" in details:
        page.add("h2", "What it will teach")
        measured.add_processes(page, "expected", details.get("processes", {}), units)
    if rows := details.get("shrinkage"):
        page.plot("shrinkage", charts.shrinkage(rows), "Uncertainty left in each parameter")
        page.table(tables.shrinkage(rows, "parameter", units.get("parameters", {})))
