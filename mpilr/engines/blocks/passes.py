"""The passes of a solve in a medium of blocks, each with more modes than the one before.

A pass starts from the last answer and its true residual. Its modes leave a far smaller error, so
the change that it makes is the error of the pass before, and a bound on its own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import EPSILON, Array
from mpilr.case.model import Settings
from mpilr.control.run import Run
from mpilr.control.verdict import Verdict, error_scale
from mpilr.engines.blocks.bases import IntervalBases, Modes
from mpilr.engines.blocks.candidates import POLYNOMIALS
from mpilr.engines.blocks.corners import Corners
from mpilr.engines.blocks.data import BlockData, ModalData
from mpilr.engines.blocks.solver import BoxSolver, Sizes
from mpilr.engines.blocks.space import BoxSpace
from mpilr.errors import GaveUp
from mpilr.operators.coefficients import quotient
from mpilr.tensor import cores, dense

# The importance of the columns that the first bases leave out.
COARSEST = 3e-3
# A pass aims at this share of the error before it, at most. Its own error is then estimated as
# the second share of the change that it makes.
REFINEMENT, GAIN = 0.1, 0.12
# What a pass aims at, as a share of the error that would just do.
MARGIN = 0.5
# However little an interval seems to matter, each pass leaves out at most this share of the last.
LEAST_REFINEMENT = 0.25
# What an iteration leaves, as a share of the error that its bases are expected to.
ITERATION_SHARE = 0.035
MOST_PASSES = 8
# Fluxes that cancel still count for this share of their size.
LEAST_NET = 1e-6


class Omission:
    """What some modes leave out of a field: its `core` shows how much each interval matters.

    All is collective.
    """

    def __init__(self, bases: Sequence[IntervalBases], space: BoxSpace, core: Array) -> None:
        self._bases, self._modes = bases, space.modes
        found = list(map(_weights, bases, space.modes, space.column_amplitudes(core)))
        self._weights, self._omitted = zip(*space.comm.broadcast(found), strict=True)
        self._shares = np.concatenate(self._weights) * np.concatenate(self._omitted)
        self.error = dense.norm(self._shares)

    def _allowed(self, aim: float) -> list[Array]:
        """The importance that each interval may leave out, for an equal share of that error."""
        share = aim / math.sqrt(np.count_nonzero(self._shares) or 1)
        return [share / weights for weights in self._weights]

    def finer_modes(self, aim: float) -> list[Modes]:
        """That should leave this error."""
        pairs = zip(self._allowed(aim), self._omitted, strict=True)
        limits = (np.minimum(allowed, LEAST_REFINEMENT * omitted) for allowed, omitted in pairs)
        return list(map(IntervalBases.modes, self._bases, limits, self._modes))

    def fewest_modes(self, aim: float, most_omitted: float) -> list[Modes]:
        """The same, where these may be more than enough."""
        limits = (np.minimum(allowed, most_omitted) for allowed in self._allowed(aim))
        return list(map(IntervalBases.modes, self._bases, limits))


class Pass:
    """An answer in one set of bases: the values on the `sides`, and the `core` of the field.

    All is collective.
    """

    def __init__(
        self, corners: Corners, data: BlockData, bases: Sequence[IntervalBases], modes: list[Modes]
    ) -> None:
        self.network, self.comm, self.tolerance = data.network, data.comm, data.tolerance
        self.space = BoxSpace(self.comm, modes)
        self.solver = BoxSolver(corners, self.space)
        self.system = self.solver.system
        self.data = ModalData(data, bases, self.space)
        self.sides, self.core = self.space.zeros(), np.zeros_like(self.data.load)
        self.outflow = self.space.zeros()  # from each box through each of its sides
        self.sizes = Sizes(0.0, 0.0)

    def refined(self, data: BlockData, aim: float) -> tuple[Pass, float]:
        """(this answer in finer bases, the error that they should leave: `aim` at most)."""
        bases = self.data.bases
        omission = Omission(bases, self.space, self.core / (self.sizes.field or 1.0))
        aim = min(aim, REFINEMENT * omission.error)
        finer = omission.finer_modes(aim)
        found = Pass(self.solver.corners, data, bases, finer)
        transfers = list(map(Modes.transfers, finer, self.space.modes))
        found.sides, found.core = found.space.moved(self.space, transfers, self.sides, self.core)
        found.sizes = self.sizes
        return found, aim

    def iterate(self, accuracy: float) -> bool:
        """Until the field and the boxes' balances have that accuracy, relative to the `sizes`."""
        system, space, network = self.system, self.space, self.network
        self.outflow = system.outflow(self.sides, self.data.load)
        residual = self.outflow - system.leaving(self.sides, self.data.given)
        if network.has_pores:  # Round-off must not leave them a net source.
            areas = space.surface_sums(space.uniform_sides(np.ones(network.labels.shape)))
            residual -= space.uniform_sides(network.pore_means(space.surface_sums(residual), areas))
        shares = Sizes(ITERATION_SHARE * accuracy, accuracy)
        change, is_solved = self.solver.correction(residual, shares, self.sizes)
        # The sides of a good conductor cannot hold the last digits of its change, but the flux can.
        self.outflow += system.outflow(change, None)
        self.sides += change
        # Behind a ground that conducts less than its box, the side's value tells the flux better.
        np.copyto(self.outflow, system.leaving(self.sides, self.data.given), where=system.is_coated)
        self._fill_in()
        return is_solved

    def _fill_in(self) -> None:
        system, space, network = self.system, self.space, self.network
        self.core = core = system.inside(self.sides, self.data.load)
        core += self.data.held
        sums, counts = space.box_sums(core), network.is_free | network.is_held
        if network.has_pores:
            means = network.pore_means(sums, network.cells)
            core -= space.uniform_core(means)
            sums = sums - means * network.cells
        mean = sums.sum() / (network.cells * counts).sum()
        variation = cores.norm(self.comm, core - space.uniform_core(mean * counts))
        scale = error_scale(cores.norm(self.comm, core), variation, self.tolerance)
        # For each axis, side and box. Where heat both enters and leaves a face, the net counts.
        leaving: Array = np.array(space.side_sums(np.where(system.grounds > 0, self.outflow, 0.0)))
        net = np.abs(leaving.reshape(2 * len(space.axes), -1).sum(axis=1)).sum()
        flux = net + LEAST_NET * np.abs(leaving).sum() + self.data.gross_load
        self.sizes = self.comm.broadcast(Sizes(scale, float(flux)))


