"""What a material law declares: its keys, their checks, and its terms of the weak form."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from fem.formulas import Formula
from fem.keys import POSITIVE, TEMPERATURE, Key, declare
from oed.errors import InputError

#: A material has at most one law of each role. Each condition and sensor needs one of these two.
HEAT, MOTION = "heat", "motion"

#: The roles of the laws that add to those.
YIELD, CREEP, MELTING = "yield", "creep", "melting"

REFERENCE = declare(
    "reference_temperature",
    "K",
    POSITIVE,
    is_absolute=True,
    meaning="Absolute, and one for all regions. Coupling and radiation need it.",
)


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

    @property
    def is_linear(self) -> bool:
        """Whether its coefficients are the same at every temperature."""
        return all(TEMPERATURE not in one.names for one in self.coefficients)


def storage(_: Calculus, trial: Any, test: Any, capacity: Any) -> Any:
    """Return the heat that a rise stores."""
    return capacity * trial * test


class Law:
    """A law with the values of its `keys`: formulas, or tuples of them.

    Attributes
    ----------
    marks
        The keys that choose this law over others of its role.
    alternatives
        Keys of which it takes only one.
    is_thermal
        Whether it acts in a body that does not deform.
    has_rate, has_history
        Whether the pace of the loads matters to it, and whether it keeps a state of its own.
    is_turned
        Whether it has axes that may differ from the body's.
    """

    role: ClassVar[str]
    keys: ClassVar[tuple[Key, ...]]
    marks: ClassVar[tuple[str, ...]]
    alternatives: ClassVar[tuple[str, ...]] = ()
    is_thermal: ClassVar[bool] = False
    has_rate: ClassVar[bool] = False
    has_history: ClassVar[bool] = False
    is_turned = False

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given = {key.name: given[key.name] for key in self.keys if key.name in given}
        for key in self.keys:
            if key.is_required and key.name not in given:
                raise missing(key.name)

    @classmethod
    def applies(cls, given: Mapping[str, Any]) -> bool:
        """Tell whether these keys ask for this law."""
        return not given.keys().isdisjoint(cls.marks)

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield all that must keep a rule, under the name of its key."""
        for name, value in self.given.items():
            yield from ((name, entry) for entry in entries(value))

    @property
    def names(self) -> frozenset[str]:
        """The parameters and settings that its values depend on."""
        own = ((key, entries(self.given.get(key.name, ()))) for key in self.keys)
        return frozenset().union(*(x.names - {*key.varies} for key, given in own for x in given))

    @property
    def is_linear(self) -> bool:
        """Whether it adds only constant matrices to the equations."""
        return all(TEMPERATURE not in one.names for one in entries([*self.given.values()]))

    def check_beside(self, laws: Mapping[str, Law]) -> None:
        """Raise `InputError` if it cannot work with the material's other laws, given by role."""

    def check(self, setting: Setting) -> None:
        """Raise `InputError` if its values do not suit such a body."""

    def terms(self, setting: Setting) -> Iterator[Term]:
        """Yield its part of the weak form."""
        yield from ()


def missing(key: str) -> InputError:
    """Return the error for a key that a law needs and is not given."""
    return InputError("this is required, but missing. Add it, or a prior of this name.", key=key)


def local(name: str) -> str:
    """Return a name that no parameter or setting can have."""
    return f"@{name}"


def entries(value: Any) -> list[Any]:
    """Return the numbers of a value, however deep its lists are."""
    is_list = isinstance(value, tuple | list)
    return [one for entry in value for one in entries(entry)] if is_list else [value]
