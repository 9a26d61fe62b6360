"""The child process that reads a geometry: ``python -m meshes.worker FILE``.

The file holds a pickled `Reading`, and the outcome is put beside it.
"""

from __future__ import annotations

import importlib
import os
import pickle
import sys
from pathlib import Path

from meshes.errors import GeometryError, MissingDependency
from meshes.formats import find_format
from meshes.geometry import Geometry, Reading


def run(reading: Reading) -> Geometry | Exception:
    """Return the geometry, or the error for the parent to raise."""
    try:
        importlib.import_module("gmsh")
    except ImportError as error:
        return MissingDependency(
            f"gmsh cannot be imported ({error}). Install it with `pip install gmsh` "
            "or `apt install python3-gmsh`."
        )
    except OSError as error:
        return MissingDependency(
            f"gmsh needs a system library that is missing ({error}). On Debian or Ubuntu: "
            "apt install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
        )
    from meshes.build import from_elements
    from meshes.model import start_gmsh

    start_gmsh()
    try:
        found = find_format(reading.path).read(reading)
        return found if isinstance(found, Geometry) else from_elements(found, reading)
    except (GeometryError, MissingDependency) as error:
        return error
    except Exception as error:  # gmsh raises nothing more specific, and a damaged file anything.
        cause = "gmsh reports" if type(error) is Exception else "it cannot be read"
        return GeometryError(f"{cause}: {str(error) or type(error).__name__}")


if __name__ == "__main__":
    request = Path(sys.argv[1])
    outcome = run(pickle.loads(request.read_bytes()))
    request.with_name("outcome").write_bytes(pickle.dumps(outcome))
    os._exit(0)  # The parent would wait for gmsh and Python to free their memory.
