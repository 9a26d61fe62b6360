"""The format of a saved result, and the fingerprints that tell whose result it is."""

from __future__ import annotations

import functools
import hashlib
import json
import math
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

from oed.errors import InputError
from studies.records import origin
from studies.records.inputs import Inputs

FORMAT_VERSION = 1

Record = dict[str, Any]
"""A result as plain data: what ``--json`` prints and ``--out`` saves."""

PROBLEM_TABLES = ("model", "prior", "noise", "design", "prediction", "measurements")

MODEL_LIMITS = ("max_memory", "timeout", "retries", "concurrent")
"""The keys of ``[model]`` that say what a run may use, and not what it computes."""

_LIBRARIES = ("numpy", "scipy", "numba", "petsc4py", "mpi4py", "gmsh")
_DOLFINX = ("fenics-dolfinx", "dolfinx-solver-real")


class Subject(Protocol):
    """What a record tells of its study."""

    options: dict[str, Any]
    digests: list[str]
    inputs: Inputs

    def resolved(self) -> dict[str, Any]:
        """Return the study's tables as plain data."""


def provenance(study: Subject, command: str, inputs: Any) -> Record:
    """Return what every record holds besides its result.

    The ``study`` fingerprint covers the problem and the code that solves it. The ``run``
    fingerprint adds the options, the limits, the constraints and the command's own ``inputs``.
    """
    resolved = study.resolved()
    model = {key: value for key, value in resolved["model"].items() if key not in MODEL_LIMITS}
    experiment = [model, *map(resolved.get, PROBLEM_TABLES[1:])]
    rest = list(map(resolved.get, ("model", "constraints", "cost")))
    options = {key: value for key, value in study.options.items() if key != "prediction"}
    identity = fingerprint(experiment, study.options.get("interest"), study.digests, own_source())
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "seed": study.options["seed"],
        "study": resolved,
        "versions": _versions(),
        **origin.of_run(),
        "study_file": {"name": study.inputs.name, "sha256": study.inputs.digest},
        "fingerprint": {"study": identity, "run": fingerprint(identity, rest, options, inputs)},
    }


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
    readers = (f"studies/{name}" for name in ("schema", "models", "designs", "loggers"))
    for package in ("oed", "meshes", "fem", *readers):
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
