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
# An inverse serves while the rate, the speed and the viscosity stay within these factors.
STALE_RATE, STALE_SPEED, STALE_VISCOSITY = 1.7, 1.3, 2.0


class Effort(NamedTuple):
    margin: float  # by which GMRES outdoes its accuracy, since Newton's method has another norm
    stale: int  # the most iterations with the inverse of an earlier matrix
    most: int


FACTORISED, MULTIGRID = Effort(0.01, 20, 60), Effort(0.3, 400, 1500)


class Linearisation(NamedTuple):
    parameter: float
    carrier: Array | None  # the flow about which the fluxes are implicit, if they are
    rate: float = 0.0  # the multiple of the masses that a step in time adds


def is_factorised(case: Case) -> bool:
    return math.prod(case.cells) <= FACTORISED_CELLS[case.ndim]


class FlowMatrix:
    """A vector has own planes of all components, of any `T`, and of the pressure.

    All is collective.
    """

    def __init__(self, problem: FlowProblem, run: Run) -> None:
        self.problem, self.comm, self._run = problem, problem.comm, run
        self.system = system = SparseSystem(problem.comm, problem.system)
        self.is_factorised = is_factorised(problem.case)
        # The share of a cell that each entry has; zero where a wall or a solid fixes it.
        self.weights = np.ones(system.ends[-1], np.float32)
        *moving, pressure = system.split(self.weights).values()
        velocity = moving[: problem.case.ndim]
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
        self._counts = [int(np.count_nonzero(part)) for part in moving]
        self._free_weights = self.weights[self._is_free][: sum(self._counts)].astype(float)
        self._is_wet, self._is_singular = labels != DRY, list(problem.is_singular)
        drag = own_values(problem.resistance.term)[self._is_wet] / problem.case.viscosity
        self._drag = drag + problem.medium.wall_drag
        self.masses = self.weights * np.float64(problem.density)  # before the rates of change
        system.split(self.masses)["p"][...] = 0.0
        if heat := problem.heat:
            system.split(self.masses)["T"][...] = own_values(heat.mass.coefficient)
            self._is_singular.append(heat.transport.is_singular)
        self._free_masses = self.masses[self._is_free][: sum(self._counts)]
        self._stokes: Blocks | None = None
        self._inverse: Operator | None = None
        self._inverted = (0.0, 0.0)  # its rate, and its `_sweep`
        self._inverted_viscosities = problem.viscosities

    def restate(self, problem: FlowProblem) -> None:
        """For other coefficients. If it is dear or they change little, the old inverse is tried."""
        self.problem, self.system = problem, SparseSystem(problem.comm, problem.system)
        self._stokes = None
        changes = np.divide(problem.viscosities, self._inverted_viscosities)
        is_near = max(*changes, *(1 / changes)) < STALE_VISCOSITY
        if not (is_near and (self.is_factorised or problem.case.time)):
            self._inverse = None

    @property
    def _viscosity(self) -> Array | float:
        """In the cells that have a pressure."""
        stress = self.problem.stress
        return own_values(stress.viscosity.term)[self._is_wet] if stress else 1.0

    def with_walls(self, problem: FlowProblem, vector: Array) -> Array:
        """With the values that are given at that problem's moment."""
        walls = zip(problem.components, problem.walls, strict=True)
        given = self.system.vector({name: slabs.total(own) for name, own in walls if own})
        return np.where(self._is_free, vector, given)

    def sizes(self, vector: Array) -> Sizes:
        ends = self.system.ends[[self.problem.case.ndim - 1, -2]]
        velocity, temperature, pressure = np.split(vector, ends)
        return Sizes(*(cores.norm(self.comm, part) for part in (velocity, pressure, temperature)))

    def centred(self, vector: Array) -> Array:
        """In place, less the means that nothing fixes."""
        vector[self._is_free] = self._centred(vector[self._is_free])
        return vector

    def _by_body(self, values: Array) -> Array:
        return self.comm.sum(np.bincount(self._bodies, values, len(self._is_floating)))

    def _centred(self, free: Array, is_pressure_only: bool = False) -> Array:
        *moving, pressure = np.split(free, np.cumsum(self._counts))
        weights = np.split(self._free_weights, np.cumsum(self._counts))
        for part, weight, is_singular in zip(moving, weights, self._is_singular, strict=False):
            if is_singular and not is_pressure_only:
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
        width, sweep, viscosity = self.problem.width, self._sweep(about), self._viscosity
        drag = self._drag + about.rate * self.problem.density
        # About what it takes, in each cell, to strain the flow at a unit rate.
        stress = viscosity + width * ((sweep if self.problem.inertia else 0.0) + width * drag)
        # GMRES measures the pressure as a velocity.
        units = np.ones(len(self._free_weights) + len(stress))
        least = min(self.comm.allgather(stress.min(initial=math.inf)))
        units[len(self._free_weights) :] = width / np.maximum(least, viscosity)
        times, rhs = self._operator(about), defect[self._is_free]

        def solved(inverse: Operator, most: int) -> Solved:
            def scaled(vector: Array) -> Array:
                return units * self._centred(inverse(self._centred(vector, is_pressure_only=True)))

            first = scaled(rhs)
            share = effort.margin * accuracy
            if error and (size := cores.norm(self.comm, first)):
                share = max(share, min(error / size, 0.1))
            found = gmres(self.comm, lambda x: scaled(times(x / units)), None, first, share, most)
            change = np.zeros_like(defect)
            change[self._is_free] = found.solution / units
            return found._replace(solution=change)

        if self._inverse and self._may_serve(about.rate, sweep):
            found = solved(self._inverse, effort.stale)
            if found.is_converged:
                return found
        self._inverse = None  # Makes room.
        self._inverse, self._inverted = self._inverse_of(about, stress), (about.rate, sweep)
        self._inverted_viscosities = self.problem.viscosities
        return solved(self._inverse, effort.most)

    def _sweep(self, about: Linearisation) -> float:
        """The peak speed, times the inertia; or if there is none, over the heat's diffusivity."""
        if about.carrier is None:
            return 0.0
        problem, end = self.problem, self.system.ends[self.problem.case.ndim - 1]
        peak = max(self.comm.allgather(np.abs(about.carrier[:end]).max(initial=0.0)))
        if problem.heat and not problem.inertia:
            peak /= problem.heat.diffusivity
        return about.parameter * peak

    def _may_serve(self, rate: float, sweep: float) -> bool:
        """Factors are dear, so only their iterations tell if the flow has moved too far."""
        rates, sweeps = (sorted(pair) for pair in zip(self._inverted, (rate, sweep), strict=True))
        is_near = sweeps[1] <= STALE_SPEED * sweeps[0] + 1 / self.problem.width
        return rates[1] <= STALE_RATE * rates[0] and (is_near or self.is_factorised)

    def _blocks(self, parameter: float, carrier: Array | None) -> Blocks:
        is_scaled = any(form.is_scaled for form in self.problem.system.forms)
        is_stokes = carrier is None and not (is_scaled and parameter != self.problem.goal)
        if is_stokes and self._stokes:
            return self._stokes
        matrix = self.system.jacobian(carrier, parameter, self._is_free, not self.is_factorised)
        blocks = Blocks.of(matrix, len(self._free_weights))
        if is_stokes:
            self._stokes = blocks
        return blocks

    def _operator(self, about: Linearisation) -> Operator:
        """On the free entries."""
        if about.carrier is None and not self.problem.case.laws:  # Else assembling would not pay.
            blocks, drag = self._blocks(about.parameter, None), about.rate * self._free_masses
            return lambda free: blocks.times(free, drag)
        linearised, whole = self.linearised(about), self.system.zeros()

        def times(free: Array) -> Array:
            whole[self._is_free] = free
            return linearised(whole)[self._is_free]

        return times

    def linearised(self, about: Linearisation) -> Operator:
        """What a change takes from the residual."""
        times = self.system.linearised(about.carrier, about.parameter)
        return (lambda x: times(x) + about.rate * self.masses * x) if about.rate else times

    def _inverse_of(self, about: Linearisation, stress: Array) -> Operator:
        problem, ndim, is_still = self.problem, self.problem.case.ndim, about.carrier is None
        drag = about.rate * self._free_masses
        if any(self._is_singular):
            drag += self._free_weights * max(axis.length for axis in problem.case.axes) ** -2 / 100
        if self.is_factorised and not is_still:
            self._stokes = None  # Makes room.
        own, inertia = self._blocks(about.parameter, about.carrier), None
        if not (self.is_factorised or is_still):
            inertia = own.momentum - self._blocks(0.0, None).momentum
        if about.rate or any(self._is_singular):
            own = own.with_drag(drag)
        if self.is_factorised:
            is_symmetric = is_still and not (about.parameter or problem.system.tangents)
            return by_penalty(own, PENALTY * stress, self._run, is_symmetric)
        is_tied = first_cells(self.comm, self._bodies) & self._is_floating[self._bodies]
        return ByMultigrid(own, inertia, self._counts, is_tied, self._viscosity, ndim, self._run)
