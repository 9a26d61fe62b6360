"""Numbers and verdicts in words, for the terminal and the report alike."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from studies.records.record import Record

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

#: Other numbers are written with a power of ten.
_PLAIN_POWERS = range(-4, 7)

OFF_CORNERS = "room beside corners"
"""The name of the constraint that a search adds by itself. Its value means nothing to a reader."""


def printable(text: str) -> str:
    """Spell out the characters with which a user's text could command a terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def describe(design: Record, keys: Sequence[str], units: Record | None = None) -> str:
    """Return some keys of a design in a line, rounded for reading. `units` are a record's."""
    own = (units or {}).get("design", {})
    pairs = ((key, spelled(key, design[key], own)) for key in keys if key in design)
    return ", ".join(f"{key} = {text}" for key, text in pairs)


def spelled(key: str, value: Any, units: Record) -> str:
    """Return the value of a design's key with its unit, or each of its runs with theirs."""
    if key == "runs" and isinstance(value, list) and all(isinstance(x, dict) for x in value):
        runs = (describe(run, list(run), {"design": units}) for run in value)
        return f"[{', '.join(f'{{{run}}}' for run in runs)}]"
    return with_unit(brief(value), units.get(key))


def with_unit(number: str, unit: str | None) -> str:
    """Return the text of a number, followed by its unit if it has one."""
    return f"{number} {unit}" if unit not in (None, "1") else number


def heading(quantity: str, unit: str | None) -> str:
    """Return the name of a column or an axis, with its unit if it has one."""
    return f"{quantity} ({unit})" if unit not in (None, "1") else quantity


def unit_of(record: Record, *path: str | None) -> str | None:
    """Return an entry of a record's ``units``, if it has any."""
    found: Any = record.get("units", {})
    for key in path:
        found = (found or {}).get(key)
    return found or None


def design_unit(record: Record, path: str) -> str | None:
    """Return the unit of a number in a design, by a path such as ``strain_sensors[0].x``."""
    path = re.sub(r"^runs\[\d+\]\.", "", path)
    is_place = re.search(r"_sensors\[\d+\](\.[xyz]| in [xyz])?$|\.(pitch|window|min|max)\b", path)
    return unit_of(record, "length") if is_place else unit_of(record, "design", path.split("[")[0])


def brief(value: Any) -> str:
    """Return a value as a study file would spell it, to six digits."""
    if isinstance(value, list):
        return f"[{', '.join(map(brief, value))}]"
    if isinstance(value, dict):
        return f"{{{describe(value, list(value))}}}"
    return f"{value:.6g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def bounded(value: float | None, error: float | None) -> str:
    """Return a value to the digits that its bound supports. Rounding only widens the interval."""
    if value is None or error is None:
        return f"{figure(value, 6)} (no bound)"
    if error == 0:
        return f"{value:.6g} ± 0"
    power = math.floor(math.log10(max(abs(value), error)))
    if value and power not in _PLAIN_POWERS:
        parts = bounded(value / 10**power, error / 10**power).split(" ± ")
        return " ± ".join(f"{part}e{power:+03d}" for part in parts)
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 12)
    shown = round(value, decimals) + 0.0
    bound = math.ceil((error + abs(shown - value)) * 10**decimals) / 10**decimals
    return f"{shown:.{decimals}f} ± {bound:.{decimals}f}"


def figure(value: float | None, digits: int = 3) -> str:
    """Return a number to some significant digits, or a dash for none."""
    if value is None:
        return "-"
    return f"{value:,}" if isinstance(value, int) else f"{value:.{digits}g}"


def percent(sd: float | None, median: float | None) -> str:
    """Return a deviation as a share of a median, or nothing where that has no meaning."""
    return f"{100 * sd / abs(median):.3g}%" if sd is not None and median else ""


def resolution(h: float) -> str:
    """Return ``1/16`` for 0.0625."""
    return f"1/{round(1 / h)}" if h < 1 and math.isclose(1 / h, round(1 / h)) else f"{h:.4g}"


def standing(row: Record) -> str:
    """Return how a design of a ranking stands against the best."""
    verdict = "best" if row["rank"] == 1 else "tied" if row["tied"] else ""
    verdict *= row["error"] is not None
    if broken := _broken(row):
        verb = "may break" if all(map(is_undecided, broken)) else "breaks"
        verdict = f"{verb} {', '.join(check['name'] for check in broken)}"
    return ", ".join(filter(None, (verdict, "" if row["converged"] else "not converged")))


def recommendation(record: Record) -> str:
    """Return the outcome of an eig, sweep, optimize or select run in a sentence or two."""
    best = record["designs"][0] if record["command"] == "sweep" else record
    gain = f"{bounded(best['value'], best['error'])} nats"
    if "listed" in record:
        found = f"The best so far is {best['name']}, with {gain}."
        return f"{progress(record)} {found if is_feasible(best) else 'None of them is feasible.'}"
    if best["error"] is None and is_feasible(best):
        return _unbounded(record["command"], best)
    if not is_feasible(best):
        faults = "; ".join(check["text"] for check in _broken(best))
        if record["command"] == "eig":
            return f"This design is not feasible: {faults}. It would give {gain}."
        nearest = min(record["designs"], key=_excess)
        faults = "; ".join(check["text"] for check in _broken(nearest))
        return f"No design is feasible. The nearest miss is {nearest['name']}, where {faults}."
    if record["command"] == "sweep":
        return f"Choose {best['name']}: it is expected to give {gain}{_lead(record['designs'])}."
    if record["command"] in ("eig", "explain"):
        return f"This design is expected to give {gain}."
    sentence = f"Choose {best['name']}: it is expected to give {gain}"
    if seeks_cheapest(record):
        cost = with_unit(figure(record["cost"], 4), cost_unit(record))
        sentence = (
            f"Choose {best['name']}: at a cost of {cost}, it is the cheapest design found that "
            f"keeps to the limits. It is expected to give {gain}"
        )
    elif baseline := record.get("baseline"):
        change = bounded(baseline["gain"], baseline["gain_error"])
        sentence += f", a gain of {change} over the study's own design"
        sentence += "" if is_feasible(baseline) else ", which is not feasible"
    if binding := record.get("binding"):
        sentence += f". It is held back by {' and by '.join(map(plainly, binding))}"
    return f"{sentence}."


