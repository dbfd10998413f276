"""Takes the pressure that only balances a force out of a flow, and puts it back after the solve.

Gravity may be a billion times the stresses that drive the flow, and would swamp their digits.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpilr import limits
from mpilr.arrays import EPSILON, Array, without
from mpilr.case.equations import SEMI_STAGGERED
from mpilr.case.sampling.data import Data
from mpilr.case.value import Value
from mpilr.control.run import PROMISE, ErrorBound, Outcome, Run, SolvedField
from mpilr.equations.flow.potential import (
    Potential,
    is_unlayered_gradient,
    layered_potential,
    path_potential,
)
from mpilr.equations.flow.spectrum import without_checkerboard
from mpilr.equations.flow.weak import vanishing_note
from mpilr.grid.axis import COMPONENTS
from mpilr.operators.coefficients import checked
from mpilr.parallel.rows import own_indices
from mpilr.tensor import rounding, slabs
from mpilr.tensor.compress import compress
from mpilr.tensor.entrywise import uniform_columns
from mpilr.tensor.slabs import Term
from mpilr.tensor.stream import Stream
from mpilr.tensor.tucker import Tensor, constant, dots

if TYPE_CHECKING:
    from mpilr.equations.flow.data import FlowData

# The potential is taken out if it exceeds the rest of the pressure, as guessed, by this factor.
DOMINANT = 3.0
# The root mean square of a pressure that rises evenly, over its range; and Poiseuille's friction.
SPREAD, FRICTION = 0.3, 12.0
# Round-off is rough, so it moves the fluid by at most this share of what a smooth error would.
ROUGHNESS = 0.2
# The share of the promise that may go to the round-off of the subtraction.
ROUND_OFF_SHARE = 0.25


def hydrostatic_part(flow: FlowData) -> Hydrostatic | None:
    """None unless it would dwarf the rest of the pressure. Collective."""
    if not (driven := sum(bool(force.terms) for force in flow.force)):
        return None
    case, forces = flow.case, [force.term(flow.comm) for force in flow.force]
    may_cross = driven > 1 and case.layout != SEMI_STAGGERED
    if may_cross and is_unlayered_gradient(forces, case.axes):
        potential = path_potential(forces, case.axes)
    else:
        potential = layered_potential(forces, case.axes)
    speed = flow.imposed_speed
    friction = speed * (FRICTION * case.viscosity / flow.width**2 + case.shift)
    rest = case.density * speed**2 + SPREAD * friction * max(axis.length for axis in case.axes)
    for force, gradient, axis in zip(forces, potential.gradient, case.axes, strict=True):
        rest += SPREAD * axis.length * _typical([force, *(-term for term in gradient)])
    if (size := _typical(potential.values)) <= DOMINANT * rest:
        return None
    part = Hydrostatic(flow, potential, size)
    rest += max((data.typical for data in part.faces.values()), default=0.0)
    return part if size > DOMINANT * rest else None


class Hydrostatic:
    """`forces` and the pressure's `faces` are what the potential leaves. All is collective."""

    def __init__(self, flow: FlowData, potential: Potential, size: float) -> None:
        self.flow, self.potential, self.size = flow, potential, size
        # Root mean squares of what the subtraction has lost.
        self._force_noise = self._face_noise = 0.0
        self.forces = list(map(self._force_left, range(flow.case.ndim)))
        sums = {face: self._face_terms(*face) for face in flow.openings.faces}
        middles = [_middle_entry(terms) for terms in sums.values()] or [0.0]
        level = float(np.clip(0.0, min(middles), max(middles)))
        self.faces = {face: self._face_left(face, terms, level) for face, terms in sums.items()}
        self.level = flow.openings.level + level

    def _force_left(self, axis: int) -> Data:
        force = self.flow.force[axis]
        terms = [force.term(self.flow.comm), *(-term for term in self.potential.gradient[axis])]
        if not (tensors := slabs.low_rank(terms)):
            self._force_noise += EPSILON * force.typical
            rest = slabs.expanded(terms)
            return replace(force, terms=(rest,), norm=rest.norm())
        across = without(uniform_columns(tensors[0]), axis)
        is_layered = len(tensors) == 2 and all(row is not None for row in across)
        if is_layered and not self.flow.case.axes[axis].periodic:  # Nothing is left, nor lost.
            return replace(force, terms=(), norm=0.0)
        left, lost = _left(force, tensors)
        self._force_noise += max(lost, EPSILON * force.typical)
        return left

    def _face_terms(self, axis: int, side: int) -> list[Tensor]:
        """The given pressure, less the potential half a cell beyond the last centre."""
        outward = (2 * side - 1) * self.flow.case.axes[axis].step / 2
        terms = [*self.potential.values, *(t * outward for t in self.potential.gradient[axis])]
        end = functools.partial(_end_row, side)
        on_face = [-_as_tensor(term.mapped(axis, end, 1)) for term in terms]
        return [*self.flow.openings.faces[axis, side].tensors, *on_face]

    def _face_left(self, face: tuple[int, int], terms: list[Tensor], level: float) -> Data:
        uniform = constant(self.flow.comm, terms[0].shape, -level)
        left, lost = _left(self.flow.openings.faces[face], [*terms, uniform])
        if left.terms:  # Else the face is hydrostatic to its last digit, and is taken to be so.
            self._face_noise = max(self._face_noise, lost, EPSILON * self.size)
        return left

    def restored(self, outcome: Outcome, run: Run, earlier_notes: int) -> Outcome | None:
        """With the whole pressure; None if that cannot be had from this solve after all.

        The solve has added the notes after the `earlier_notes`.
        """
        rest, settings = outcome.fields["p"], outcome.settings
        terms = [term for term in self._values() if term.magnitude()]
        whole = slabs.total([rest.tensor, *terms], self.level)
        norm = slabs.norm([whole])
        is_too_large = isinstance(whole, Tensor) and max(whole.ranks) > settings.max_rank
        if 2 * norm < rest.bound.norm or (is_too_large and not settings.gives_up):
            return None
        fields, failure = dict(outcome.fields), outcome.failure
        limit = ROUND_OFF_SHARE * PROMISE * settings.tolerance
        velocity = {name: fields[name] for name in COMPONENTS[: self.flow.case.ndim]}
        speed, noise = (
            math.hypot(*(f.bound.norm for f in velocity.values())),
            self._speed_noise(fields.get("viscosity")),
        )
        if vanishing_note("pressure") in run.notes:
            run.notes.remove(vanishing_note("pressure"))
        elif note := self._pressure_note(rest.bound.norm, norm, limit):
            run.note(note)
        if noise >= limit * speed:
            if ROUGHNESS * speed <= noise and not self.flow.must_move:
                run.notes[earlier_notes:] = [vanishing_note("velocity")]
            else:
                failure = failure or (
                    f"the round-off of the hydrostatic pressure leaves the velocity an error of "
                    f"{noise / speed:.0e}; loosen solver.tolerance, or leave that part out"
                )
        for name, field in velocity.items():
            fields[name] = _with_error(field, noise, noise * FRICTION / self.flow.width)
        noise = self._pressure_noise(norm)
        pressure = replace(rest, tensor=whole, bound=replace(rest.bound, norm=norm))
        fields["p"] = _with_error(pressure, noise, noise * self.flow.pressure_space.steepest)
        return replace(outcome, fields=fields, failure=failure)

    def _values(self) -> Sequence[Term]:
        """The potential's terms, with no part in the kernel that the solver keeps out."""
        comm, case, values = self.flow.comm, self.flow.case, slabs.low_rank(self.potential.values)
        if not values or case.layout != SEMI_STAGGERED or not any(n % 2 for n in case.cells):
            return self.potential.values
        alternating = [(-1.0) ** own_indices(comm, n) / math.sqrt(n) for n in case.cells]
        ones = without_checkerboard([constant(comm, case.cells, 1.0)], alternating)
        weight = -dots(values, ones).sum() / dots(ones, ones).sum()
        changes = without_checkerboard(values, alternating)[len(values) :]
        return [*values, rounding.rounded([*changes, *(term * weight for term in ones)]).tensor]

    def _speed_noise(self, viscosity: SolvedField | None) -> float:
        """What the subtraction's round-off does to the velocity, in the 2-norm."""
        flow = self.flow
        softest = min(space.smallest_eigenvalue() for space in flow.spaces)
        push = ROUGHNESS * (self._force_noise + self._face_noise * math.sqrt(softest))
        least = flow.case.viscosity
        if viscosity and flow.case.laws:  # The case has only a typical one.
            data = Data(Value("viscosity", viscosity.tensor), viscosity.points)
            least = checked(data, viscosity.tensor, is_signed=True).least
        resistance = least * softest + flow.case.viscosity * flow.shift
        return push / resistance * math.sqrt(math.prod(flow.case.cells))

    def _pressure_noise(self, norm: float) -> float:
        case = self.flow.case
        pushed = self._force_noise * max(axis.length for axis in case.axes) + self._face_noise
        return pushed * math.sqrt(math.prod(case.cells)) + 4 * EPSILON * norm

    def _pressure_note(self, rest: float, norm: float, limit: float) -> str:
        noise = self._pressure_noise(norm)
        if not limit * rest < ROUND_OFF_SHARE * noise < rest:
            return ""
        return (
            f"p differs from the hydrostatic pressure by only {rest / norm:.1e} of it, so "
            f"round-off leaves that difference a relative error of up to {noise / rest:.1e}; "
            "leave the hydrostatic part out to get more digits"
        )


