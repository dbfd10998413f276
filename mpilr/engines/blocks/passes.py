"""The passes of a solve in a medium of blocks, each with more modes than the one before.

A pass starts from the last answer and its true residual. Its modes leave a far smaller error, so
the change that it makes is the error of the pass before, and a bound on its own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import Settings
from mpilr.control.run import Run
from mpilr.control.verdict import Verdict, error_scale
from mpilr.engines.blocks.bases import Accuracies, IntervalBases, Modes
from mpilr.engines.blocks.corners import Corners
from mpilr.engines.blocks.data import BlockData, ModalData
from mpilr.engines.blocks.sides import SideSystem
from mpilr.engines.blocks.space import BoxSpace
from mpilr.errors import GaveUp
from mpilr.linear.krylov import MOST_ITERATIONS, conjugate_gradient_steps
from mpilr.tensor import cores

# The bases that usually meet the tolerance leave out this multiple of it.
USUAL = 8.0
# The accuracy of each pass's bases, over that of the usual ones. The last are seldom needed.
LADDER = (300.0, 1.0, 0.1, 1e-2, 1e-3)
# The error of a pass is estimated as this share of the change that it makes.
GAIN = 0.12
# What an iteration leaves, as a share of the error that its bases are meant to.
ITERATION_SHARE = 0.03
# Fluxes that cancel still count for this share of their size.
LEAST_NET = 1e-6


def accuracies(tolerance: float) -> Accuracies:
    usual = min(USUAL * tolerance, 1e-3)
    return Accuracies(usual, usual * LADDER[-1])


class Sizes(NamedTuple):
    """Of an answer, or of its errors."""

    field: float  # in the 2-norm, less its mean
    flux: float  # the sum of all that enters or leaves


class Pass:
    """An answer in one set of bases: the values on the `sides`, and the `core` of the field.

    All is collective.
    """

    def __init__(self, data: BlockData, bases: Sequence[IntervalBases], modes: list[Modes]) -> None:
        self.network, self.comm, self.tolerance = data.network, data.comm, data.tolerance
        self.space = BoxSpace(self.comm, modes)
        self.system = SideSystem(self.network, self.space)
        self.data = ModalData(data, bases, self.space)
        self.sides, self.core = self.space.zeros(), np.zeros_like(self.data.load)
        self.sizes = Sizes(0.0, 0.0)

    def start_from(self, coarser: Pass) -> None:
        self.sides, self.core = self.space.refined(coarser.space, coarser.sides, coarser.core)
        self.sizes = coarser.sizes

    def iterate(self, corners: Corners, accuracy: float) -> bool:
        """Until the field and the boxes' balances have that accuracy, relative to the `sizes`."""
        system, space, network = self.system, self.space, self.network
        residual = system.residual(self.sides, self.data.load, self.data.given)
        if network.has_pores:  # Round-off must not leave them a net source.
            areas = space.surface_sums(space.uniform_sides(np.ones(network.labels.shape)))
            residual -= space.uniform_sides(network.pore_means(space.surface_sums(residual), areas))
        # The cells that a side stands for.
        volumes = space.vector(
            [np.diff(cuts).repeat(2) / (2 * len(space.axes)) for cuts in network.cuts]
        )
        errors = Sizes(0.0, 0.0)

        def precondition(residual: Array) -> tuple[Array, float]:
            nonlocal errors
            smoothed, on_corners = system.along_chains(residual), space.to_corners(residual)
            space.add_from_corners(smoothed, corners.solve(on_corners))
            mine = np.array([residual @ smoothed, smoothed @ (volumes * smoothed)])
            product, squares = self.comm.sum(mine)
            errors = Sizes(math.sqrt(squares), float(np.abs(_by_box(on_corners)).sum()))
            return smoothed, product

        change, sizes, is_solved = space.zeros(), self.sizes, False
        steps = conjugate_gradient_steps(self.comm, system.apply, precondition, change, residual)
        for _ in itertools.islice(steps, MOST_ITERATIONS):
            sizes = Sizes(sizes.field or errors.field, sizes.flux or errors.flux)
            is_solved = self.comm.broadcast(
                errors.field <= ITERATION_SHARE * accuracy * sizes.field
                and errors.flux <= accuracy * sizes.flux
            )
            if is_solved:
                break
        self.sides += change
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
        leaving: Array = np.array(space.side_sums(system.grounds * (self.sides - self.data.given)))
        net = np.abs(leaving.reshape(2 * len(space.axes), -1).sum(axis=1)).sum()
        flux = net + LEAST_NET * np.abs(leaving).sum() + self.data.gross_load
        self.sizes = self.comm.broadcast(Sizes(scale, float(flux)))

    @property
    def is_complete(self) -> bool:
        """Whether the bases hold every field."""
        return self.space.shape == tuple(int(cuts[-1]) for cuts in self.network.cuts)


def solve_in_passes(
    corners: Corners, data: BlockData, settings: Settings, run: Run
) -> tuple[Pass, Verdict]:
    """Collective."""
    comm, tolerance, limits = data.comm, settings.tolerance, accuracies(settings.tolerance)
    pairs = zip(data.network.cuts, data.profiles(), strict=True)
    bases = [IntervalBases(comm, cuts, profiles, limits) for cuts, profiles in pairs]
    found: Pass | None = None
    for rung in LADDER:
        accuracy = rung * limits.usual
        found = _refined(data, bases, accuracy, found)
        before, assumed = found.core, found.sizes
        is_solved = found.iterate(corners, accuracy / USUAL)
        if 2 * found.sizes.flux < assumed.flux:  # The pass before had overrated the fluxes.
            is_solved = found.iterate(corners, accuracy / USUAL)
        change = cores.norm(comm, found.core - before)
        error = GAIN * change / (found.sizes.field or 1.0)
        run.record(min(error, 1.0), max(found.space.shape))
        if is_solved and error <= tolerance and (rung < 1 or found.is_complete or not change):
            return found, Verdict(error)
        if len(run.history) >= settings.max_iterations:
            return found, Verdict(error, settings.iteration_failure)
    assert found
    if settings.has_fallback:
        raise GaveUp("its bases do not converge", excess=error / tolerance)
    return found, Verdict(error, "the iteration has stalled; loosen solver.tolerance")


def _refined(
    data: BlockData, bases: Sequence[IntervalBases], accuracy: float, last: Pass | None
) -> Pass:
    if not last:
        return Pass(data, bases, [own.modes(accuracy) for own in bases])
    pairs = zip(bases, last.space.modes, strict=True)
    found = Pass(data, bases, [own.modes(accuracy, coarser) for own, coarser in pairs])
    found.start_from(last)
    return found


def _by_box(corners: Array) -> Array:
    halves = [size for count in corners.shape for size in (count // 2, 2)]
    return corners.reshape(halves).sum(axis=tuple(range(1, len(halves), 2)))
