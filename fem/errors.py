"""What can go wrong in a solve."""

from __future__ import annotations


class SolverError(RuntimeError):
    """A solve failed, or did not pass its own check. No result is returned in its place."""

    @classmethod
    def of_newton(cls, step: float, reason: int, reasons: type) -> SolverError:
        """Return that of a time step which ended for one of PETSc's `reasons`."""
        names = {code: name for name, code in vars(reasons).items()}
        return cls(
            f"Newton's method did not converge in a time step of {step:.3g} (PETSc: "
            f"{names.get(reason, reason)}). Smooth the formulas in T, or use a smaller h"
        )
