"""``inputs/`` in a results folder: a copy of a study and of its files, which runs on its own.

The study is never rewritten. If it reads only files beneath its own folder, they lie beside the
copy as they did. Otherwise all of them go under ``files/``, laid out as they were beneath their
nearest common folder, and the manifest tells where in that tree the study's paths start.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from studies import limits
from studies.errors import warn
from studies.files import to_json, write_atomically

MANIFEST, _TREE = "oed.manifest", "files"
_KEYS = {"copied", "left_out", "root", "origin", "folder", "home"}

#: Files beyond so many bytes in all, such as a camera's, are not held in memory during a run.
_HELD_BYTES = 2**23

Entry = dict[str, Any]
"""What the manifest holds for one study.

``copied`` and ``left_out`` map places in the copy to SHA-256 digests, and ``installed`` maps the
paths of programs and libraries to theirs. The place ``root`` stands for the folder ``origin``. The
study's paths start at the place ``folder``, and ``~`` meant ``home``.
"""

Contents = dict[Path, tuple[bytes, int] | str]
"""The bytes and the mode of each file, or why it cannot be copied."""


@dataclass(frozen=True)
class Inputs:
    """A study file, and what it read as it was loaded.

    Attributes
    ----------
    folder
        Where its relative paths start.
    files
        The digest of each file.
    installed
        Files that belong to the machine and not to the study.
    """

    name: str
    text: bytes
    folder: Path
    files: Mapping[Path, str]
    installed: Collection[Path] = ()

    @property
    def digest(self) -> str:
        """The SHA-256 digest of the study file."""
        return hashlib.sha256(self.text).hexdigest()


class _Copy(NamedTuple):
    """A folder with a manifest, and the entry of one of its studies."""

    path: Path
    entry: Entry

    def original(self, path: Path) -> Path:
        """Return what a path in the copy stands for. Any other path stands for itself."""
        return _moved(path, self.path / self.entry["root"], Path(self.entry["origin"])) or path

    def place(self, name: str) -> Path | None:
        """Return where the file lies that the study calls `name`, if the copy can hold it."""
        start = self.original(self.path / self.entry["folder"])
        path = start / (self.entry["home"] + name[1:] if name.startswith("~/") else name)
        return _moved(path, Path(self.entry["origin"]), self.path / self.entry["root"])


def file_digest(path: Path) -> str:
    """Return the SHA-256 digest of a file."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def is_library(path: Path) -> bool:
    """Tell whether a path lies among Python's installed packages."""
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def study_folder(study: Path) -> Path:
    """Return where a study's relative paths start: in its own folder, unless it is such a copy."""
    entry = _read_manifest(study.parent).get(study.name, {})
    return study.parent / str(entry.get("folder", ""))


def follow(name: str, folder: Path) -> Path:
    """Return where a path leads from a study's `folder`. In a copy, it leads to the file's copy."""
    *copied, own = places(name, folder)
    return next((place for place in copied if place.is_file()), own)


def places(name: str, folder: Path) -> list[Path]:
    """Return where a path or a pattern may lead: into each copy, and last to its own place."""
    copied = (copy.place(name) for copy in _copies(folder).values())
    return [*filter(None, copied), folder / Path(name).expanduser()]


def why_absent(name: str, folder: Path) -> str | None:
    """Return why a copy of a study lacks a file that it names, if the file was left out."""
    for copy in _copies(folder).values():
        for place, digest in copy.entry["left_out"].items():
            if (path := copy.path / place) == copy.place(name):
                return (
                    f"{path} was not copied with the study. Put it there; its SHA-256 is {digest}."
                )
    return None


def read_files(inputs: Inputs) -> Contents:
    """Read the first files that a copy needs, which may be edited before the copy is made."""
    contents, size = {}, 0
    for source in _lay_out(inputs)[1].values():
        if (size := size + _size(source)) > _HELD_BYTES:
            break
        contents[source] = _read(source, inputs.files[source])
    return contents


def keep(inputs: Inputs, files: Contents, out: Path, shelf: Path | None) -> None:
    """Copy the inputs into the results folder `out`, and overwrite nothing.

    A copy that differs moves to ``inputs`` on the `shelf` of the results that were just set aside,
    or else to ``inputs.N``. If ``inputs`` is the user's own, ``inputs-2`` takes its place.
    """
    entry, sources = _lay_out(inputs)
    copy, manifest, differing = _choose_folder(out, entry, [inputs.folder, *sources.values()])
    if differing:
        spares = (copy.with_name(f"{copy.name}.{count}") for count in itertools.count(1))
        aside = shelf / copy.name if shelf else next(s for s in spares if not os.path.lexists(s))
        _set_aside(copy, manifest, differing, aside)
        manifest = {}

    def write_manifest() -> None:
        if manifest.get(inputs.name) != entry:
            whole = {"format_version": 1, "studies": manifest | {inputs.name: entry}}
            write_atomically(copy / MANIFEST, to_json(whole))

    if inputs.name not in manifest:  # After a kill in between, it still marks the folder as a copy.
        write_manifest()
    if not (copy / inputs.name).exists():
        write_atomically(copy / inputs.name, inputs.text)
    left_out = _copy_files(inputs, files, sources, copy)
    for place in itertools.chain(*left_out.values()):
        entry["left_out"][place] = entry["copied"].pop(place)
    write_manifest()
    for reason, (first, *others) in left_out.items():
        more = f" So it is with {len(others):,} more files." if others else ""
        warn(
            f"{sources[first]} {reason}, so the results name it by its digest, and hold no copy of "
            f"it.{more}"
        )


