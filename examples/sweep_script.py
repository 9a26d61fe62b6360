"""Sweep from a script: slide a strain gauge along the plate's top edge, for two durations.

Run it as ``python sweep_script.py [FOLDER]``. With a folder, the sweep is saved there with its
report, and resumes if it was interrupted. Under ``mpirun`` or ``srun``, the ranks share the sweep.
"""

import sys
from pathlib import Path

import studies

comm = studies.world()  # None without a launcher
study = studies.load(Path(__file__).with_name("plate.toml"), tol=1e-2)
out = sys.argv[1] if len(sys.argv) > 1 else None

designs = [
    study.design(strain_sensors=[point], final_time=final_time)
    for point in study.positions(along="top", count=6)
    for final_time in (1e4, 1e5)
]
ranking = studies.sweep(study, designs, out=out, comm=comm)

if comm is None or comm.rank == 0:
    for row in ranking["designs"]:
        print(f"{row['value']:.3f} +/- {row['error']:.3f}  {row['name']}")
    if out:
        print(studies.write_report(out))
