"""The files behind a geometry."""

from __future__ import annotations

from pathlib import Path

from meshes.errors import GeometryError
from meshes.formats import Format, find_format
from meshes.formats.text import tidy_path
from meshes.limits import COARSEN, MAX_FILE_BYTES


def source_files(path: Path | str) -> tuple[Path, ...]:
    """Return a geometry file and every existing file that it includes or merges by name.

    Raises
    ------
    GeometryError
        If the file is missing, empty, too large, or of no known format.
    """
    path = Path(path)
    own = find_format(path)
    if not path.is_file():
        raise GeometryError(f"{path}: there is no such geometry file")
    if not path.stat().st_size:
        raise GeometryError(f"{path}: the file is empty. Copy or export it again.")
    files = [path.absolute()]
    for file in files:
        if file.stat().st_size > MAX_FILE_BYTES:
            raise GeometryError(f"{file} exceeds the limit of {MAX_FILE_BYTES >> 20} MB. {COARSEN}")
        try:
            file.open("rb").close()
            others = list(_format_of(file, own).references(file))
        except OSError as error:
            raise GeometryError(f"{file} cannot be read: {error.strerror}") from None
        for other in others:
            if other.is_file() and other.resolve() not in map(Path.resolve, files):
                files.append(tidy_path(other))
    return tuple(files)


def are_closed(files: tuple[Path, ...]) -> bool:
    """Tell whether a geometry depends on nothing but these, its `source_files`."""
    own = find_format(files[0])
    return all(_format_of(file, own).is_closed(file) for file in files)


def _format_of(file: Path, includer: Format) -> Format:
    """An included file may have any suffix, and is then of its includer's format."""
    try:
        return find_format(file)
    except GeometryError:
        return includer
