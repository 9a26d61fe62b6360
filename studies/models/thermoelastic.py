"""``kind = "thermoelastic"``: a specimen with sensors on it."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import fem
import oed
from fem.accuracy.memory import Allowance
from fem.accuracy.processes import find_fields
from fem.checks import find_idle_parts
from fem.errors import MaterialFailure
from fem.formulas import read
from fem.keys import AXES, KEYS, TIME
from fem.layout import Layout
from fem.model import EXACT
from fem.sensors import KINDS, are_absolute
from fem.specimen import applied_loads, is_smooth
from oed import InputError
from oed.internal import digest, led
from studies import launch
from studies.errors import at, join, under, warn
from studies.models.base import Design, StudyModel
from studies.models.compression import SNAPSHOTS
from studies.models.design_checks import (
    check_load,
    listed_sensors,
    require_readable,
    resolve_entries,
)
from studies.models.films import Films, long_films, require_few_enough
from studies.models.floor import lasting_errors, require_no_worse
from studies.models.names import Namespace
from studies.models.plausibility import doubt_units
from studies.models.processes import Reach, require_covered
from studies.models.sensors import instruments, merge, settings, to_fem
from studies.models.specimen import BUNDLED_GEOMETRIES, Blueprint
from studies.models.validity import StrainSurvey, note_capacities
from studies.records.record import fingerprint
from studies.schema.base import Number, parse, rename_keys
from studies.schema.file import StudyFile
from studies.schema.formulas import find_formulas
from studies.schema.logs import warn_of_clocks
from studies.schema.process import GriddedProcess
from studies.schema.specimen import (
    CAMERAS,
    INSTRUMENT_KEYS,
    SENSOR_KEYS,
    Boundary,
    InterfaceTable,
    Material,
    Region,
    SpecimenDesign,
    SpecimenModel,
)
from studies.units.dimension import declared

#: Each level of a body that yields or melts takes about 2 to this power times as long as the last.
_ROUGH_GAMMA = 3

#: The same for an uncertain shape, by dimension. Each solve has matrices of its own to factorize.
_MOVING_GAMMA = {2: 2, 3: 4}

#: The solver names a key without its table. It is placed in the first of these that has it.
_TABLES = {
    "boundary": Boundary,
    "material": Material,
    "region": Region,
    "interface": InterfaceTable,
}


class ThermoelasticModel(StudyModel):
    """The finite element model of a specimen.

    Attributes
    ----------
    body, shape
        The model and the geometry of ``[design]``. `rig` gives those of any design.
    """

    table_type = SpecimenModel
    table: SpecimenModel
    function: oed.Discretized
    expensive = True
    ordered_keys = ("times", "time_fractions")
    instrument_keys = INSTRUMENT_KEYS

    def __init__(
        self, file: StudyFile, folder: Path, processes: Mapping[str, GriddedProcess] = {}
    ) -> None:
        super().__init__(file, folder)
        table, self._file, self._folder = self.table, file, folder
        self.names = Namespace(file, table, folder, processes)
        self.prior = self.names.gridded
        with under("design"):
            self.base = self.spell(file.design)
            own = {key: parse(Number, value, key) for key, value in settings(self.base).items()}
        self.names.check_values(own)
        with under("model"):
            self._blueprint = Blueprint(
                table,
                self.names.defaults,
                own,
                self.names.medians,
                folder,
                file.units,
                self.prior.grids,
            )
        self.scale, self.records = self._blueprint.scale, self._blueprint.records
        self.loads, self.films = self._blueprint.loads, Films(self, self.rig, self.scale)
        self.zero_names = self.scale.reference.names
        self._reach = Reach(self.names, self.rig, self.scale)
        self._checked: list[Design] = []  # Kept while the processes have no grids.
        self._cameras: tuple[fem.Camera, ...] = ()
        self._is_first_design = True
        self._focused: dict[Any, fem.Model] = {}  # The solver of [design] is never evicted.
        self._rigs = lru_cache(maxsize=4)(self._build_rig)
        self._check_sensor = lru_cache(maxsize=4096)(partial(require_readable, self.names))

        self.body = body = self.rig(own)
        self.shape = body.shape
        self.files = (*self.shape.files, *(one.path for one in self.records))
        self.installed = tuple(BUNDLED_GEOMETRIES.values())
        self.notes = (*self.shape.geometry.notes, *(x for one in self.records for x in one.notes))
        self.notes += (*note_capacities(body.specimen, self.names.medians | own),)
        self._surveys: dict[str, StrainSurvey] = {}
        self.names.require_effect(body.specimen)
        for doubt in doubt_units(table, body.specimen, self.names.medians | own, self.units):
            warn(doubt)
        self.is_slow = not body.specimen.is_linear or bool(body.body.morphing)
        self.stored = table.solver == "direct" or self.is_slow
        warn_of_clocks(self.records)
        self._set_function()

    def _set_function(self) -> None:
        body, faster = self.body, None
        gamma = _MOVING_GAMMA[body.shape.dim] if body.body.morphing else None
        gamma = gamma if is_smooth(body.specimen) else _ROUGH_GAMMA
        if self.table.solver == "reduced" or not body.specimen.is_linear:
            exact = partial(self._predict, solver=EXACT)
            ends = body.ladder[0], body.ladder[-1]
            # Once its bases are built, a reduced solve costs about the same on every level.
            own = gamma if self.is_slow or any(find_fields(body.specimen)) else 0
            faster = oed.Discretized(exact, *ends, halves_error=True, floor=self._floor, gamma=own)
        self.function = oed.Discretized(
            self.predict,
            body.coarsest,
            body.finest,
            order=2,
            faster=faster,
            gamma=gamma,
            floor=self._floor,
        )

    def filmed_by(self, cameras: tuple[fem.Camera, ...], identity: Any) -> ThermoelasticModel:
        """Return a copy that reads these cameras, those of measured frames, in any design."""
        other = copy.copy(self)
        other._cameras, other.identity = cameras, digest([self.identity, identity])
        other._set_function()
        return other

    def _built(self, design: Design) -> fem.Design:
        built = to_fem(design)
        return dataclasses.replace(built, cameras=self._cameras) if self._cameras else built

    @property
    def meshed(self) -> ThermoelasticModel:
        """The model itself, since it has a geometry."""
        return self

    def on_grids(self, designs: Sequence[Design]) -> ThermoelasticModel:
        """Read the study again, with the processes' values as parameters."""
        processes = self._reach.grids([*designs, *self._checked])
        return ThermoelasticModel(self._file, self._folder, processes)

    def implied_units(self) -> dict[str, str | None]:
        """A parameter that fills a material key has that key's."""
        keys = (KEYS[name] for name in (*self.names.defaults, *fem.PARAMETERS))
        return {key.name: self.units.label(declared(key.unit), key.is_absolute) for key in keys}

    def reading_units(self) -> dict[str, str | None]:
        """Thermometers read on the study's scale."""
        return {
            name: self.units.label(declared(kind.unit), kind.is_absolute)
            for name, kind in KINDS.items()
        }

    def counted_gamma(self, design: Design) -> float | None:
        """Count the unknowns times the time steps."""
        body, sensors, levels = self.rig(design), to_fem(design), self.function.levels[:3][-2:]
        counts = [body.dofs(h) * max(body.steps(sensors, h), 1) for h in levels]
        return -oed.fit_rate(levels, counts).rate if len(levels) > 1 else None

    def rig(self, design: Mapping[str, Any]) -> fem.Model:
        """Return the solver for a design, whose settings may change the specimen's shape."""
        return self._focused.get(shaping := self._shaping(design)) or self._rigs(shaping)

    def _shaping(self, design: Mapping[str, Any]) -> tuple[tuple[str, float], ...]:
        return tuple((name, design[name]) for name in self._blueprint.shaping)

    @cached_property
    def beliefs(self) -> str:
        """A digest of the noise and the prior, which the numbers of a compressed film rest on."""
        return fingerprint(self._file.noise.resolved(), self.prior.sample(SNAPSHOTS).tolist())[:12]

    def resolved(self) -> dict[str, Any]:
        """Return the ``[model]`` table, with the plate's material and boundaries if they apply."""
        material = self._blueprint.material.items()
        table = self.table.resolved() | {
            "material": {key: value for key, value in material if key not in self.names.defaults}
        }
        if not self._blueprint.is_plate:
            return table
        plate = [
            parse(
                Boundary, {"group": one.group} | {x.key.name: x.value for x in one.conditions}
            ).resolved()
            for one in fem.PLATE_BOUNDARIES
        ]
        return {"geometry": "plate", "boundary": plate} | table

    def spell(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Hold keys to those that every specimen's design has, and the names in its formulas."""
        known = (*SpecimenDesign.model_fields, *self.names.settings)
        remedy = " A name of your own needs a value in [design], and a formula that uses it."
        return rename_keys(changes, known, SpecimenDesign.synonyms, remedy)

    def design(self, changes: Mapping[str, Any]) -> Design:
        """Merge the tables, and check the formulas, the instruments and the loads."""
        design = merge(self.base, changes)
        body = self._check_formulas(design, changes)
        resolve_entries(design, body)
        built = to_fem(design)
        self._check_instruments(design, body, built)
        for load in self.loads:
            with at("model", load.key):
                check_load(self.names, body, load, built)
        if self._is_first_design and any(
            one.kind == "displacement" or read(one.schedule.value).names & {TIME, *AXES}
            for one in applied_loads(body.specimen)
        ):
            with under("model"):  # The other designs are told of such faults as they are solved.
                body.check(built)
        self._is_first_design = False
        if not changes:
            body.focus, self._focused = built, {self._shaping(design): body}
        for grid in self.prior.grids.values():
            require_covered(grid, body, built)
        if self.prior.processes and not self.prior.grids:
            self._checked.append(design)
        return design

    def _check_formulas(self, design: Design, changes: Mapping[str, Any]) -> fem.Model:
        """Return the design's solver. A fault of the specimen is blamed on a changed setting."""
        values, formulas = settings(design), list(find_formulas(design))
        for path, formula in formulas:
            self.names.require_known(path, formula, values)
        try:
            self.names.check_values(values, formulas)
            body = self.rig(design)
            self.names.check_materials(body.specimen, values)
        except InputError as error:
            if not (error.key or "").startswith(("model", "prior")):
                raise
            at_fault = next((key for key in changes if key in values), None)
            raise InputError(f"{error.key}: {error}", key=at_fault) from error
        return body

    def _check_instruments(self, design: Design, body: fem.Model, built: fem.Design) -> None:
        """Refuse those that are off the specimen, and mark the films that will be compressed."""
        for (key, index, _), sensor in zip(listed_sensors(design), built.sensors, strict=False):
            with at(key, index):
                self._check_sensor(body, sensor)
        if (morphing := body.body.morphing) and self._is_first_design:
            carried = (one.label for one in built.sensors if morphing.carries(one))
            self.notes += (*(f"the {one} is on a face, and moves with it." for one in carried),)
        for index, camera in enumerate(built.cameras):
            with under(CAMERAS, index):
                body.body.pixels(camera)
        require_few_enough(layout := body.body.layout(built))
        for film in long_films(layout):  # A store of solves tells designs apart by their tables.
            design[CAMERAS][film.index]["compressed_for"] = self.beliefs

    def quantities(self, design: Design) -> dict[str, Any]:
        """Add the counts of sensors and readings, and the time of the last, however it is given."""
        counts: dict[str, float] = {
            f"n_{key}": len(instruments(design, key)) for key in SENSOR_KEYS
        }
        counts["n_sensors"] = sum(counts.values())
        counts[f"n_{CAMERAS}"] = cameras = len(instruments(design, CAMERAS))
        if cameras or (counts["n_sensors"] and design.keys() & {"times", "final_time"}):
            built = to_fem(design)
            counts |= {"n_times": len(built.all_times), "final_time": built.end}
        return counts | super().quantities(design)

    def objection(self, design: Design) -> str | None:
        """Object to a gauge on a corner, where none can be bonded."""
        body = self.rig(design).body
        for sensor in to_fem(design).sensors:
            point = np.array([x(self.names.medians) for x in sensor.location])
            is_gauge = KINDS[sensor.kind].is_derivative and len(point)
            if is_gauge and body.family.corners.clearance(point) < 1:
                return f"the gauge of {sensor.label} is on a corner, where none can be bonded"
        return None

    def singular_gauges(self, design: Design) -> list[str]:
        """Return a sentence for each gauge whose reading has no limit."""
        body, built = self.rig(design).body, self._built(design)
        return [
            f"the {sensor.label} has no limit as the mesh is refined: the gauge is on a corner of "
            "the mesh, or where a condition or a material ends. Move it, or round the corner in "
            "a .geo or CAD file"
            for sensor in built.instruments
            if body.is_singular(sensor, self.names.medians)
        ]

    def observe(
        self, theta: np.ndarray, design: Design, h: float | None = None, solver: str | None = None
    ) -> np.ndarray:
        """Solve for each row of ``theta``."""
        built = self._built(design) if self._cameras else self.films.compressed(design)
        body, built = self.rig(design), self.scale.design(built)
        if not self._surveys:
            self._survey(design)
        try:
            return body.observe(theta, built, h or body.coarsest, solver or self.table.solver)
        except MaterialFailure as failure:
            raise MaterialFailure(f"{failure} ({self._survey(design).describe_faults()})") from None

    def _survey(self, design: Design) -> StrainSurvey:
        """Return how a body that flows fares across the prior. Warn once of large strains."""
        body = self.rig(design)
        if not body.specimen.has_history:
            return StrainSurvey(np.zeros(0), [])
        if (key := fingerprint(design)) not in self._surveys:
            self._surveys[key] = StrainSurvey.of_prior(body, to_fem(design), self.prior)
            for doubt in self._surveys[key].doubt_strains():
                warn(doubt)
        return self._surveys[key]

    def zeros(self, design: Design, kinds: Sequence[str]) -> Any:
        """Thermometers on an absolute scale read the reference temperature."""
        if not self.scale.reference:
            return 0.0
        reference = self.scale.reference(self.names.medians | settings(design))
        return reference * are_absolute(kinds)

    def labels(self, design: Design, count: int) -> list[str]:
        """Name each observation by its sensor and time."""
        return self.layout(design).labels()

    def layout(self, design: Design) -> Layout:
        """Return which observation is which, before any film is compressed."""
        return self.rig(design).body.layout(self._built(design))

    def _predict(self, theta: np.ndarray, design: Design, h: float, solver: str) -> np.ndarray:
        observations = self.observe(self.prior.complete(theta), design, h, solver)
        require_no_worse(self.rig(design), to_fem(design), self.prior, h)
        return observations

    def _floor(self, design: Design) -> tuple[float, str]:
        """Return the error in nats that no refinement shows, and what it comes from."""
        if faults := self.singular_gauges(design) or self._reach.outgrown(design):
            return math.inf, faults[0]
        self._survey(design)
        doubts = lasting_errors(self.rig(design), to_fem(design), self.prior)
        if long_films(self.layout(design)):
            loss = self.films.loss(design)
            doubts.append((loss, "the frames vary too much to be compressed; use fewer pixels"))
        return sum(nats for nats, _ in doubts), max(doubts)[1]

    def _build_rig(self, shaping: tuple[tuple[str, float], ...]) -> fem.Model:
        with under("model"):
            specimen = self._blueprint.build(dict(shaping))
        self.names.check_materials(specimen, {})
        memory = Allowance(1e9 * (self.table.max_memory or math.inf), launch.local_size())
        try:
            body = fem.Model(
                specimen,
                self.prior.extremes(),
                self.prior.names,
                memory,
                outskirts=self.prior.outskirts,
                group=led(),
            )
        except InputError as error:
            if (error.key or "").startswith("prior."):
                raise
            parent = next((x for x, one in _TABLES.items() if error.key in one.model_fields), None)
            key = error.key and error.key.replace("constants", "parameters", 1)
            raise InputError(str(error), key=join("model", parent, key)) from error
        for warning in (*body.shape.geometry.warnings, *find_idle_parts(specimen, body.shape)):
            warn(warning)
        return body
