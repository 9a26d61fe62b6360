"""What a result comes to, in sentences: its recommendation, its fit, and where it falls short."""

from __future__ import annotations

import math

from studies.records.record import Record
from studies.records.wording import bounded, cost_unit, plainly, rounded, with_unit


def best_of(record: Record) -> Record:
    """Return the first design of a ranking. Any other result is of one design."""
    best: Record = (record.get("designs") or [record])[0]
    return best


def is_partial(record: Record) -> bool:
    """Tell whether a result is the ranking of a sweep that was cut short."""
    return "listed" in record


def is_recommended(record: Record) -> bool:
    """Tell whether a result is finished, and its best design is feasible and has a bound."""
    best = best_of(record)
    return is_feasible(best) and best["error"] is not None and not is_partial(record)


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
    best = best_of(record)
    gain = f"{bounded(best['value'], best['error'])} nats"
    if is_partial(record):
        found = f"The best so far is {best['name']}, with {gain}."
        return f"{progress(record)} {found if is_feasible(best) else 'None of them is feasible.'}"
    if best["error"] is None and is_feasible(best):
        return _unbounded(record["command"], best)
    if not is_feasible(best):
        if record["command"] == "eig":
            return f"This design is not feasible: {_faults(best)}. It would give {gain}."
        nearest = min(record["designs"], key=_excess)
        miss = f"{nearest['name']}, where {_faults(nearest)}"
        return f"No design is feasible. The nearest miss is {miss}."
    if record["command"] in ("eig", "explain"):
        return f"This design is expected to give {gain}."
    sentence = f"Choose {best['name']}: it is expected to give {gain}"
    if record["command"] == "sweep":
        sentence += _margin(record["designs"])
    elif seeks_cheapest(record):
        cost = with_unit(rounded(record["cost"], 4), cost_unit(record))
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


def fit_verdict(record: Record) -> str:
    """Return the outcome of an infer run in a sentence or two."""
    if not record["fits"]:
        return (
            f"The model does not fit {_measured(record)}. These intervals are too confident: do "
            "not use them."
        )
    return (
        f"The model fits {_measured(record)}, which gave {rounded(record['information'])} nats of "
        "information."
    )


def _unbounded(command: str, best: Record) -> str:
    rough = f"{rounded(best['value'])} nats, but that has no bound"
    if not best["n_outer"]:
        rough = "unknown, since nothing could be sampled"
    if command in ("eig", "explain"):
        return f"This design's EIG is {rough}."
    return f"No design can be recommended yet. The first is {best['name']}, whose EIG is {rough}."


def _limit(check: Record) -> float:
    return float(check["at_most"] or check["at_least"] or 0)


def _broken(row: Record) -> list[Record]:
    return [check for check in row.get("constraints", ()) if not check["holds"]]


def _faults(row: Record) -> str:
    return "; ".join(check["text"] for check in _broken(row))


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


def _margin(ranking: list[Record]) -> str:
    others = [row for row in ranking[1:] if is_feasible(row)]
    if tied := [row for row in others if row["tied"]]:
        rivals = tied[0]["name"] if len(tied) == 1 else f"{len(tied)} other designs"
        return f", though {rivals} cannot be told apart from it"
    if not others:
        return ""
    lead = bounded(others[0]["difference"], others[0]["difference_error"])
    return f", {lead} more than the runner-up, {others[0]['name']}"
