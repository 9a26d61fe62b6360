"""What can go wrong in a solve."""


class SolverError(RuntimeError):
    """A solve failed, or did not pass its own check. No result is returned in its place."""