def seeks_cheapest(record: Record) -> bool:
    """Tell whether a result is that of a search for the least cost."""
    is_search = record["command"] in ("optimize", "select")
    return is_search and bool(record["study"].get("cost", {}).get("minimize"))


def cost_unit(record: Record) -> str | None:
    """Return the label that a study gives its cost, or else the unit of its formula."""
    return record["study"]["cost"].get("unit") or unit_of(record, "cost")


def plainly(constraint: str) -> str:
    """Return the name of a constraint for a reader."""
    return "the need to keep sensors off corners" if constraint == OFF_CORNERS else constraint


def progress(partial: Record) -> str:
    """Return how far a sweep that was cut short had come."""
    rows, listed = partial["designs"], partial["listed"]
    state = f"{len(rows):,} of its {f'{listed:,} ' if listed else ''}designs"
    state += " has ended" if len(rows) == 1 else " have ended"
    state += ", but not the closer look at those that are tied" * (len(rows) == listed)
    if partial["study"].get("constraints") and not all("constraints" in row for row in rows):
        state += ", and the constraints are not judged"
    return f"The sweep is unfinished, so its ranking is partial: {state}."


def is_undecided(check: Record) -> bool:
    """Tell whether a constraint that is not shown to hold has its limit within its bound."""
    if check["error"] is None or check["value"] is None:
        return check["error"] is None
    return bool(abs(check["value"] - _limit(check)) < check["error"])


def is_feasible(row: Record) -> bool:
    """Tell whether a design keeps to its constraints. Older results have none."""
    return bool(row.get("feasible", True))


def shortfall(record: Record) -> str | None:
    """Return why a result cannot be taken at its word, if that is so."""
    if record.get("asymptotic") is False:
        return " ".join(record["notes"]) or "the levels are not yet asymptotic."
    designs = record.get("designs") or [record]
    if missed := [design for design in designs if not design.get("converged", True)]:
        which = f" for {len(missed)} of {len(designs)} designs" if len(designs) > 1 else ""
        return f"not converged{which}: {missed[0].get('cause') or 'raise --max-work'}"
    return None


def updated_prior(record: Record) -> str | None:
    """Say that a command has worked under a posterior, if it has."""
    if "posterior" not in record:
        return None
    return f"the prior is the posterior after {_measured(record['posterior'])}"


def doubts(record: Record) -> list[str]:
    """Return where the posterior that a record holds, or rests on, is not to be trusted."""
    known = record.get("posterior", record)
    faults = [f"the model does not fit the data: {fault}" for fault in known.get("faults", ())]
    if known is not record and not known["converged"]:
        faults.append(f"the posterior has not converged: {known['cause']}")
    return faults


def verdict(record: Record) -> str:
    """Return the outcome of an infer run in a sentence or two."""
    if not record["fits"]:
        return (
            f"The model does not fit {_measured(record)}. These intervals are too confident: do "
            "not use them."
        )
    return (
        f"The model fits {_measured(record)}, which gave {figure(record['information'])} nats of "
        "information."
    )


def _unbounded(command: str, best: Record) -> str:
    rough = f"{figure(best['value'])} nats, but that has no bound"
    if not best["n_outer"]:
        rough = "unknown, since nothing could be sampled"
    if command in ("eig", "explain"):
        return f"This design's EIG is {rough}."
    return f"No design can be recommended yet. The first is {best['name']}, whose EIG is {rough}."


def _limit(check: Record) -> float:
    return float(check["at_most"] or check["at_least"] or 0)


def _broken(row: Record) -> list[Record]:
    return [check for check in row.get("constraints", ()) if not check["holds"]]


def _excess(row: Record) -> float:
    """Return how far a design is past its limits, relative to them."""
    limits = [(one["value"], _limit(one)) for one in _broken(row)]
    return sum(math.inf if x is None else abs(x - limit) / (abs(limit) or 1) for x, limit in limits)


def _measured(known: Record) -> str:
    experiments = known["measurements"]
    readings = sum(one["readings"] for one in experiments)
    source = (
        f"of {len(experiments)} experiments" if experiments[1:] else f"in {experiments[0]['name']}"
    )
    return f"the {readings:,} reading{'s' * (readings > 1)} {source}"


def _lead(ranking: list[Record]) -> str:
    others = [row for row in ranking[1:] if is_feasible(row)]
    if tied := [row for row in others if row["tied"]]:
        rivals = tied[0]["name"] if len(tied) == 1 else f"{len(tied)} other designs"
        return f", though {rivals} cannot be told apart from it"
    if not others:
        return ""
    lead = bounded(others[0]["difference"], others[0]["difference_error"])
    return f", {lead} more than the runner-up, {others[0]['name']}"
