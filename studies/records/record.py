"""The format of a saved result, and the fingerprints that tell whose result it is."""

from __future__ import annotations

import functools
import hashlib
import json
import math
import platform
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

from oed import InputError
from oed.settings import DEFAULT_MAX_WORK
from studies.inputs import Inputs
from studies.records import origin
from studies.schema.file import Scope, StudyFile

FORMAT_VERSION = 1

Record = dict[str, Any]
"""A result as plain data: what ``--json`` prints and ``--out`` saves."""

PROBLEM_TABLES = StudyFile.outside(*Scope)

#: The keys that say what a run may use, and not what it computes.
_LIMITS = {
    "model": ("max_memory", "timeout", "retries", "concurrent"),
    "estimator": ("max_work", "max_evaluations"),
}

_LIBRARIES = ("numpy", "scipy", "numba", "petsc4py", "mpi4py", "gmsh")
_DOLFINX = ("fenics-dolfinx", "dolfinx-solver-real")


class Subject(Protocol):
    """What a record tells of its study."""

    options: dict[str, Any]
    digests: list[str]
    inputs: Inputs
    inherited: list[Any]

    def resolved(self) -> dict[str, Any]:
        """Return the study's tables as plain data."""

    def units(self) -> dict[str, Any]:
        """Return the units of its results, if it uses any."""


def provenance(study: Subject, command: str, inputs: Any) -> Record:
    """Return what every record holds besides its result.

    The ``problem`` fingerprint covers the question, for any design, and the code that answers it.
    ``study`` adds ``[design]``. ``estimates`` adds the options instead, without the limits. ``run``
    covers everything, with the command's own ``inputs``.
    """
    resolved, units = study.resolved(), study.units()
    tables, interest = without_limits(resolved), study.options.get("interest")
    stated = list(map(tables.get, PROBLEM_TABLES))
    problem = fingerprint(
        stated, study.inherited, interest, study.digests, bool(units), own_source()
    )
    # Which solves count as failed depends on how long they may take.
    timeout = study.options.get("failures") == "exclude" and resolved["model"].get("timeout")
    whole = list(map(resolved.get, StudyFile.outside(Scope.OWN)))
    options = {key: x for key, x in study.options.items() if key not in ("prediction", "store")}
    unlimited = {key: x for key, x in options.items() if key not in _LIMITS["estimator"]}
    prints = {
        "problem": problem,
        "study": fingerprint(problem, resolved["design"]),
        "estimates": fingerprint(problem, unlimited, timeout),
        "run": fingerprint(problem, whole, options, inputs),
    }
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "seed": study.options["seed"],
        "study": resolved,
        **({"units": units} if units else {}),
        "versions": _versions(),
        **origin.of_run(),
        "study_file": {"name": study.inputs.name, "sha256": study.inputs.digest},
        "fingerprint": prints,
    }


def extend(header: Record, scopes: Iterable[str], *parts: Any) -> None:
    """Let some fingerprints of a header cover `parts` too, which were not known at the start."""
    prints = header["fingerprint"]
    header["fingerprint"] = prints | {one: fingerprint(prints[one], *parts) for one in scopes}


def estimate_key(record: Record, design: Record) -> str:
    """Return what stands for a design's estimate in the run that a record or a header is of."""
    # The name reaches the model only if [design] has one.
    is_passed = "name" in record["study"]["design"]
    values = {key: value for key, value in design.items() if key != "name" or is_passed}
    return fingerprint(record["fingerprint"]["estimates"], values)


def without_limits(study: Record) -> Record:
    """Return a resolved study without the keys that say only what a run may use."""
    return study | {
        table: {key: value for key, value in study[table].items() if key not in keys}
        for table, keys in _LIMITS.items()
    }


def limits_of(record: Record) -> Record:
    """Return the limits that can hold an estimate back. None stands for the default."""
    model, options = record["study"]["model"], record["study"]["estimator"]
    return {
        "max_work": options.get("max_work", DEFAULT_MAX_WORK),
        "max_evaluations": options.get("max_evaluations"),
        "max_memory": model.get("max_memory"),
    }


def still_serves(part: Record, header: Record) -> bool:
    """Tell whether a run can use a saved part: unless it was held back, and a limit has risen."""
    if not (held_at := part.get("limits")):
        return True
    # The default limit on evaluations depends on the model, but it allowed those that were made.
    defaults = {"max_evaluations": part.get("evaluations", 0), "max_memory": math.inf}
    return all(
        now == held_at.get(key) or (now and now <= (held_at.get(key) or defaults.get(key, 0)))
        for key, now in limits_of(header).items()
    )


def strict(value: Any) -> Any:
    """Return plain data that strict JSON can hold: what is not finite becomes None."""
    if isinstance(value, Mapping):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    if hasattr(value, "tolist"):
        return strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_record(path: Path) -> Record:
    """Return a saved result, refusing any other file and any format that is not known."""
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is not a result of oed. Run its command again."
        ) from error
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this release reads {FORMAT_VERSION}. "
            "Upgrade thermo-oed."
        )
    return dict(record)


def fingerprint(*parts: Any) -> str:
    """Return a digest of plain data."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:20]


@functools.cache
def own_source() -> str:
    """Identify the running code; in a checkout it changes while the version number stays."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    readers = ("schema", "units", "models", "designs", "loggers", "measurements")
    for package in ("oed", "meshes", "fem", *(f"studies/{name}" for name in readers)):
        for path in sorted((root / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "thermo-oed": origin.version()}
    for name in (*_LIBRARIES, *_DOLFINX):
        for distribution in metadata.distributions(name=name):
            versions.setdefault("dolfinx" if name in _DOLFINX else name, distribution.version)
    return versions
