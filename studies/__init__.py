"""Study files, their results and reports, and the command line.

>>> import studies
>>> study = studies.load("examples/own_model.toml", tol=1e-2)
>>> ranking = studies.sweep(study, [study.design(setting=value) for value in (0.2, 1.0)])
>>> ranking["designs"][0]["design"]
{'setting': 1.0}

Names load on first use, so that the command line starts without the numerical libraries.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from oed.internal import on_first_use

if TYPE_CHECKING:
    from studies.analyses.explain import explain
    from studies.analyses.infer import infer
    from studies.analyses.sweep import sweep
    from studies.errors import StudyError
    from studies.launch import world
    from studies.report.page import write_report
    from studies.study import Study, load

__all__ = ["Study", "StudyError", "explain", "infer", "load", "sweep", "world", "write_report"]

if not TYPE_CHECKING:
    __getattr__ = on_first_use(__name__)
