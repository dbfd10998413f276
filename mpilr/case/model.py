"""A validated problem."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpilr.arrays import Array
from mpilr.case.equations import POISSON, Equation
from mpilr.case.formulas.expression import number
from mpilr.case.law import Law
from mpilr.case.medium import Medium
from mpilr.case.value import Value
from mpilr.grid.axis import Axis

# As a share of a run's duration.
INSTANT = 1e-13
# By the number of axes: the rank up to which no question of memory is asked.
DEFAULT_MAX_RANK = {2: 512, 3: 256}


@dataclass(frozen=True)
class Boundary:
    """`kind` is one of its equation's kinds of face, but that no-slip is a zero `velocity`."""

    kind: str
    values: tuple[Value, ...] = ()


@dataclass(frozen=True)
class Region:
    """It lies where its `shape` is not zero, or equals its `label`. None is a key left out."""

    name: str
    shape: Value
    label: float | None
    conductivity: tuple[Value, ...]  # along each axis, or empty
    shift: Value | None
    capacity: Value | None
    held: Value | None
    contact: Value | None
    f: Value | None
    total: Value | None  # the same at every place
    solid: bool | None
    viscosity: Value | None
    force: tuple[Value, ...]  # along each axis, or empty

    def holds(self, values: Array) -> Array:
        """Whether it lies where its shape has those values."""
        return values != 0 if self.label is None else values == self.label

    @property
    def has_material(self) -> bool:
        """Whether it takes its cells from earlier regions."""
        return bool(self.materials) or self.solid is not None

    @property
    def materials(self) -> list[Value]:
        others = self.shift, self.capacity, self.held, self.contact, self.viscosity
        return [*self.conductivity, *filter(None, others)]

    @property
    def inputs(self) -> list[Value]:
        return [self.shape, *self.materials, *filter(None, [self.f, self.total]), *self.force]

    def at(self, time: float) -> Region:
        held, f, total = (value and value.at(time) for value in (self.held, self.f, self.total))
        force = tuple(value.at(time) for value in self.force)
        return replace(self, held=held, f=f, total=total, force=force)

    def for_heat(self, is_steady: bool) -> Region:
        """Without a flow's keys, but with the same cells. What stays at rest carries nothing."""
        capacity = None if self.solid and is_steady else self.capacity
        solid = False if self.has_material else None
        return replace(self, shift=None, capacity=capacity, solid=solid, viscosity=None, force=())


Faces = tuple[tuple[Boundary, Boundary], ...]  # the two across each axis


def _faces_at(faces: Faces, time: float) -> Faces:
    def face(boundary: Boundary) -> Boundary:
        return replace(boundary, values=tuple(value.at(time) for value in boundary.values))

    return tuple((face(low), face(high)) for low, high in faces)


@dataclass(frozen=True)
class Temperature:
    """The table [temperature] of a flow, with the names that a `Case` has."""

    shift: float
    conductivity: tuple[float, ...]
    capacity: float
    varying: dict[str, Value]
    f: Value
    boundaries: Faces
    initial: tuple[Value, ...]
    buoyancy: tuple[Value, ...]  # along each axis, or empty

    def at(self, time: float) -> Temperature:
        return replace(self, f=self.f.at(time), boundaries=_faces_at(self.boundaries, time))


@dataclass(frozen=True)
class Timing:
    """The table [time]."""

    snapshots: tuple[float, ...]  # ascending, from zero to the end
    tolerance: float
    step: float | None  # unless the steps choose themselves
    probes: tuple[tuple[float, ...], ...]

    @property
    def end(self) -> float:
        return self.snapshots[-1]

    @property
    def shortest_interval(self) -> float:
        """Between two snapshots."""
        return min(late - early for early, late in itertools.pairwise(self.snapshots))

    @property
    def instant(self) -> float:
        """Times that are closer are one. Data are taken so much earlier, and so before a jump."""
        return INSTANT * self.end


@dataclass(frozen=True)
class Settings:
    method: str
    tolerance: float
    max_rank: int
    max_iterations: int
    named: frozenset[str] = frozenset()  # the keys that the user has set
    # Whether to give up at `max_rank`, where else the best answer is returned.
    gives_up: bool = False
    # The most columns into which a source is streamed, unless `max_rank` decides.
    max_columns: int = 0
    # Whether another engine follows if this one gives up, so that it need not try its hardest.
    has_fallback: bool = False

    @property
    def is_whole_grid(self) -> bool:
        return self.method == "full"

    @property
    def rank_failure(self) -> str:
        return f"the solution needs more than solver.max_rank = {self.max_rank}"

    @property
    def iteration_failure(self) -> str:
        return f"solver.max_iterations = {self.max_iterations} was reached"


