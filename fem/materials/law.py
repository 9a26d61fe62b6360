"""What a material law declares: its keys, their checks, and its terms of the weak form."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from fem.formulas import Formula
from fem.formulas.program import unsupported
from fem.keys import KEYS, POSITIVE, STATES, TEMPERATURE, TIME, Key, declare
from oed.errors import InputError

#: The two roles of a law that whatever acts on a body or reads it has too.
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
    is_turned
        Whether it has axes that may differ from the body's.
    """

    role: ClassVar[str]
    keys: ClassVar[tuple[Key, ...]]
    marks: ClassVar[tuple[str, ...]]
    alternatives: ClassVar[tuple[str, ...]] = ()
    is_turned = False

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

    @property
    def names(self) -> frozenset[str]:
        """Those in its values, but for the state of a point."""
        own = ((key, entries(self.given.get(key.name, ()))) for key in self.keys)
        return frozenset().union(*(x.names - {*key.varies} for key, given in own for x in given))

    @property
    def is_linear(self) -> bool:
        """Whether it adds only constant matrices to the equations."""
        return all(TEMPERATURE not in one.names for one in entries([*self.given.values()]))

    def check(self, setting: Setting) -> None:
        """Raise `InputError` if its values do not suit such a body."""

    def terms(self, setting: Setting) -> Iterator[Term]:
        """Yield its part of the weak form."""
        yield from ()


class Flow(Law):
    """An inelastic strain along the stress deviator, which `fem.materials.returning` integrates.

    Attributes
    ----------
    formula
        That of its first key, with the `local` names for the state of a point.
    """

    is_linear = False

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        key = self.keys[0]
        states = [name for name in key.varies if name not in (TEMPERATURE, TIME)]
        for function in unsupported(given[key.name], states):
            raise InputError(
                f"{key.name} cannot apply '{function}' to {' or '.join(states)}. Write it with "
                "powers, exp, log, sinh, tanh, min, max or a comparison",
                key=key.name,
            )
        self.formula = given[key.name].substitute({name: Formula(local(name)) for name in states})

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield its values before anything has flowed."""
        for name, formula in super().quantities():
            own = {one: 0.0 for one in STATES if one in KEYS[name].varies}
            yield name, formula.substitute(own)


def local(name: str) -> str:
    """Return a name that no parameter or setting can have."""
    return f"@{name}"


def entries(value: Any) -> list[Any]:
    """Return the numbers of a value, however deep its lists are."""
    is_list = isinstance(value, tuple | list)
    return [one for entry in value for one in entries(entry)] if is_list else [value]
