"""The studies that `oed init` and `oed demo` start from."""

from __future__ import annotations

from pathlib import Path

from oed import InputError
from studies.files import to_json, write_atomically
from studies.schema.base import match

FOLDER = Path(__file__).parent
SCHEMA = "study.schema.json"

#: The templates with a ``.geo`` script of their own name.
_DRAWN = (
    *("slab", "flash", "joint", "composite", "bimetal", "furnace", "service", "coupon", "spot"),
    *("tube", "relaxation", "wax", "buried", "corroded", "package"),
)
STUDIES = {
    "plate": ("plate.toml",),
    "specimen": ("specimen.toml", "specimen.geo"),
    "flange": ("flange.toml",),
    "campaign": ("campaign.toml", "slab.geo"),
    "model": ("model.toml", "model.py"),
    **{name: (f"{name}.toml", f"{name}.geo") for name in _DRAWN},
}


def copy_study(kind: str, folder: Path) -> list[Path]:
    """Write a bundled study into ``folder``, and return its files, the study file first."""
    targets = [folder / name for name in STUDIES[match(kind, STUDIES, "kind of study")]]
    if taken := [target for target in targets if target.exists()]:
        raise InputError(f"{taken[0]} exists already. Remove it, or choose a folder with --out.")
    for target in targets:
        write_atomically(target, (FOLDER / target.name).read_bytes())
    return targets


def add_schema(study: Path) -> list[Path]:
    """Point editors to the schema beside a new study, and write it unless one is there."""
    from studies.editors import study_schema

    write_atomically(study, f"#:schema ./{SCHEMA}\n".encode() + study.read_bytes())
    if (schema := study.with_name(SCHEMA)).exists():
        return []
    write_atomically(schema, to_json(study_schema()))
    return [schema]
