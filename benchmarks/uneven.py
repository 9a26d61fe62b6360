"""How busy the ranks stay when solves take very different times.

The model sleeps, so eight ranks need no more than two cores. Run it as
``./run -n 8 python -m benchmarks.uneven [SECONDS]``, with the time of the quickest solve.
"""

from __future__ import annotations

import sys
import time
import zlib

from studies import launch

SPREAD = 10


def main() -> None:
    """Print the share of the time that the ranks spend in solves."""
    comm = launch.world()
    if comm is None:
        raise SystemExit("This benchmark needs ranks; start it with -n 8.")
    import numpy as np
    from mpi4py import MPI

    import oed
    from tests.problems.multilevel import PRIOR, fin

    quickest, busy = float(sys.argv[1]) if sys.argv[1:] else 0.2, [0.0]
    models = {
        "linear": (lambda theta: theta, PRIOR[:2], 0.1),
        "fin": (lambda theta: fin(theta[None], 0)[0], PRIOR, 0.02),
    }

    def model(theta: np.ndarray, design: tuple[str, float]) -> np.ndarray:
        name, pause = design
        seconds = pause * SPREAD ** (zlib.crc32(theta.tobytes()) / 2**32)
        time.sleep(seconds)
        busy[0] += seconds
        return models[name][0](theta)

    for name, (_, prior, sd) in models.items():
        problem = oed.Problem(model, prior, oed.GaussianNoise(sd=sd), vectorized=False)
        oed.eig(problem, (name, 0.0), comm=MPI.COMM_SELF)  # Each rank loads the kernels.
        comm.Barrier()
        busy[0], start = 0.0, time.perf_counter()
        result = oed.eig(problem, (name, quickest), comm=comm)
        seconds, total = time.perf_counter() - start, comm.allreduce(busy[0])
        if comm.rank == 0:
            share = total / (comm.size * seconds)
            print(
                f"{name:8}{result.evaluations:5} solves {seconds:5.0f} s {share:5.0%} busy",
                flush=True,
            )


if __name__ == "__main__":
    main()