def _choose_folder(
    out: Path, entry: Entry, in_use: list[Path]
) -> tuple[Path, dict[str, Entry], list[str]]:
    """Return the folder for a copy, its manifest, and the places in it that must be set aside.

    A user's own folder is passed over, and so is a copy that differs and holds a path `in_use`.
    """
    for number in itertools.count(1):
        copy = out / ("inputs" if number == 1 else f"inputs-{number}")
        manifest = _read_manifest(copy)
        if os.path.lexists(copy) and not manifest:
            continue
        differing = _differing(copy, manifest, entry["copied"])
        if not (differing and any(x.resolve().is_relative_to(copy.resolve()) for x in in_use)):
            break
    if number > 1 and not manifest:
        warn(f"{out / 'inputs'} is left as it is, so the copy of this study goes to {copy}.")
    return copy, manifest, differing


def _copy_files(
    inputs: Inputs, files: Contents, sources: dict[str, Path], copy: Path
) -> dict[str, list[str]]:
    """Write the files that a copy lacks. Return the places of those left out, by the reason."""
    size, left_out = 0, dict[str, list[str]]()
    for place, source in sources.items():
        size += _size(source) * (_size(source) <= limits.COPIED_BYTES)
        if (copy / place).exists():
            continue
        found: tuple[bytes, int] | str = f"comes after {limits.COPIED_IN_ALL / 1e6:g} MB of inputs"
        if size <= limits.COPIED_IN_ALL:
            found = files.get(source) or _read(source, inputs.files[source])
        if isinstance(found, str):
            left_out.setdefault(found, []).append(place)
        else:
            write_atomically(copy / place, found[0], found[1] | 0o200)
    return left_out


def _lay_out(inputs: Inputs) -> tuple[Entry, dict[str, Path]]:
    """Return a study's entry in the manifest, and the file that goes to each place."""
    copy = _copies(inputs.folder).get(inputs.name)

    def original(path: Path) -> Path:
        return _tidy(copy.original(path) if copy else path)

    installed = {
        str(path): digest
        for path, digest in inputs.files.items()
        if path in inputs.installed or (is_library(path) and not is_library(inputs.folder))
    }
    files = {original(path): path for path in inputs.files if str(path) not in installed}
    folder = original(inputs.folder)
    origin = Path(os.path.commonpath([folder, *files]))
    root = Path() if origin == folder else Path(_TREE)
    sources = {str(root / name.relative_to(origin)): path for name, path in files.items()}
    digests = {place: inputs.files[path] for place, path in sources.items()}
    return {
        "copied": {inputs.name: inputs.digest} | digests,
        "left_out": {},
        "installed": installed,
        "root": str(root),
        "origin": str(origin),
        "folder": str(root / folder.relative_to(origin)),
        "home": copy.entry["home"] if copy else os.path.expanduser("~"),
    }, sources


def _read(source: Path, digest: str) -> tuple[bytes, int] | str:
    """Return a file's content and mode, or why it cannot be copied."""
    reason = "has changed since the study was loaded"
    with suppress(OSError):
        if source.stat().st_size > limits.COPIED_BYTES:
            reason = f"is over {limits.COPIED_BYTES / 1e6:g} MB"
        elif hashlib.sha256(data := source.read_bytes()).hexdigest() == digest:
            return data, source.stat().st_mode & 0o777
    return reason


def _size(path: Path) -> int:
    with suppress(OSError):
        return path.stat().st_size
    return 0


def _differing(copy: Path, manifest: dict[str, Entry], needed: dict[str, str]) -> list[str]:
    """Return the places in a copy that hold, or stand for, other files than those `needed`."""
    absent = {place: was for one in manifest.values() for place, was in one["left_out"].items()}

    def held(place: str) -> str | None:
        if not os.path.lexists(path := copy / place):
            return absent.get(place, needed[place])
        return file_digest(path) if path.is_file() else None

    return [place for place, digest in needed.items() if held(place) != digest]


def _set_aside(copy: Path, manifest: dict[str, Entry], more: list[str], aside: Path) -> None:
    """Move the files that the manifest lists, and `more`. What else the user put there stays."""
    write_atomically(aside / MANIFEST, (copy / MANIFEST).read_bytes())
    listed = {place for entry in manifest.values() for place in entry["copied"]}
    for place in sorted(listed.union(more)):
        if os.path.lexists(copy / place) and not {"..", "/"} & set(Path(place).parts):
            os.renames(copy / place, aside / place)


def _read_manifest(copy: Path) -> dict[str, Entry]:
    """Return the entry of each study in a copy. Any other folder has none."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        studies = json.loads((copy / MANIFEST).read_bytes())["studies"]
        if all(entry.keys() >= _KEYS for entry in studies.values()):
            return dict(studies)
    return {}


def _copies(folder: Path) -> dict[str, _Copy]:
    """Return the copied studies whose paths start in `folder`, by name."""
    folder = _tidy(folder)
    homes = [folder, *(path.parent for path in (folder, *folder.parents) if path.name == _TREE)]
    return {
        name: _Copy(home, entry)
        for home in homes
        for name, entry in _read_manifest(home).items()
        if home / entry["folder"] == folder
    }


def _moved(path: Path, old: Path, new: Path) -> Path | None:
    return new / _tidy(path).relative_to(old) if _tidy(path).is_relative_to(old) else None


def _tidy(path: Path) -> Path:
    return Path(os.path.abspath(path))