def _left(data: Data, terms: Sequence[Tensor]) -> tuple[Data, float]:
    """(the data with that sum in place of their own, the root mean square that rounding lost)."""
    found = rounding.rounded(terms)
    left = replace(data, terms=(found.tensor,) if found.norm else (), norm=found.norm)
    return left, found.error / math.sqrt(math.prod(terms[0].shape))


def _as_tensor(face: Term) -> Tensor:
    if isinstance(face, Tensor):
        return face
    return compress(Stream(face.comm, face.shape, face.read), limits.RANK, 0.0).tensor


def _typical(terms: Sequence[Term]) -> float:
    """The root mean square of a sum, quickly, and only to 1e-8 of its terms."""
    squares = math.fsum(slabs.dot(terms, term) for term in terms)
    return math.sqrt(max(squares, 0.0) / math.prod(terms[0].shape))


def _middle_entry(terms: Sequence[Tensor]) -> float:
    middle = [np.array([count // 2]) for count in terms[0].shape]
    return terms[0].comm.broadcast(math.fsum(slabs.entries(t, middle).item() for t in terms))


def _end_row(side: int, columns: Array) -> Array:
    return columns[[-side]]


def _with_error(field: SolvedField, error: float, gradient: float) -> SolvedField:
    bound = field.bound
    return replace(
        field, bound=ErrorBound(bound.absolute + error, bound.gradient + gradient, bound.norm)
    )
