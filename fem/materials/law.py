"""What a material law declares: its keys, their checks, and its terms of the weak form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from fem.formulas import Formula
from fem.keys import POSITIVE, Key, declare
from oed.errors import InputError

#: The two roles of a law, and of whatever acts on a body or reads it.
HEAT, MOTION = "heat", "motion"

REFERENCE = declare("reference_temperature", "K", POSITIVE, is_absolute=True)


class Setting(NamedTuple):
    """The dimension of a body, and in 2-D its hypothesis."""

    dim: int
    hypothesis: str | None


class Calculus(Protocol):
    """Derivatives of a backend's UFL functions."""

    def gradient(self, scalar: Any) -> list[Any]:
        """Return the derivative along each axis."""

    def strain(self, displacement: Any) -> list[Any]:
        """Return the strains of `fem.materials.tensors.components`, with engineering shears."""


class Term(NamedTuple):
    """One integral over a material: ``form(calculus, trial, test, *coefficients)``, in UFL.

    The form is linear in its coefficients. `operator` names its place in the equations of
    `fem.discrete.system`: "capacity", "conduction", "stiffness" or "coupling".
    """

    operator: str
    form: Callable[..., Any]
    coefficients: Sequence[Formula]


class Flow(NamedTuple):
    """An inelastic strain, with `size` internal variables at each quadrature point, at first zero.

    Attributes
    ----------
    update
        ``update(calculus, displacement, old, *coefficients)`` returns the variables after a step.
    form
        ``form(calculus, variables, test, *coefficients)`` is the work of the stress that they
        relieve.
    """

    size: int
    update: Callable[..., Sequence[Any]]
    form: Callable[..., Any]
    coefficients: Sequence[Formula]


def storage(_: Calculus, trial: Any, test: Any, capacity: Any) -> Any:
    """Return the heat that a rise stores."""
    return capacity * trial * test


class Law(ABC):
    """A law with the values of its `keys`: formulas, or tuples of them.

    Attributes
    ----------
    marks
        The keys that choose this law over others of its role.
    is_turned
        Whether it has axes that may differ from the body's.
    has_history
        Whether it has `flows`.
    """

    role: ClassVar[str]
    keys: ClassVar[tuple[Key, ...]]
    marks: ClassVar[tuple[str, ...]]
    is_turned = has_history = False

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given = {key.name: given[key.name] for key in self.keys if key.name in given}
        self.need(*(key.name for key in self.keys if key.is_required))

    @classmethod
    def applies(cls, given: Mapping[str, Any]) -> bool:
        """Tell whether these keys ask for this law."""
        return not given.keys().isdisjoint(cls.marks)

    def need(self, *names: str) -> None:
        """Raise `InputError` unless these keys are given."""
        for name in (name for name in names if name not in self.given):
            raise InputError(
                "this is required, but missing. Add it, or a prior of this name.", key=name
            )

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield all that must keep a rule, under the name of its key."""
        for name, value in self.given.items():
            yield from ((name, entry) for entry in entries(value))

    @abstractmethod
    def check(self, setting: Setting) -> None:
        """Raise `InputError` if its values do not suit such a body."""

    @abstractmethod
    def terms(self, setting: Setting) -> Iterator[Term]:
        """Yield its part of the weak form."""

    def flows(self, setting: Setting) -> Iterator[Flow]:
        """Yield what depends on the loads so far."""
        yield from ()


def entries(value: Any) -> list[Any]:
    """Return the numbers of a value, however deep its lists are."""
    is_list = isinstance(value, tuple | list)
    return [one for entry in value for one in entries(entry)] if is_list else [value]