@dataclass(frozen=True)
class Case:
    equation: Equation
    axes: tuple[Axis, ...]
    layout: str
    viscosity: float  # if it varies, one; or in a `FlowProblem`, that to which the rest is relative
    shift: float  # zero if it varies
    conductivity: tuple[float, ...]  # along each axis; one where it varies
    density: float  # zero where there is no inertia
    capacity: float  # what multiplies the rate of change, for a flow its density; one if it varies
    varying: dict[str, Value]  # the coefficients that vary in space, by key, such as "shift"
    velocity: tuple[Value, ...]  # that carries a scalar, if any
    regions: tuple[Region, ...]  # a later material replaces an earlier one
    sources: dict[str, Value]  # by the field whose equation each enters; the divergence is "p"'s
    boundaries: Faces
    exact: dict[str, Value]
    solver: Settings
    # What a run in time starts from, or the first guess of a nonlinear solve. It is empty for zero.
    initial: tuple[Value, ...]
    time: Timing | None
    resolved: dict[str, Any]  # the case as a document, with every default filled in
    files: tuple[Path, ...]  # all that its data come from
    blocks: Medium | None = None  # its medium, once that has proved to be made of blocks
    temperature: Temperature | None = None
    unknown: str = "u"  # what messages call a scalar

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def fields(self) -> dict[str, str]:
        return self.equation.fields(self.ndim) | ({"T": "temperature"} if self.temperature else {})

    @property
    def heat(self) -> Case:
        """The equation of a flow's temperature, as Poisson's with a velocity that is still zero."""
        own = self.temperature
        assert own
        return replace(
            self,
            equation=POISSON,
            layout=POISSON.layouts[0],
            shift=own.shift,
            conductivity=own.conductivity,
            density=0.0,
            capacity=own.capacity,
            varying=own.varying,
            velocity=(Value("velocity", number(0)),) * self.ndim,
            regions=tuple(region.for_heat(not self.time) for region in self.regions),
            sources={"u": own.f},
            boundaries=own.boundaries,
            exact={},
            solver=self.solver
            if self.solver.is_whole_grid
            else replace(self.solver, method="cross"),
            initial=own.initial,
            resolved=self.resolved | self.resolved["temperature"],
            temperature=None,
            unknown="T",
        )

    @property
    def scalar(self) -> Case:
        """That which has the conductivity: its `heat`, or else itself."""
        return self.heat if self.temperature else self

    @property
    def buoyancy(self) -> tuple[Value, ...]:
        return self.temperature.buoyancy if self.temperature else ()

    @property
    def viscosities(self) -> list[Value]:
        """Those of the top level and of the regions. It is empty if one number holds everywhere."""
        given = self.varying.get("viscosity"), *(region.viscosity for region in self.regions)
        return list(filter(None, given))

    @property
    def laws(self) -> list[Law]:
        return [value.law for value in self.viscosities if value.law]

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(axis.cells for axis in self.axes)

    @property
    def inputs(self) -> list[Value]:
        """The sources, the boundary data, the media, and the first guess."""
        faces = (boundary for pair in self.boundaries for boundary in pair)
        data = (value for face in faces for value in face.values)
        sources, varying = self.sources.values(), self.varying.values()
        regions = (value for region in self.regions for value in region.inputs)
        found = [*sources, *data, *varying, *self.velocity, *regions, *self.initial]
        if self.temperature:
            found += [*self.buoyancy, *replace(self.heat, regions=(), velocity=()).inputs]
        return found

    @property
    def is_diagonal(self) -> bool:
        """Whether sines and cosines diagonalise its operators."""
        kinds = {boundary.kind for pair in self.boundaries for boundary in pair}
        is_uniform = not (self.varying or self.regions) and all(self.conductivity)
        moves = self.velocity or self.density or self.time or self.temperature
        return is_uniform and not (moves or kinds & {"robin", "influx"})

    @property
    def has_solids(self) -> bool:
        return any(region.solid for region in self.regions)

    @property
    def unsteady(self) -> list[Value]:
        """The inputs that depend on `t`."""
        return [value for value in self.inputs if value.unsteady]

    def at(self, time: float) -> Case:
        """With the data of that moment."""
        return replace(
            self,
            velocity=tuple(value.at(time) for value in self.velocity),
            regions=tuple(region.at(time) for region in self.regions),
            sources={name: value.at(time) for name, value in self.sources.items()},
            boundaries=_faces_at(self.boundaries, time),
            temperature=self.temperature and self.temperature.at(time),
        )

    def coefficient(self, key: str, axis: int = 0) -> Value:
        """`axis` matters only for a coefficient with a value for each."""
        uniform = getattr(self, key)
        if isinstance(uniform, tuple):
            uniform = uniform[axis]
        if isinstance(self.resolved.get(key), list):
            key = f"{key}[{axis}]"
        return self.varying.get(key) or Value(key, number(uniform))
