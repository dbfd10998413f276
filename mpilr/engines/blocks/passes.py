"""The passes of a solve in a medium of blocks, each with more modes than the one before.

A pass starts from the last answer and its true residual. Its modes leave a far smaller error, so
the change that it makes is the error of the pass before, and a bound on its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import EPSILON, Array
from mpilr.case.model import Settings
from mpilr.control.run import Run
from mpilr.control.verdict import ESTIMATE_MARGIN, Verdict, error_scale
from mpilr.engines.blocks.bases import Accuracies, IntervalBases
from mpilr.engines.blocks.corners import Corners
from mpilr.engines.blocks.data import BlockData, ModalData
from mpilr.engines.blocks.sides import SideSystem
from mpilr.engines.blocks.space import BoxSpace
from mpilr.errors import GaveUp
from mpilr.linear.krylov import MOST_ITERATIONS, conjugate_gradient_steps
from mpilr.tensor import cores

# The bases that usually meet the tolerance leave out this multiple of it.
USUAL = 3.0
# The accuracy of each pass's bases, over that of the usual ones. The last are seldom needed.
LADDER = (300.0, 1.0, 0.1, 1e-2, 1e-3, 1e-4)
# What an iteration leaves, as a share of the error that its bases are meant to.
ITERATION_SHARE = 0.03
# Past this share of round-off in the level of a conductor, the iteration takes that level out.
DELICATE = 1e-4


def accuracies(tolerance: float) -> Accuracies:
    usual = min(USUAL * tolerance, 1e-3)
    return Accuracies(usual, usual * LADDER[-1])


@dataclass
class Pass:
    """An answer: the values on the `sides`, and the `core` of the field."""

    system: SideSystem
    data: ModalData
    sides: Array
    core: Array
    scale: float = 0.0  # what its error is relative to
    throughput: float = 0.0  # the sum of all that enters or leaves


class Passes:
    """All is collective."""

    def __init__(self, corners: Corners, data: BlockData, settings: Settings) -> None:
        self.corners, self.data, self.settings = corners, data, settings
        self.network, self.comm = corners.network, data.comm
        self.accuracies = accuracies(settings.tolerance)
        pairs = zip(self.network.cuts, data.profiles(), strict=True)
        self.bases = [IntervalBases(self.comm, *pair, self.accuracies) for pair in pairs]
        contrast = data.problem.contrast * max(data.problem.case.cells)
        self._is_delicate = EPSILON * contrast > DELICATE or any(
            c.any() for c in self.network.contacts
        )

    def solve(self, run: Run) -> tuple[Pass, Verdict]:
        tolerance, last, error = self.settings.tolerance, None, math.inf
        for rung in LADDER:
            found = self._refined(last, rung * self.accuracies.usual)
            before, last = found.core, None  # Makes room.
            is_solved = self._iterate(found, rung * self.accuracies.usual / USUAL)
            self._finish(last := found)
            change = cores.norm(self.comm, found.core - before)
            error = change / ESTIMATE_MARGIN / found.scale if found.scale else 0.0
            run.record(min(error, 1.0), max(found.system.space.shape))
            if (
                is_solved
                and error <= tolerance
                and (rung < 1 or not found.scale or _is_complete(found, self.bases))
            ):
                return found, Verdict(error)
            if len(run.history) >= self.settings.max_iterations:
                return found, Verdict(error, self.settings.iteration_failure)
        assert last
        if self.settings.has_fallback:
            raise GaveUp("its bases do not converge", excess=error / tolerance)
        return last, Verdict(error, "the iteration has stalled; loosen solver.tolerance")

    def _refined(self, last: Pass | None, accuracy: float) -> Pass:
        """The last answer, in finer bases."""
        coarser = last.system.space.modes if last else [None] * len(self.bases)
        modes = [own.modes(accuracy, old) for own, old in zip(self.bases, coarser, strict=True)]
        space = BoxSpace(self.comm, modes)
        system, data = SideSystem(self.network, space), ModalData(self.data, self.bases, space)
        if not last:
            return Pass(system, data, space.zeros(), np.zeros_like(data.load))
        sides, core = space.refined(last.system.space, last.sides, last.core)
        return Pass(system, data, sides, core, last.scale, last.throughput)

    def _iterate(self, found: Pass, accuracy: float) -> bool:
        """Until the field and the boxes' balance of fluxes both have that relative accuracy."""
        system, space, network = found.system, found.system.space, self.network
        residual = system.residual(found.sides, found.data.load, found.data.given)
        if network.has_pores:  # Round-off must not leave them a net source.
            surfaces = space.surface_sums(space.uniform_sides(np.ones(network.labels.shape)))
            residual -= space.uniform_sides(
                network.pore_means(space.surface_sums(residual), surfaces)
            )
        # The cells that a side stands for.
        halves = [np.diff(cuts) / 2 / len(space.axes) for cuts in network.cuts]
        volumes = space.vector([half.repeat(2) for half in halves])
        errors = np.zeros(2)  # about that of the field, and the sum of the boxes' imbalances

        def precondition(residual: Array) -> tuple[Array, float]:
            smoothed, on_corners = system.along_chains(residual), space.to_corners(residual)
            space.add_from_corners(smoothed, self.corners.solve(on_corners))
            mine = np.array([residual @ smoothed, smoothed @ (volumes * smoothed)])
            product, squares = self.comm.sum(mine)
            errors[:] = math.sqrt(squares), np.abs(_by_box(on_corners)).sum()
            return smoothed, product

        def apply(change: Array) -> Array:
            return (
                -system.residual(change, None, 0.0) if self._is_delicate else system.apply(change)
            )

        change, aims = space.zeros(), np.array([found.scale, found.throughput])
        for count, _ in enumerate(
            conjugate_gradient_steps(self.comm, apply, precondition, change, residual)
        ):
            aims = aims if count else np.where(aims > 0, aims, errors)
            is_solved = self.comm.broadcast(
                bool((errors <= [ITERATION_SHARE * accuracy, accuracy] * aims).all())
            )
            if is_solved or count == MOST_ITERATIONS:
                break
        found.sides += change
        return is_solved

    def _finish(self, found: Pass) -> None:
        """Fill in the field and its sizes."""
        system, space, network = found.system, found.system.space, self.network
        found.core = core = system.inside(found.sides, found.data.load)
        core += found.data.held
        sums, counts = space.box_sums(core), network.is_free | network.is_held
        if network.has_pores:
            means = network.pore_means(sums, network.cells)
            core -= space.uniform_core(means)
            sums = sums - means * network.cells
        mean = sums.sum() / (network.cells * counts).sum()
        variation = cores.norm(self.comm, core - space.uniform_core(mean * counts))
        norm = cores.norm(self.comm, core)
        found.scale = error_scale(norm, variation, self.settings.tolerance)
        grounded = space.side_sums(system.grounds * (found.sides - found.data.given))
        found.throughput = np.abs(grounded).sum() + np.abs(space.box_sums(found.data.load)).sum()


def _is_complete(found: Pass, bases: Sequence[IntervalBases]) -> bool:
    return found.system.space.shape == tuple(int(own.cuts[-1]) for own in bases)


def _by_box(corners: Array) -> Array:
    halves = [size for count in corners.shape for size in (count // 2, 2)]
    return corners.reshape(halves).sum(axis=tuple(range(1, len(halves), 2)))
