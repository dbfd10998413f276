"""`mpilr.PoissonSolver` and `mpilr.StokesSolver`: set up once, applied many times."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpilr.api.solution import Solution
from mpilr.api.solving import solved
from mpilr.arrays import Array
from mpilr.case.document.load import load_case
from mpilr.case.model import Case
from mpilr.case.value import Value
from mpilr.control.run import Run
from mpilr.driver.forecast import plan_within_memory
from mpilr.driver.planning import Plan
from mpilr.driver.registry import engine_for
from mpilr.driver.solve import Engines, solve_by_plan
from mpilr.errors import InputError, NotConverged
from mpilr.fields.collection import shortfall
from mpilr.fields.media import shared_medium
from mpilr.fields.tucker import Tucker
from mpilr.grid.axis import Coordinates
from mpilr.grid.space import Space
from mpilr.parallel.launch import communicator, numerical_work
from mpilr.spelling import match, shown, suggestion

Keys = dict[str, Any]


class _Solver:
    """What the two have in common: a case that lacks only its sources."""

    def __init__(self, comm: Any, grid: Keys, solver: Keys, **top: Any) -> None:
        """None stands for a key that was not given."""
        self._comm, self._bare = communicator(comm), {"equation": top["equation"]}
        self._bare["grid"] = _given(grid)
        self._case = load_case(self._comm, _given(top) | self._bare | {"solver": _given(solver)})
        self._spaces = engine_for(self._case).spaces(self._comm, self._case)
        with numerical_work(self._comm):
            self._plan = plan_within_memory(self._comm, self._case)
            self._case = self._plan.case
            self._engines = Engines(is_repeated=True)
            self._engines.set_up(self._plan)

    def __setattr__(self, name: str, value: Any) -> None:
        """A solver is set up once, so a new setting would be ignored. A subclass has its own."""
        is_setting = not (name.startswith("_") or callable(getattr(type(self), name, None)))
        if is_setting and type(self) in (PoissonSolver, StokesSolver):
            raise AttributeError(
                f"{name}: a {type(self).__name__} is set up once and cannot be changed; "
                "make a new one with the arguments that you want"
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        case = self._case
        given = (key for key in case.equation.coefficients if key in case.resolved)
        keys = ", ".join(f"{key}={shown(case.resolved[key])}" for key in given)
        faces = ", ".join(
            f"{name} {face if isinstance(face, str) else next(iter(face))}"
            for name, face in case.resolved["boundary"].items()
        )
        return (
            f"<mpilr.{type(self).__name__} on {' x '.join(map(str, case.cells))} cells, {keys}, "
            f"tolerance={case.solver.tolerance:g}; {faces}>"
        )

    def _with_sources(self, **sources: Any) -> Case:
        read = load_case(self._comm, self._bare | {"source": sources})
        resolved = self._case.resolved | {"source": read.resolved["source"]}
        return replace(self._case, sources=read.sources, resolved=resolved)

    def _planned(self, case: Case) -> Plan:
        plan = copy.copy(self._plan)
        plan.case = case
        return plan

    def _sampled(self, value: Value, space: Space) -> Tucker:
        with numerical_work(self._comm):
            data = self._plan.sampled(value, space, Run().note)
        return Tucker(data.term(self._comm), space.points)


class PoissonSolver(_Solver):
    """Solves Poisson's equation for any `f`, with one grid, one medium and one set of faces.

    The arguments mean what the keys of a case do. With a smooth medium or a velocity, each solve
    starts from the answer of the one before. Every method is collective over `comm`.
    """

    def __init__(
        self,
        cells: Sequence[int],
        *,
        box: Sequence[Sequence[float]] | None = None,
        layout: str | None = None,
        boundary: Mapping[str, Any] | None = None,
        shift: Any = 0.0,
        conductivity: Any = 1.0,
        velocity: Any = None,
        tolerance: float | None = None,
        max_rank: int | None = None,
        comm: Any = None,
    ) -> None:
        super().__init__(
            comm,
            {"cells": cells, "box": box, "layout": layout},
            {"tolerance": tolerance, "max_rank": max_rank},
            equation="poisson",
            boundary=boundary,
            shift=shift,
            conductivity=conductivity,
            velocity=velocity,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `f` and of `u`."""
        return tuple(points.count for points in self._spaces["u"].points)

    @property
    def coordinates(self) -> tuple[Array, ...]:
        return Coordinates(self._spaces["u"].points)

    def sample(self, value: Any) -> Tucker:
        """Anything that a case allows for `source.f`, such as a formula, on the solver's points."""
        return self._sampled(self._value(value), self._spaces["u"])

    def solve(self, f: Any) -> Tucker:
        """`u` for a `Tucker`, or for anything that `sample` takes.

        Raises `NotConverged`, whose `solution` is the best `u`, if the tolerance is missed.
        """
        run, scale = Run(), 1.0
        data = (face.values[-1:] for pair in self._case.boundaries for face in pair)
        with numerical_work(self._comm):
            if isinstance(f, Tucker) and all(value.is_zero for values in data for value in values):
                # A loop may then decay past the limits on the size of data.
                scale = min(max(f._tensor.magnitude(), 1e-280), 1.0)
                f = f / scale
            plan = self._planned(replace(self._case, sources={"u": self._value(f)}))
            outcome = solve_by_plan(plan, run, self._engines)
        field, medium = outcome.fields["u"], None
        if outcome.medium and outcome.medium.left_out:
            medium = shared_medium(self._case.axes, outcome.medium, {})
        u = Tucker._solved(
            "u", replace(field, tensor=field.tensor * scale, bound=field.bound * scale), medium
        )
        if outcome.failure:
            figures = {
                "failure": outcome.failure,
                "residual": outcome.residual,
                "tolerance": self._case.solver.tolerance,
            }
            raise NotConverged(shortfall(figures), u)
        return u

    def _value(self, raw: Any) -> Value:
        if isinstance(raw, Tucker) and raw.shape == self.shape and raw._comm is self._comm:
            # Entries count as they are, unless they are known to lie elsewhere in this box.
            pairs = zip(raw._points or (), self._case.axes, strict=False)
            if not all((p.axis.start, p.axis.stop) == (a.start, a.stop) for p, a in pairs):
                raw = Tucker(raw._tensor)
        return self._with_sources(f=raw).sources["u"]


