"""The bundled 3-D study at tol = 1e-2, and how its cost grows with the unknowns.

Run it as ``./run python -m benchmarks.specimen``.
"""

from __future__ import annotations

import math
import sys
from pathlib import Path

from benchmarks.processes import measure

ROOT = Path(__file__).parents[1]
STUDY = ROOT / "studies" / "bundled" / "flange.toml"


def main() -> None:
    """Print the certified run, then two runs on fixed meshes about ten times apart."""
    sys.path.insert(0, str(ROOT))
    import studies

    body = studies.load(STUDY).model.body
    measure("eig", STUDY, "--h", body.coarsest)  # Fills the compilers' caches.

    run = measure("eig", STUDY, "--tol", 1e-2)
    value, error, h = (run.result[key] for key in ("value", "error", "h"))
    print(f"certified: {run.result['converged']}, {value:.4f} +/- {error or math.inf:.4f} nats")
    print(f"down to h = 1/{1 / h:g}, {body.dofs(h):>7,} unknowns {run}")

    meshes = [body.coarsest / parts for parts in range(2, 8)]
    small = meshes[0]
    large = min(meshes, key=lambda h: abs(body.dofs(h) / body.dofs(small) - 10))
    first, second = (measure("eig", STUDY, "--tol", 1e-2, "--h", h) for h in (small, large))
    for h, run in ((small, first), (large, second)):
        print(f"  fixed h = 1/{1 / h:g}, {body.dofs(h):>7,} unknowns {run}")
    growth = body.dofs(large) / body.dofs(small)
    print(f"{growth:.1f} times the unknowns: {second.relative_to(first)}")


if __name__ == "__main__":
    main()
