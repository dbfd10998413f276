"""The linear equations of a flow on the whole grid, and their solution by GMRES."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, along
from mpilr.case.medium import NO_REGION
from mpilr.case.model import Case
from mpilr.control.run import Run
from mpilr.engines.sparse.saddle import Blocks, ByMultigrid, by_penalty
from mpilr.engines.sparse.system import SparseSystem
from mpilr.equations.flow.pores import DRY
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes
from mpilr.linear.krylov import Operator, Solved, gmres
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, slabs
from mpilr.tensor.bodies import first_cells
from mpilr.tensor.slabs import own_values

# The factorised matrix has the divergence as a penalty, of this weight beside the other stresses.
PENALTY = 1e3
# By the number of axes: the most cells that are factorised.
FACTORISED_CELLS = {2: math.inf, 3: 2**11}
# An inverse serves while the shift stays within this factor, and the speed within that one.
STALE_SHIFT, STALE_SPEED = 1.7, 1.3


class Effort(NamedTuple):
    margin: float  # by which GMRES outdoes its accuracy, since Newton's method has another norm
    stale: int  # the most iterations with the inverse of an earlier matrix
    most: int


FACTORISED, MULTIGRID = Effort(0.01, 20, 60), Effort(0.3, 400, 1500)


class Linearisation(NamedTuple):
    inertia: float
    carrier: Array | None  # the flow about which inertia is implicit, if it is
    shift: float = 0.0  # a uniform drag more, over the viscosity


def is_factorised(case: Case) -> bool:
    return math.prod(case.cells) <= FACTORISED_CELLS[case.ndim]


class FlowMatrix:
    """A vector has own planes of all components, and then of the pressure. All is collective."""

    def __init__(self, problem: FlowProblem, run: Run) -> None:
        self.problem, self.comm, self._run = problem, problem.comm, run
        self.system = system = SparseSystem(problem.comm, problem.system)
        self.is_factorised = is_factorised(problem.case)
        # The share of a cell that each entry has; zero where a wall or a solid fixes it.
        self.weights = np.ones(system.ends[-1], np.float32)
        *velocity, pressure = system.split(self.weights).values()
        for c, (line, part) in enumerate(zip(problem.lines, velocity, strict=True)):
            own = line.weights if c else line.weights[own_rows(self.comm, line.nodes)]
            part *= along(own, c, problem.case.ndim)
            if problem.solids:
                part *= problem.solids.holders[c] == NO_REGION
        labels = np.full(pressure.shape, DRY + 1)
        self._is_floating = np.array([False, not problem.openings.faces])
        if pores := problem.pores:
            labels = own_values(pores.maps.term(pores.labels)).astype(int)
            self._is_floating = pores.is_floating
        pressure[labels == DRY] = 0.0
        self._is_free, self._bodies = self.weights > 0, labels[labels != DRY].astype(np.int32)
        self._body_sizes = np.maximum(self._by_body(np.ones(len(self._bodies))), 1)
        self._counts = [int(np.count_nonzero(part)) for part in velocity]
        self._free_weights = self.weights[self._is_free][: sum(self._counts)].astype(float)
        drag = own_values(problem.resistance.term)[labels != DRY] / problem.case.viscosity
        self._drag = drag + problem.medium.wall_drag
        self._stokes: Blocks | None = None
        self._inverse: Operator | None = None
        self._inverted = (0.0, 0.0)  # its shift, and its speed times its inertia

    def with_walls(self, problem: FlowProblem, vector: Array) -> Array:
        """With the values that are given at that problem's moment."""
        walls = zip(problem.components, problem.walls, strict=True)
        given = self.system.vector({name: slabs.total(own) for name, own in walls if own})
        return np.where(self._is_free, vector, given)

    def sizes(self, vector: Array) -> Sizes:
        parts = np.split(vector, self.system.ends[-2:-1])
        return Sizes(*(cores.norm(self.comm, part) for part in parts))

    def centred(self, vector: Array) -> Array:
        """In place, less the means that nothing fixes."""
        vector[self._is_free] = self._centred(vector[self._is_free])
        return vector

    def _by_body(self, values: Array) -> Array:
        return self.comm.sum(np.bincount(self._bodies, values, len(self._is_floating)))

    def _centred(self, free: Array, has_velocity: bool = True) -> Array:
        *velocity, pressure = np.split(free, np.cumsum(self._counts))
        weights = np.split(self._free_weights, np.cumsum(self._counts))
        for c, (part, weight) in enumerate(zip(velocity, weights, strict=False)):
            if has_velocity and self.problem.is_singular[c]:
                total, size = self.comm.sum(np.array([part @ weight, weight.sum()]))
                part -= total / size
        if self._is_floating.any():
            means = self._by_body(pressure) / self._body_sizes
            pressure -= np.where(self._is_floating, means, 0.0)[self._bodies]
        return free

    def solve(
        self, about: Linearisation, defect: Array, accuracy: float, error: float = 0.0
    ) -> Solved:
        """The change that cancels a defect, to that relative accuracy or to about that error."""
        effort = FACTORISED if self.is_factorised else MULTIGRID
        width, rate = self.problem.width, self._rate(about)
        # About what it takes, in each cell, to strain the flow at a unit rate.
        stress = 1 + width * (rate + width * (self._drag + about.shift))
        # GMRES measures the pressure as a velocity.
        units = np.ones(len(self._free_weights) + len(stress))
        least = min(self.comm.allgather(stress.min(initial=math.inf)))
        units[len(self._free_weights) :] = width / least
        times, rhs = self._operator(about), defect[self._is_free]

        def solved(inverse: Operator, most: int) -> Solved:
            def scaled(vector: Array) -> Array:
                return units * self._centred(inverse(self._centred(vector, has_velocity=False)))

            first = scaled(rhs)
            share = effort.margin * accuracy
            if error and (size := cores.norm(self.comm, first)):
                share = max(share, min(error / size, 0.1))
            found = gmres(self.comm, lambda x: scaled(times(x / units)), None, first, share, most)
            change = np.zeros_like(defect)
            change[self._is_free] = found.solution / units
            return found._replace(solution=change)

        if self._inverse and self._may_serve(about.shift, rate):
            found = solved(self._inverse, effort.stale)
            if found.is_converged:
                return found
        self._inverse = None  # Makes room.
        self._inverse, self._inverted = self._inverse_of(about, stress), (about.shift, rate)
        return solved(self._inverse, effort.most)

    def _rate(self, about: Linearisation) -> float:
        """The inertia times the peak speed."""
        if about.carrier is None:
            return 0.0
        peak = np.abs(about.carrier[: self.system.ends[-2]]).max(initial=0.0)
        return about.inertia * max(self.comm.allgather(peak))

    def _may_serve(self, shift: float, rate: float) -> bool:
        """Factors are dear, so only their iterations tell if the flow has moved too far."""
        shifts, rates = (sorted(pair) for pair in zip(self._inverted, (shift, rate), strict=True))
        is_near = rates[1] <= STALE_SPEED * rates[0] + 1 / self.problem.width
        return shifts[1] <= STALE_SHIFT * shifts[0] and (is_near or self.is_factorised)

    def _blocks(self, inertia: float, carrier: Array | None) -> Blocks:
        is_stokes = carrier is None and not any(x.is_scaled for x in self.problem.system.forms)
        if is_stokes and self._stokes:
            return self._stokes
        matrix = self.system.jacobian(carrier, inertia, self._is_free, not self.is_factorised)
        blocks = Blocks.of(matrix, len(self._free_weights))
        if is_stokes:
            self._stokes = blocks
        return blocks

    def _operator(self, about: Linearisation) -> Operator:
        """On the free entries."""
        if about.carrier is None:
            blocks, drag = self._blocks(about.inertia, None), about.shift * self._free_weights
            return lambda free: blocks.times(free, drag)
        linearised = self.system.linearised(about.carrier, about.inertia)
        whole = self.system.zeros()

        def times(free: Array) -> Array:
            whole[self._is_free] = free
            return linearised(whole)[self._is_free]

        return times

    def _inverse_of(self, about: Linearisation, stress: Array) -> Operator:
        problem, shift, is_symmetric = self.problem, about.shift, about.carrier is None
        if any(problem.is_singular):
            shift += max(axis.length for axis in problem.case.axes) ** -2 / 100
        if self.is_factorised and not is_symmetric:
            self._stokes = None  # Makes room.
        own, inertia = self._blocks(about.inertia, about.carrier), None
        if not (self.is_factorised or is_symmetric):
            inertia = own.momentum - self._blocks(0.0, None).momentum
        if shift:
            own = own.with_drag(shift * self._free_weights)
        if self.is_factorised:
            return by_penalty(own, PENALTY * stress, self._run, is_symmetric and not about.inertia)
        is_tied = first_cells(self.comm, self._bodies) & self._is_floating[self._bodies]
        return ByMultigrid(own, inertia, self._counts, is_tied, self._run)
