"""Where a medium jumps on planes, the nearest medium of blocks starts and preconditions the loop.

The loop's bases then have columns of their own in each interval, as the solver for blocks needs.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.case.medium import NO_REGION, Medium
from mpilr.engines.adaptive.separable_bounds import jumps, largest_ratio
from mpilr.engines.blocks.bases import IntervalBases, Modes
from mpilr.engines.blocks.candidates import Candidates, Intervals
from mpilr.engines.blocks.corners import Corners
from mpilr.engines.blocks.network import Network
from mpilr.engines.blocks.solver import BoxSolver, Sizes
from mpilr.engines.blocks.space import BoxSpace
from mpilr.equations.scalar.pores import ANCHORED
from mpilr.equations.scalar.problem import Transport
from mpilr.operators.coefficients import Coefficient
from mpilr.operators.stencil import Bases
from mpilr.parallel.comm import Comm
from mpilr.tensor import cores, slabs
from mpilr.tensor.piecewise import Cuts, Piecewise

# By the number of axes: with more intervals along any, shared columns are fewer than their own.
MOST_INTERVALS = {2: 24, 3: 8}
# The blocks stand in for a medium that differs from them by no more than this factor.
MOST_MISMATCH = 30.0
# The importance of the layers that the first bases leave out.
FIRST_OMISSION = 1e-6
# What splitting may lose of the length of a new column, and of an old one.
NEW_LOSS, OLD_LOSS = 0.7, 1e-9
# What the inverse leaves of its error. It must be nearly linear, since it serves as a norm.
ACCURACY = 1e-4


class NearestBlocks:
    """All is collective."""

    def __init__(self, problem: Transport, medium: Medium) -> None:
        self.comm, self._tolerance = problem.comm, problem.case.solver.tolerance
        labels = Piecewise.uniform(problem.case.cells, ANCHORED)
        self._corners = Corners(Network(problem, medium, labels))
        self._intervals = [Intervals(self.comm, cuts) for cuts in medium.cuts]

    def layers(self, axis: int) -> Array:
        """Own rows of the columns that the geometry calls for."""
        reaches = self._corners.network.reaches(axis)
        candidates = Candidates(self._intervals[axis], reaches, self._tolerance)
        bases = IntervalBases.of(candidates, np.empty((0, 0)))
        return _columns(bases, bases.modes(FIRST_OMISSION))

    def split(self, axis: int, old: Array, new: Array) -> Array:
        """Orthonormal columns, each within an interval, for those two sets of such columns."""
        along, weight = self._intervals[axis], NEW_LOSS / OLD_LOSS
        blocks = {i: [along.powers(i), weight * old[x], new[x]] for i, x in along.rows.items()}
        bases = IntervalBases(along, blocks, NEW_LOSS / math.sqrt(len(along.cells)))
        return _columns(bases, bases.modes(0.0))

    def in_bases(self, bases: Bases) -> BlockInverse:
        """Their span must be one that `split` gives."""
        modes, turns = [], []
        for along, columns in zip(self._intervals, bases.columns, strict=True):
            blocks = {i: [along.powers(i), columns[rows]] for i, rows in along.rows.items()}
            own = IntervalBases(along, blocks, finest=0.5)  # Each share is zero or one.
            modes.append(own.modes(0.0))
            turns.append(own.coordinates(modes[-1], columns))
        return BlockInverse(self._corners, modes, turns)


class BlockInverse:
    """`turns` takes the coordinates in the loop's bases to those in the `modes`."""

    def __init__(self, corners: Corners, modes: list[Modes], turns: list[Array]) -> None:
        self._turns = turns
        self._solver = functools.cache(lambda team: BoxSolver(corners, BoxSpace(team, modes)))

    def __call__(self, team: Comm, part: Array) -> Array:
        solver, load = self._solver(team), cores.multiply_all(team, part, self._turns)
        residual = solver.system.outflow(solver.space.zeros(), load)
        sides, _ = solver.correction(residual, Sizes(ACCURACY, 1.0), Sizes(0.0, math.inf))
        core = solver.system.inside(sides, load)
        return cores.multiply_all(team, core, [turn.T for turn in self._turns])


def nearest_blocks(problem: Transport, anchor: float) -> NearestBlocks | None:
    """None unless a few blocks stand in well for the medium. `anchor` adds to the shift."""
    comm, cells = problem.comm, problem.case.cells
    conductivities = list({id(k): k for k in problem.conductivities}.values())
    # A shift that is below this matters little beside conduction.
    floor = problem.least_conductivity / problem.longest**2
    shift = problem.shift
    sink = Coefficient(
        shift.key, slabs.total([shift.term], floor), shift.least + floor, shift.most + floor, 0.0
    )
    cuts = tuple(map(_cuts, jumps([*conductivities, sink]), cells))
    if not 1 < max(map(len, cuts)) - 1 <= MOST_INTERVALS[len(cells)]:
        return None
    for coefficient in [*conductivities, sink]:
        field = _at_centres(coefficient, cuts)
        blocks = Coefficient("", field.tensor(comm), field.values.min(), field.values.max(), 0.0)
        if largest_ratio(coefficient, blocks) * largest_ratio(blocks, coefficient) > MOST_MISMATCH:
            return None
    zero = Piecewise.uniform(cells, 0.0)
    medium = Medium(
        conductivity=tuple(_at_centres(k, cuts) for k in problem.conductivities),
        shift=Piecewise(cuts, _at_centres(shift, cuts).values + anchor),
        capacity=zero,
        contact=zero,
        owner=Piecewise.uniform(cells, NO_REGION),
        held=zero,
        cells={},
        transfers={
            (wall.axis, wall.side): Piecewise.uniform(cells, slabs.mean(wall.transfer.term))
            for wall in problem.walls
            if wall.transfer
        },
    )
    return NearestBlocks(problem, medium)


def _cuts(starts: Indices, length: int) -> Indices:
    return np.union1d(starts, [0, length])


def _at_centres(coefficient: Coefficient, cuts: Cuts) -> Piecewise:
    term, centres = coefficient.term, [(own[:-1] + own[1:]) // 2 for own in cuts]
    values = term.comm.broadcast(slabs.entries(term, centres))
    return Piecewise(cuts, np.maximum(values, coefficient.least))


def _columns(bases: IntervalBases, modes: Modes) -> Array:
    return bases.factor(modes, np.eye(len(modes.values)))
