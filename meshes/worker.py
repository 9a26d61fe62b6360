"""The child process that runs gmsh: ``python -m meshes.worker GEOMETRY RESULT``."""

from __future__ import annotations

import pickle
import sys
from pathlib import Path

from meshes.errors import GeometryError, MissingDependency
from meshes.geometry import Geometry


def run(geometry: str) -> Geometry | Exception:
    """Return the coarsest mesh, or the error for the parent to raise."""
    try:
        from meshes.generate import generate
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
    try:
        return generate(geometry)
    except GeometryError as error:
        return error
    except Exception as error:  # gmsh raises nothing more specific.
        return GeometryError(f"gmsh reports: {error}")


if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(pickle.dumps(run(sys.argv[1])))
