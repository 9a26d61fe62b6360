"""The report's sections on measurements: the result beside what was foretold, and the fit."""

from __future__ import annotations

from studies.records import answers, tables
from studies.records.outcomes import doubts, fit_verdict, shortfall
from studies.records.record import Record
from studies.records.tables import TextTable
from studies.records.wording import bounded, rounded
from studies.report import fits, processes
from studies.report.document import Fragment


def add_result(page: Fragment, record: Record, details: Record, plan: Record) -> None:
    """Add the values of interest, and then the whole posterior.

    `plan` is the precision that the recommendation before the test had, by name.
    """
    found = answers.of_interest(record, record["parameters"])
    with page.inside("div", "verdict"):
        if record["fits"] and record["converged"] and found:
            page.add("p", answers.finding(found))
        page.add("p", fit_verdict(record))
    page.warn(*filter(None, (shortfall(record), *doubts(record))))
    expected = details.get("foretold", {})
    if found.keys() & {*expected, *plan}:
        page.table(_beside(found, expected, plan, len(record["measurements"]) > 1))
    rows = [
        {"name": name} | one | expected[name] for name, one in found.items() if name in expected
    ]
    if rows:
        page.plot("foretold", fits.foretold(rows[:30]), "The precision foretold, and that found")
    page.add("h2", "The posterior")
    page.table(tables.posterior(record), *tables.correlations(record))
    page.note("\n".join(record["notes"]))
    if details:
        _add_fit(page, details, record.get("units", {}))
        _add_learned(page, record, details)


def add_processes(page: Fragment, stem: str, curves: Record, units: Record) -> None:
    """Add where each process narrows."""
    for number, (name, curve) in enumerate(curves.items(), start=1):
        drawn = processes.draw(name, curve, units)
        page.plot(f"{stem}-process-{number}", drawn, f"Where {name} narrows")
    if curves:
        page.note(
            "Where the share is low, the data tell much of the process; where it is 100%, nothing."
        )


def _beside(found: Record, expected: Record, plan: Record, is_one_of_several: bool) -> TextTable:
    def deviation(row: Record | None) -> str:
        return bounded(row["posterior_sd"], row["error"]) if row else ""

    rows = [
        [
            name,
            answers.mean(one),
            bounded(one["sd"], one.get("sd_error")),
            deviation(expected.get(name)),
            deviation(plan.get(name)),
        ]
        for name, one in list(found.items())[: tables.MOST_ROWS]
    ]
    headings = ["quantity", "measured", "its sd", "foretold for this test", "foretold by the plan"]
    caption = (
        "What is foretold is the root of the mean variance over all the data that were possible, "
        "so one test may come out wider or narrower. ± bounds a numerical error."
    )
    caption += " This test is the last one, after those before it." * is_one_of_several
    caption += " The plan is the design that was recommended before the test." * bool(plan)
    return TextTable(headings, rows, caption=caption)


def _add_fit(page: Fragment, details: Record, units: Record) -> None:
    page.add("h2", "The data and the fit")
    for number, measured in enumerate(details["records"], start=1):
        page.add("h3", measured["name"])
        curves = fits.curves(measured, units)
        page.plot(f"fit-{number}", curves, "Readings, fitted curves and residuals")
        for index, picture in enumerate(measured.get("cameras", ()), start=1):
            frame = fits.frame(picture, units)
            page.plot(f"frame-{number}-{index}", frame, "A frame and its residuals")
    page.note(
        "The curves are those at the top of the posterior, without noise. Whitened residuals lie "
        "in the grey band 19 times in 20 if the noise is as stated. So do their sums over blocks "
        "of readings, each divided by the root of its length, which show slow errors. Of several "
        "repeats, the first is drawn."
    )


def _add_learned(page: Fragment, record: Record, details: Record) -> None:
    units, rows = record.get("units", {}), details["information"]
    page.add("h2", "What was learned")
    if marginals := details["marginals"]:
        page.plot("posterior", fits.marginals(marginals, units), "Prior against posterior")
        page.note("Each parameter is drawn on the prior's scale, then on its own.")
    add_processes(page, "posterior", record.get("processes", {}), units)
    if not rows:  # A limit on evaluations left none for it.
        return
    note = (
        "The gain is the divergence of the posterior from what was known before, and depends on "
        "the data. The expected gain is a mean over all the data that were possible, and counts a "
        "record without gaps, repeated times or a baseline, and a camera's whole grid."
    )
    goal = record["study"]["estimator"].get("interest") or ()
    goal = ["the prediction"] if record["study"]["estimator"].get("prediction") else goal
    if not goal:
        page.plot("information", fits.information(rows), "Information gained")
        page.note(note)
        return
    # Older results expect the gain about all parameters, whatever the goal.
    about = " and ".join(goal) if "foretold" in details else "all parameters"
    cells = [
        [
            row["name"],
            bounded(row["expected"], row["error"]) if "expected" in row else "",
            rounded(row["gained"]),
        ]
        for row in rows
    ]
    headings = ["test", f"nats expected about {about}", "nats gained about all parameters"]
    page.table(TextTable(headings, cells, caption=note))