class StokesSolver(_Solver):
    """Solves Stokes's equations for one grid and one set of boundary data.

    The arguments mean what the keys of a case do. Each solve starts from the one before.
    Every method is collective over `comm`.
    """

    def __init__(
        self,
        cells: Sequence[int],
        *,
        box: Sequence[Sequence[float]] | None = None,
        layout: str | None = None,
        boundary: Mapping[str, Any] | None = None,
        viscosity: Any = 1.0,
        shift: Any = 0.0,
        tolerance: float | None = None,
        max_rank: int | None = None,
        comm: Any = None,
    ) -> None:
        super().__init__(
            comm,
            {"cells": cells, "box": box, "layout": layout},
            {"tolerance": tolerance, "max_rank": max_rank},
            equation="stokes",
            boundary=boundary,
            viscosity=viscosity,
            shift=shift,
        )

    def sample(self, value: Any, field: str) -> Tucker:
        """Any value of a case, on the points of "u", "v", "w" or "p"."""
        if (name := match(field, self._spaces)) is None:
            raise InputError(f"field: unknown field {field!r}{suggestion(field, self._spaces)}")
        read = self._with_sources(divergence=value).sources["p"]
        return self._sampled(replace(read, key="value"), self._spaces[name])

    def solve(self, force: Any = 0, divergence: Any = 0) -> Solution:
        """The flow under a force, which has a value for each axis: a `Tucker`, or any of a case.

        Raises `NotConverged`, whose `solution` is the best one found, if the tolerance is missed.
        """
        plan = self._planned(self._with_sources(force=force, divergence=divergence))
        return solved(plan, Run(), self._engines)._checked()


def _given(entries: Keys) -> Keys:
    return {key: item for key, item in entries.items() if item is not None}
