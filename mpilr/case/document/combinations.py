"""Keys that are each valid, but for which no solver is built together."""

from __future__ import annotations

from collections.abc import Iterator

from mpilr.case.equations import SEMI_STAGGERED
from mpilr.case.model import Case
from mpilr.case.value import Value
from mpilr.grid.axis import face_name


def unbuilt(case: Case) -> Iterator[tuple[str, str]]:
    """(key, cause) for each."""
    usual, method = case.equation.layouts[0], case.solver.method
    if case.equation.is_flow and case.shift and case.layout != usual:
        yield "shift", f'a flow with a shift needs layout = "{usual}"'
    if method == "expsum" and case.layout == SEMI_STAGGERED and case.shift:
        yield "solver.method", 'expsum needs shift = 0 on the semi-staggered layout; use "cross"'
    if not (case.time or case.equation.is_nonlinear) and "density" in case.resolved:
        yield "density", 'it is only for equation = "navier-stokes", or for a case with [time]'
    if case.time and not (case.capacity or case.temperature):
        yield "density", "a flow in time needs a density above zero, or a [temperature]"
    for value in _materials(case):
        if value.unsteady:
            yield value.key, "only sources, face data, held values and a velocity may depend on t"
    for face in (
        (face for pair in case.heat.boundaries for face in pair) if case.temperature else ()
    ):
        if face.kind == "robin" and face.values[0].unsteady:
            yield face.values[0].key, "in a flow, the ambient may depend on t, but not the transfer"
    if case.is_diagonal:
        return
    cause = _why_not_diagonal(case)
    if case.layout != usual:
        yield "grid.layout", f'{cause} needs layout = "{usual}"'
    if method not in (methods := (case.equation.methods[0], "full")):
        yield "solver.method", '{} cannot take {}; use "{}" or "{}"'.format(method, cause, *methods)
    for axis, pair in enumerate(case.boundaries):
        for side, boundary in enumerate(pair):
            if boundary.kind == "unbounded":
                advice = "use a larger box with a Dirichlet or Robin face"
                yield (
                    f"boundary.{face_name(axis, side)}",
                    f"an unbounded face is not built for {cause}; {advice}",
                )
                return


def _materials(case: Case) -> Iterator[Value]:
    yield from case.varying.values()
    if case.temperature:
        yield from (*case.temperature.varying.values(), *case.buoyancy)
    for region in case.regions:
        yield from (x for x in (region.shape, *region.materials) if x is not region.held)


def _why_not_diagonal(case: Case) -> str:
    if case.time:
        return "a run in time"
    if case.temperature:
        return "a temperature"
    if case.varying:
        return f"a {next(iter(case.varying))} that varies"
    if case.velocity:
        return "a velocity"
    if case.regions:
        return "a region"
    if not all(case.conductivity):
        return "a conductivity of zero"
    if case.density:
        return "inertia"
    kinds = {boundary.kind for pair in case.boundaries for boundary in pair}
    return "a Robin face" if "robin" in kinds else "an influx face"
