"""What the rest of the application knows about a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from oed import Discretized
from oed.internal import Solver
from studies.records.record import own_source
from studies.schema.base import TomlTable, parse

if TYPE_CHECKING:
    from fem.layout import Film, Layout
    from studies.schema.file import StudyFile
    from studies.schema.prior import NamedPrior

Design = dict[str, Any]
"""A complete ``[design]`` table as plain data, with a ``name`` if it was given one."""


class StudyModel(Solver, ABC):
    """A model with its parameters, and the rules that its designs follow.

    Attributes
    ----------
    table_type, table
        The keys of ``[model]`` for this kind, and that table, validated.
    base
        The ``[design]`` table, from which all other designs are made.
    files
        Every file whose contents the predictions depend on.
    function
        The model as `oed.Problem` takes it: a function of the uncertain parameters only.
    """

    table_type: ClassVar[type[TomlTable]]
    table: TomlTable
    prior: NamedPrior
    base: Design
    files: tuple[Path, ...]
    installed: tuple[Path, ...] = ()
    """Those of `files` that belong to the machine, and that a copy of the study finds there."""
    function: Callable[..., Any]
    vectorized: bool = True
    expensive: bool | None = None
    stored: bool = False
    """Whether ``--out`` keeps its solves."""
    ordered_keys: tuple[str, ...] = ()
    """The design keys whose lists must ascend."""
    instrument_keys: tuple[str, ...] = ()
    """The design keys that list instruments, which all read on the design's clock."""
    is_slow: bool = False
    """Whether it is known to take seconds for each solve on a fine level."""
    notes: tuple[str, ...] = ()
    """What was assumed in reading it."""
    zero_names: frozenset[str] = frozenset()
    """The names whose values decide `zeros`."""
    whitening: Callable[[Design, Film], Callable[[np.ndarray], np.ndarray]]
    """Gives the whitening of a camera's frames under the study's noise. The study sets it."""

    def __init__(self, file: StudyFile, folder: Path) -> None:
        """Read a study whose relative paths start in `folder`."""
        self.table, self.units = parse(self.table_type, file.model, "model"), file.units

    @abstractmethod
    def spell(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Return the table with design keys as the model spells them, refusing unknown ones."""

    @abstractmethod
    def design(self, changes: Mapping[str, Any]) -> Design:
        """Return ``base`` with ``changes``, which are properly spelled, after checking it."""

    @abstractmethod
    def observe(self, theta: np.ndarray, design: Design, h: float | None = None) -> Any:
        """Evaluate the model, given all its parameters."""

    @abstractmethod
    def labels(self, design: Design, count: int) -> list[str]:
        """Return a name for each of the ``count`` observations."""

    def quantities(self, design: Design) -> dict[str, Any]:
        """Return what a cost or a requirement can name: numbers, their lists, and ``n_KEY``."""
        lists = {key: value for key, value in design.items() if isinstance(value, list)}
        numbers = {
            key: np.array(value, float)
            for key, value in design.items()
            if all(isinstance(x, int | float) for x in lists.get(key, [value]))
        }
        return {f"n_{key}": float(len(value)) for key, value in lists.items()} | numbers

    @property
    def medians(self) -> np.ndarray:
        """The prior's medians of the uncertain parameters."""
        return self.prior.without_fixed(self.prior.medians())

    @property
    def meshed(self) -> Any:
        """Itself, if it has a geometry: to place sensors on, to draw, and to write fields for."""
        return None

    def on_grids(self, designs: Sequence[Design]) -> StudyModel:
        """Return it with each process on a grid that serves these designs and those it checked."""
        return self

    def levels(self) -> list[Any]:
        """Return the values of h of `function`, and of its faster form, where it has them."""
        own = self.function
        return (
            [one.levels for one in (own, own.faster) if one] if isinstance(own, Discretized) else []
        )

    def implied_units(self) -> dict[str, str | None]:
        """Return the units that parameters have by their names alone."""
        return {}

    def reading_units(self) -> dict[str, str | None]:
        """Return the unit of each kind of sensor."""
        return {}

    def counted_gamma(self, design: Design) -> float | None:
        """Return the rate at which the work of a solve grows with 1 / h, if it can be counted."""
        return None

    def objection(self, design: Design) -> str | None:
        """Return why a search must not recommend a design that can be evaluated, if so."""
        return None

    def resolved(self) -> dict[str, Any]:
        """Return the ``[model]`` table with its defaults filled in."""
        return self.table.resolved()

    def depends_on(self) -> Any:
        """Return what decides its outputs, besides its files, parameters and arguments."""
        table = {key: value for key, value in self.resolved().items() if key != "max_memory"}
        return [table, self.units.is_used, own_source()]

    def zeros(self, design: Design, kinds: Sequence[str]) -> Any:
        """Return what sensors of these kinds read of a body at rest, at the prior's medians."""
        return 0.0

    def layout(self, design: Design) -> Layout | None:
        """Return which observation is which, if the model has sensors and times."""
        return None

    def predict(self, theta: np.ndarray, design: Design, h: float | None = None) -> Any:
        """Evaluate the model, given its uncertain parameters."""
        return self.observe(self.prior.complete(theta), design, h)
