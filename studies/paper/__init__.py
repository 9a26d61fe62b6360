"""The three examples of Bartuska et al. (arXiv:2302.14119): their data, figures and tables."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from oed.internal import Progress
from oed.parallel import Team
from oed.settings import whole
from studies.paper import linear, plate, polynomial
from studies.paper.bench import Bench
from studies.records import origin
from studies.records.record import Record

__all__ = ["reproduce"]


def reproduce(
    example: int,
    out: Path,
    full: bool = False,
    seed: int = 0,
    comm: Any = None,
    progress: Progress | None = None,
    say: Callable[[str], None] | None = None,
) -> Record:
    """Run one example, and write its data and figures to the folder `out`. Collective.

    Each step is saved as it ends, and the same call resumes.

    Parameters
    ----------
    example : {1, 2, 3}
        The polynomial, the linear EIG, or the plate.
    full : bool
        Use the paper's pilot sizes, and check tighter tolerances.
    say : callable, optional
        Gets each line that goes to ``progress.log``.

    Returns
    -------
    dict
        ``table`` has rows of (quantity, the paper's value, ours); ``files`` names what was written.
    """
    number = whole("example", example, 1, 3)
    module: Any = (polynomial, linear, plate)[number - 1]
    header: Record = {"example": number, "full": full, "seed": whole("seed", seed, 0)}
    header |= {"versions": {"thermo-oed": origin.version()}, **origin.of_run()}
    with Team(comm, own_folders=False) as team:
        options = {"seed": seed, "comm": comm, "progress": progress}
        bench = Bench(Path(out), header, team, options, say)
        module.run(bench, module.FULL if full else module.DEFAULT)
        return bench.finish()
