"""What the tests do in processes of their own.

gmsh and h5py bring their own MPI and HDF5, which clash with those of DOLFINx.
"""

import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from meshes import source_files, worker
from meshes.geometry import Reading


def read(path, scale, parameters, patches, absent):
    """Do the reader's work, with some constants replaced and some libraries absent."""
    sys.modules.update(dict.fromkeys(absent))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        for name, value in patches.items():
            stack.enter_context(mock.patch(name, value))
        return worker.run(Reading(source_files(path)[0], Path(folder), scale, parameters))


def export(script, target, order, partitions, options):
    """Save a script's shape, or with an order its mesh. Tell whether gmsh has the format."""
    import gmsh

    gmsh.initialize([], False)
    gmsh.option.setNumber("General.Terminal", 0)
    lacks_med = " Med " not in gmsh.option.getString("General.BuildOptions")
    if {".med": lacks_med, ".iges": gmsh.GMSH_API_VERSION_MINOR < 12}.get(target.suffix):
        return False
    gmsh.open(str(script))
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    if order:
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
    if partitions:
        gmsh.model.mesh.partition(partitions)
    gmsh.write(str(target))
    return True
