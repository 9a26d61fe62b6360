"""The exceptions and the warning that this package raises on purpose."""

from __future__ import annotations


class InputError(ValueError):
    """An argument is impossible. The message names the cause and the remedy.

    Attributes
    ----------
    key : str or None
        Name of the argument at fault.
    """

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key


class InputTypeError(InputError, TypeError):
    """An argument is of the wrong kind."""


class ResolutionLimit(InputError):
    """A discretized model cannot afford this `h`, as when its mesh would not fit in memory.

    A model raises it. Where `h` is free, the levels end there; a fixed `h` is refused.
    """


class ModelError(ValueError):
    """The user's function raised, or returned something that is not a finite prediction."""


class SolverUnavailable(RuntimeError):
    """No theta can be solved for now, as when a server is down. A model raises it.

    It always ends the run, and is never taken for a failure of the theta that met it.
    """


class StoreWarning(UserWarning):
    """Solves could not be stored, or stored ones could not be read. The result is not affected."""


class EstimateWarning(UserWarning):
    """A sample count was changed, or a tolerance was missed. The result says the same."""
