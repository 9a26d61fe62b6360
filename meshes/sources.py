"""The files behind a geometry, and their text however an editor saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from meshes.errors import GeometryError

MAX_FILE_BYTES = 200 * 2**20

# Comments are matched too, so that a reference inside one is passed over.
_REFERENCE = re.compile(
    r'//[^\n]*|/\*.*?\*/|\b(?P<command>(?:Include|Merge|ShapeFromFile)\s*\(?\s*)"(?P<name>[^"]+)"',
    re.DOTALL,
)


def source_files(path: Path | str) -> tuple[Path, ...]:
    """Return a geometry file and every existing file that it includes or merges by name.

    Raises
    ------
    GeometryError
        If the file is missing, too large, or neither a ``.geo`` nor a ``.msh`` file.
    """
    path = Path(path)
    if path.suffix.lower() not in (".geo", ".msh"):
        raise GeometryError(
            f"{path}: a geometry is a .geo or .msh file. For a CAD file, write a .geo that "
            "merges it and names its physical groups."
        )
    if not path.is_file():
        raise GeometryError(f"{path}: there is no such geometry file")
    files = [path.absolute()]
    for file in files:
        if file.stat().st_size > MAX_FILE_BYTES:
            raise GeometryError(
                f"{file} exceeds the limit of {MAX_FILE_BYTES >> 20} MB. Supply a coarse mesh: "
                "it is refined as far as needed."
            )
        for match in _REFERENCE.finditer(_script(file)):
            other = (file.parent / (match["name"] or "")).resolve()
            if other.is_file() and other not in map(Path.resolve, files):
                files.append(other)
    return tuple(files)


def readable_copy(path: Path, folder: Path) -> Path:
    """Return `path`, or a copy in `folder` if gmsh cannot read its text encoding."""
    text = _script(path)
    if not text or text.encode() == path.read_bytes():
        return path

    def anchor(match: re.Match[str]) -> str:
        if match["name"] is None:
            return match[0]
        return f'{match["command"]}"{path.parent / match["name"]}"'

    copy = folder / path.name
    copy.write_bytes(_REFERENCE.sub(anchor, text).encode())
    return copy


def _script(path: Path) -> str:
    """Return the text of a gmsh script, and nothing for a mesh or CAD file."""
    if path.suffix.lower() in (".msh", ".step", ".stp", ".iges", ".igs", ".brep", ".stl"):
        return ""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise GeometryError(f"{path} cannot be read: {error.strerror}") from None
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return re.sub(r"\r(?!\n)", "\n", text)
