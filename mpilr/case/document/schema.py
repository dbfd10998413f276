"""The keys of a case and their rules: from a document to a `Case`."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpilr import limits
from mpilr.case.document.coefficients import Coefficients
from mpilr.case.document.combinations import unbuilt
from mpilr.case.document.entries import is_list
from mpilr.case.document.faces import read_faces
from mpilr.case.document.grid import GRID_KEYS, read_grid
from mpilr.case.document.regions import read_regions
from mpilr.case.document.temperature import read_temperature, temperature_of
from mpilr.case.document.timing import TIME_KEYS, read_timing
from mpilr.case.document.values import Reader
from mpilr.case.equations import (
    EQUATIONS,
    NAVIER_STOKES,
    POISSON,
    STOKES,
    VECTOR_KEYS,
    Coefficient,
    Equation,
)
from mpilr.case.model import DEFAULT_MAX_RANK, Case, Faces, Region, Settings, Temperature, Timing
from mpilr.case.value import Value
from mpilr.errors import InputError
from mpilr.grid.axis import Axis, faces_of
from mpilr.spelling import match, shown

SOLVER_KEYS = ("method", "tolerance", "max_rank", "max_iterations")
SECTIONS = (
    *("grid", "parameters", "regions", "source", "boundary"),
    *("time", "initial", "exact", "solver"),
)

HEAT_HOMES = dict.fromkeys(
    ("conductivity", "capacity", "f"),
    'it is only for equation = "poisson", or belongs under [temperature]',
)
FLOW_HOMES = {
    "temperature": 'it is only for a flow; with equation = "poisson", u is the temperature'
}

DEFAULT_TOLERANCE = 1e-8
DEFAULT_MAX_ITERATIONS = 500


def _solver_keys(equation: Equation) -> tuple[str, ...]:
    return (*SOLVER_KEYS, "initial") if equation.is_flow else SOLVER_KEYS


def _misplaced(equation: Equation) -> dict[str, str]:
    """Where each key belongs, for one that is found elsewhere."""
    homes = {
        "time": TIME_KEYS,
        "grid": GRID_KEYS,
        "solver": _solver_keys(equation),
        "source": equation.sources,
    }
    return {
        **{
            key: f'it is only for equation = "{other.name}"'
            for other in reversed(EQUATIONS.values())
            for key in (*other.top_keys, *other.sources, *_solver_keys(other))
        },
        **(HEAT_HOMES if equation.is_flow else FLOW_HOMES),
        **{key: f"it belongs under [{home}]" for home, keys in homes.items() for key in keys},
        **dict.fromkeys(
            ("equation", *equation.top_keys), "it belongs at the top, before any [table]"
        ),
    }


def validate(document: Mapping[str, Any], folder: Path, must_use: tuple[str, ...] = ()) -> Case:
    """Raises one `InputError` with every fault. Formulas must use the parameters `must_use`."""
    reader = Reader(folder)
    with reader.collecting():
        case = _Schema(reader, document).case()
        for name in must_use:
            if name not in reader.used and not reader.errors:
                reader.error(
                    f"parameters.{name}",
                    f"no formula uses it; in use: {', '.join(sorted(reader.used)) or 'none'}",
                )
    return case


class _Schema:
    def __init__(self, reader: Reader, document: Mapping[str, Any]) -> None:
        self.reader = reader
        self.equation = self._equation(document)
        self.misplaced = _misplaced(self.equation)
        keys = ("equation", *self.equation.top_keys, *SECTIONS)
        if self.equation.is_flow:
            keys += ("temperature",)
        self.top = reader.table(document, "", keys, self.misplaced)
        self.resolved: dict[str, Any] = {"equation": self.equation.name}

    def _equation(self, document: Mapping[str, Any]) -> Equation:
        given = [item for key, item in document.items() if match(key, ["equation"])]
        with self.reader.at("equation"):
            if not given:
                raise InputError(
                    'missing; write equation = "stokes", "navier-stokes" or "poisson" at the top'
                )
            return EQUATIONS[self.reader.choice(given[0], tuple(EQUATIONS))]
        # A guess, so that the other errors can be reported too.
        words = shown(given).lower() + str(
            [list(v) for v in document.values() if isinstance(v, Mapping)]
        )
        if "nav" in words or "density" in document:
            return NAVIER_STOKES
        return POISSON if any(word in words for word in ("'f'", "po", "lapl")) else STOKES

    def section(self, name: str, keys: tuple[str, ...] | list[str]) -> dict[str, Any]:
        return self.reader.table(self.top.get(name, {}), name, keys, self.misplaced)

    def case(self) -> Case:
        reader = self.reader
        grid = self.section("grid", GRID_KEYS)
        if is_list(grid.get("cells")) and len(grid["cells"]) == 2:
            reader.ndim = 2
        reader.has_time = "time" in self.top
        if self.equation.is_flow:
            reader.state = ("T", "shear_rate") if "temperature" in self.top else ("shear_rate",)
        parameters = reader.read_parameters(self.top.get("parameters", {}))
        for key in self._rules:  # They lead the resolved case.
            self.resolved[key] = None
        self.resolved["grid"] = read_grid(reader, grid, self.equation)
        layout = self.resolved["grid"]["layout"]
        timing = self._timing()
        coefficients = Coefficients(reader, self.top, self._rules, "")
        constants, varying = coefficients.constants, coefficients.varying
        self.resolved |= coefficients.resolved
        velocity = self._velocity()
        self.resolved["parameters"] = parameters
        regions = self._regions()
        sources = self._sources()
        faces = self.section("boundary", ["default", *faces_of(reader.ndim)])
        boundaries, self.resolved["boundary"] = read_faces(reader, faces, self.equation, layout)
        exact = self._exact()
        solver = self._solver(timing)
        viscosities = [*varying.values(), *(region.viscosity for region in regions)]
        initial = self._initial(has_law=any(value and value.law for value in viscosities))
        temperature = self._temperature(boundaries, initial.get("T", ()))
        self._refuse_stray_coefficient()
        axes = tuple(
            Axis(axis.start, axis.stop, axis.cells, faces[0].kind == "periodic")
            for axis, faces in zip(reader.axes, boundaries, strict=False)
        )
        case = Case(
            equation=self.equation,
            axes=axes,
            layout=layout,
            viscosity=constants.get("viscosity", 1.0),
            shift=constants["shift"],
            conductivity=constants.get("conductivity", (1.0,) * reader.ndim),
            density=constants["density"] if self.equation.is_nonlinear else 0.0,
            capacity=constants.get("density" if self.equation.is_flow else "capacity", 1.0),
            varying=varying,
            velocity=velocity,
            regions=regions,
            sources=sources,
            boundaries=boundaries,
            exact=exact,
            solver=solver,
            initial=initial.get(self.equation.initial_key, ()),
            time=timing,
            resolved=self.resolved,
            files=tuple(reader.files),
            temperature=temperature,
        )
        for key, cause in unbuilt(case):
            reader.error(key, cause)
        return case

    @property
    def _rules(self) -> dict[str, Coefficient]:
        """Of the coefficients that this case has."""
        return {
            key: rule
            for key, rule in self.equation.coefficients.items()
            if not rule.is_of_time or key in self.top or "time" in self.top
        }

    @property
    def _carried(self) -> list[str]:
        """The fields that a flow carries."""
        return ["T"] if "temperature" in self.top else []

    def _timing(self) -> Timing | None:
        if not self.reader.has_time:
            return None
        timing, self.resolved["time"] = read_timing(self.reader, self.section("time", TIME_KEYS))
        self.reader.start = timing.instant
        return timing

    def _temperature(self, faces: Faces, initial: tuple[Value, ...]) -> Temperature | None:
        buoyancy, entry = self.reader.vector(self.top.get("buoyancy", 0), "buoyancy")
        if all(value.is_zero for value in buoyancy):
            buoyancy = ()
        if "temperature" not in self.top:
            if buoyancy:
                self.reader.error("buoyancy", "it multiplies T, so it needs a table [temperature]")
            return None
        self.resolved["buoyancy"] = entry
        temperature, self.resolved["temperature"] = read_temperature(
            self.reader, self.top["temperature"], faces, initial, buoyancy
        )
        return temperature

    def _velocity(self) -> tuple[Value, ...]:
        values, entry = self.reader.vector(self.top.get("velocity", 0), "velocity")
        if all(value.is_zero for value in values):
            return ()
        self.resolved["velocity"] = entry
        return values

    def _regions(self) -> tuple[Region, ...]:
        raw = self.top.get("regions", {})
        regions, entry = read_regions(self.reader, raw, self.equation, self.misplaced)
        if regions:
            self.resolved["regions"] = entry
        return regions

    def _refuse_stray_coefficient(self) -> None:
        """A key typed below [parameters] by mistake would silently leave its default in force."""
        carried = () if self.equation.is_flow else ("velocity",)
        if "temperature" in self.top:
            carried = ("buoyancy",)
        for name in self.reader.parameters:
            key = match(name, self.misplaced)
            is_material = key in ("viscosity", "density", "capacity") and key in self._rules
            if is_material and key not in self.top:
                self.reader.error(
                    f"parameters.{name}", f'this sets nothing; add {key} = "{name}" at the top'
                )
            elif (
                key
                and key in (*self._rules, *carried, *SOLVER_KEYS)
                and name not in self.reader.used
                and not self.reader.errors
            ):
                self.reader.error(
                    f"parameters.{name}", f"no formula uses it; {self.misplaced[key]}"
                )

    def _sources(self) -> dict[str, Value]:
        given = self.section("source", self.equation.sources)
        values: tuple[Value, ...] = ()
        resolved = self.resolved["source"] = {}
        for key in self.equation.sources:
            found, resolved[key] = self._values(key, given.get(key, 0), "source")
            values += found
        # Only where the grid is at fault can a vector have the wrong length.
        return dict(zip(self.equation.fields(self.reader.ndim), values, strict=False))

    def _values(self, key: str, raw: Any, table: str) -> tuple[tuple[Value, ...], Any]:
        """(one value, or one for each axis; the entry in the resolved case)."""
        dotted, is_source = f"{table}.{key}", table == "source"
        if key in VECTOR_KEYS:
            return self.reader.vector(raw, dotted, is_source)
        value, entry = self.reader.value(raw, dotted, is_source)
        return (value,), entry

    def _exact(self) -> dict[str, Value]:
        given = self.section("exact", [*self.equation.fields(self.reader.ndim), *self._carried])
        pairs = {name: self.reader.value(raw, f"exact.{name}") for name, raw in given.items()}
        self.resolved["exact"] = {name: entry for name, (_, entry) in pairs.items()}
        return {name: value for name, (value, _) in pairs.items()}

    @functools.cached_property
    def _given_solver(self) -> dict[str, Any]:
        return self.section("solver", _solver_keys(self.equation))

    def _solver(self, timing: Timing | None) -> Settings:
        reader, given = self.reader, self._given_solver
        method = self.equation.methods[0]
        tolerance = timing.tolerance if timing else DEFAULT_TOLERANCE
        iterations = DEFAULT_MAX_ITERATIONS
        with reader.at("solver.method"):
            method = reader.choice(given.get("method", method), self.equation.methods)
        with reader.at("solver.tolerance"):
            tolerance = reader.number(given.get("tolerance", tolerance), *limits.TOLERANCE)
        if timing and not timing.step:  # The steps are no better than what each is solved to.
            tolerance = min(tolerance, timing.tolerance)
        rank = limits.RANK if method == "full" else DEFAULT_MAX_RANK[reader.ndim]
        with reader.at("solver.max_rank"):
            rank = reader.count(given.get("max_rank", rank), 1, limits.RANK)
        with reader.at("solver.max_iterations"):
            iterations = reader.count(given.get("max_iterations", iterations), 1, limits.ITERATIONS)
        settings = Settings(method, tolerance, rank, iterations, frozenset(given))
        self.resolved["solver"] = {key: getattr(settings, key) for key in SOLVER_KEYS}
        return settings

    def _initial(self, has_law: bool) -> dict[str, tuple[Value, ...]]:
        """What the solve starts from, by key, unless that is zero."""
        reader, solver, key = self.reader, self._given_solver, self.equation.initial_key
        given = self.section("initial", [key, *self._carried])
        is_nonlinear = self.equation.is_nonlinear or has_law or self._carried
        if given and not (reader.has_time or is_nonlinear):
            reader.error(
                "initial", "a steady solve of this equation needs none; add a table [time]"
            )
        if "initial" in solver and not (reader.has_time or is_nonlinear):
            only = 'equation = "navier-stokes", a [temperature], or a law for the viscosity'
            reader.error("solver.initial", f"it is only for {only}")
        if "initial" in solver and (reader.has_time or given):
            reader.error("solver.initial", "give this as velocity, under [initial]")
        read = {name: self._values(name, raw, "initial") for name, raw in given.items()}
        if "initial" in solver:
            read[key] = reader.vector(solver["initial"], "solver.initial")
            if self._carried and (earlier := temperature_of(solver["initial"], read[key][0])):
                value, entry = reader.value(earlier, "solver.initial")
                read["T"] = (value,), entry
        read = {name: x for name, x in read.items() if not all(value.is_zero for value in x[0])}
        entries = {name: entry for name, (_, entry) in read.items()}
        if list(entries) == [key] and self.equation.is_nonlinear and not reader.has_time:
            self.resolved["solver"]["initial"] = entries[key]
        elif entries:
            self.resolved["initial"] = entries
        return {name: values for name, (values, _) in read.items()}
