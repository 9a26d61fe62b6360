"""How large a geometry may be, and how small."""

from meshes.errors import GeometryError

MAX_CELLS = 1_000_000
"""Beyond this a direct solver needs more memory than a workstation has."""

MAX_ENTRIES = 40 * MAX_CELLS
"""Numbers in one array of a file: more than the largest cells need, with their facets."""

MAX_FILE_BYTES = 200 * 2**20
"""Enough for `MAX_CELLS` quadratic tetrahedra as text."""

KERNEL_TOLERANCE = 1e-7
"""OpenCASCADE takes points this near to each other for one, in the units of the drawing."""

MAX_REDRAWING_ERROR = 1e-4
"""The share of a body's measure that may change with the kernel that draws it."""

COARSEN = "Supply a coarser mesh: it is refined as far as needed."


def check_cells(count: int) -> None:
    """Refuse a body of too many cells."""
    if count > MAX_CELLS:
        raise GeometryError(f"it has {count:,} cells, and the limit is {MAX_CELLS:,}. {COARSEN}")


def check_declared(count: int) -> None:
    """Refuse, before reading them, more elements than a body and its facets can account for."""
    if count > 2 * MAX_CELLS:
        check_cells(count)


def check_entries(count: int) -> None:
    """Refuse, before reading it, an array that no mesh within the limit needs."""
    if count > MAX_ENTRIES:
        raise GeometryError(
            f"it declares an array of {count:,} numbers, which is beyond the limit of "
            f"{MAX_CELLS:,} cells. {COARSEN}"
        )