def solve_in_passes(
    corners: Corners, data: BlockData, bases: Sequence[IntervalBases], settings: Settings, run: Run
) -> tuple[Pass, Verdict]:
    """Collective."""
    comm, tolerance = data.comm, settings.tolerance
    found = Pass(corners, data, bases, [own.modes(COARSEST) for own in bases])
    accuracy = max(GAIN * COARSEST, tolerance / 2)
    for count in itertools.count(1):
        start, assumed = found.core, found.sizes
        is_solved = found.iterate(accuracy)
        if 2 * found.sizes.flux < assumed.flux:  # The pass before had overrated the fluxes.
            is_solved = found.iterate(accuracy)
        change = cores.norm(comm, found.core - start) / (found.sizes.field or 1.0)
        error = max(GAIN * change, 2 * ITERATION_SHARE * accuracy)
        if count > len(run.resumed.history):  # A resumed solve first repeats its passes.
            run.record(min(error, 1.0), max(found.space.shape))
        if is_solved and max(error, accuracy) <= tolerance:
            return found, Verdict(error)
        if len(run.history) >= settings.max_iterations:
            return found, Verdict(error, settings.iteration_failure)
        if count == MOST_PASSES:
            break
        run.safe_point(lambda: run.state({}))
        found, expected = found.refined(data, MARGIN * tolerance / GAIN)
        accuracy = max(expected, tolerance / 2)
    if settings.has_fallback:
        raise GaveUp("its bases do not converge", excess=error / tolerance)
    return found, Verdict(error, "the iteration has stalled; loosen solver.tolerance")


def _weights(bases: IntervalBases, modes: Modes, amplitudes: Array) -> tuple[Array, Array]:
    """For each interval: (its columns' amplitudes over their importance, that of the next one)."""
    weights, omitted = [], []
    for own, sizes in zip(
        bases.intervals, np.split(amplitudes, np.cumsum(modes.counts)[:-1]), strict=True
    ):
        # The later half tells what the next would add. Of these, some may not be needed at all.
        later = slice(max(len(sizes) // 2, POLYNOMIALS), len(sizes))
        ratios = quotient(dense.tails(sizes[later]), dense.tails(own.importance[later]))
        weights.append(max(ratios.max(), EPSILON))
        omitted.append(dense.norm(own.importance[len(sizes) :]))
    return np.array(weights), np.array(omitted)
