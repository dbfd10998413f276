"""A medium of blocks in time. A step is a steady solve with a larger shift, in modes that persist.

The layers of every thickness are among the modes from the start. So a review only looks for data
with new profiles, and for intervals whose last modes are not yet faint.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.blocks.bases import IntervalBases, Modes
from mpilr.engines.blocks.corners import Corners
from mpilr.engines.blocks.data import BlockData, ModalData, interval_bases
from mpilr.engines.blocks.network import Network
from mpilr.engines.blocks.passes import Omission
from mpilr.engines.blocks.profiles import Profiles
from mpilr.engines.blocks.reading import Reading
from mpilr.engines.blocks.sides import SideSystem
from mpilr.engines.blocks.solver import BoxSolver, Sizes
from mpilr.engines.blocks.space import BoxSpace
from mpilr.engines.moments import Recent
from mpilr.engines.scalar_dynamics import ScalarDynamics, ScalarMoments
from mpilr.equations.scalar.exchange import Exchange
from mpilr.equations.scalar.materials import block_transfers
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.sources import Sources
from mpilr.errors import GaveUp
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_indices
from mpilr.stepping.dynamics import Aims, Extent, Implicit, Review, Step
from mpilr.tensor import cores
from mpilr.tensor.slabs import Term, as_tensor
from mpilr.tensor.tucker import Tensor

WINDOW = 6
# As multiples of the tolerance: the importance that the first modes leave out, and that of the
# faintest profile which counts.
FIRST_OMISSION, FAINTEST_PROFILE = 3.0, 0.05
# New modes aim at this share of the error that they may leave.
MARGIN = 0.2
# Modes are dropped if no more than this share of the amplitudes is then left.
WORTH_DROPPING = 0.8
# A solve leaves at most this share of what its guess has left of the boxes' balances.
BALANCE_SHARE = 0.1


def started(moments: ScalarMoments, time: float, field: Term) -> tuple[BlockDynamics, Array]:
    """With the state of a field, which is less its level. Collective."""
    comm, case, tensor = moments.first.comm, moments.first.case, as_tensor(field)
    network, faintest = _network(moments.first), FAINTEST_PROFILE * case.solver.tolerance
    data = BlockData(moments.sources(time).problem, moments.sources(time), network)
    profiles = [
        Profiles(comm, np.empty((len(own_indices(comm, n)), 0)), np.empty(0), faintest).joined(own)
        for n, own in zip(case.cells, data.profiles(tensor), strict=True)
    ]
    dynamics = _for_profiles(moments, network, profiles)
    modal, space = ModalData(data, dynamics.bases, dynamics.space), dynamics.space
    core = modal.core_of(tensor) * space.by_mode(network.is_free) + modal.held
    return dynamics, np.append(core, space.zeros())


def _network(problem: Transport) -> Network:
    return Network(problem, problem.medium, problem.pores.labels)


def _for_profiles(
    moments: ScalarMoments, network: Network, profiles: Sequence[Profiles]
) -> BlockDynamics:
    case, comm = moments.first.case, moments.first.comm
    assert case.time
    # What matters is how far a layer has spread by the next snapshot.
    early, tolerance = network.at_rate(1 / case.time.shortest_interval), case.solver.tolerance
    bases = interval_bases(comm, early, [own.scaled for own in profiles], tolerance)
    modes = [own.modes(FIRST_OMISSION * tolerance) for own in bases]
    return BlockDynamics(moments, network, profiles, bases, modes)


class BlockDynamics(ScalarDynamics):
    """A state has own rows of the core, and then the sides, from which the next solve starts."""

    windows = WINDOW, WINDOW

    def __init__(
        self,
        moments: ScalarMoments,
        network: Network,
        profiles: Sequence[Profiles],
        bases: Sequence[IntervalBases],
        modes: Sequence[Modes],
    ) -> None:
        super().__init__(moments)
        self.network, self.profiles, self.bases = network, profiles, bases
        self.space = BoxSpace(self.comm, modes)
        self._mass = self.space.by_mode(network.capacity)
        self._networks, self._solvers = Recent[Network](WINDOW + 2), Recent[BoxSolver](1)
        self._modal, self._outlets = Recent[ModalData](WINDOW + 2), Recent[SideSystem](1)
        self._reviewed: Sources | None = None  # the last whose profiles were looked at

    @property
    def rank(self) -> int:
        return max(self.space.shape)

    def _split(self, state: Array) -> tuple[Array, Array]:
        """(the core, the sides)."""
        return state[: self._mass.size].reshape(self._mass.shape), state[self._mass.size :]

    def _network_at(self, moment: float) -> Network:
        """A Robin face's transfer may change."""
        problem = self.moments.operator(moment)

        def network() -> Network:
            medium = replace(problem.medium, transfers=block_transfers(self.comm, problem.case))
            if not all(map(np.array_equal, medium.cuts, self.network.cuts)):
                raise GaveUp("the blocks of a face's transfer change with t", "boundary")
            return Network(problem, medium, problem.pores.labels)

        return self.network if problem is self.problem else self._networks.get(problem, network)

    def _data(self, moment: float) -> BlockData:
        sources = self.moments.sources(moment)
        return BlockData(sources.problem, sources, self.network)

    def _modal_data(self, moment: float) -> ModalData:
        return self._modal.get(
            self.moments.sources(moment),
            lambda: ModalData(self._data(moment), self.bases, self.space),
        )

    def solve(self, equation: Implicit, guess: Array, error: Array) -> Array:
        network, rate = self._network_at(equation.moment), equation.rate
        solver = self._solvers.get(
            (network, rate), lambda: BoxSolver(Corners(network.at_rate(rate)), self.space)
        )
        data, system, sides = (
            self._modal_data(equation.moment),
            solver.system,
            self._split(guess)[1],
        )
        load = data.load + rate * self._mass * self._split(equation.past)[0]
        residual = system.outflow(sides, load) - system.leaving(sides, data.given)
        absolute = Sizes(error.item(), 0)
        change, is_solved = solver.correction(residual, Sizes(1, BALANCE_SHARE), absolute)
        if not is_solved:
            raise GaveUp("the iteration has stalled")
        sides = sides + change
        return np.append(system.inside(sides, load) + data.held, sides)

    def norm(self, state: Array) -> float:
        return cores.norm(self.comm, self._split(state)[0])

    def extent(self, state: Array) -> Extent:
        core, counts = self._split(state)[0], self.network.is_free | self.network.is_held
        cells = (self.network.cells * counts).sum()
        mean = self.comm.broadcast(self.space.box_sums(core).sum() / cells)
        variation = cores.norm(self.comm, core - self.space.uniform_core(mean * counts))
        return Extent(np.array([mean * math.sqrt(cells)]), variation)

    def review(self, steps: Sequence[Step], kept: Sequence[Array], aims: Aims) -> Review:
        profiles = self.profiles
        for moment in (step.equation.moment for step in steps):
            if (sources := self.moments.sources(moment)) is not self._reviewed:
                profiles = list(map(Profiles.joined, profiles, self._data(moment).profiles()))
                self._reviewed = sources
        if any(new is not old for new, old in zip(profiles, self.profiles, strict=True)):
            return self._handed_to(_for_profiles(self.moments, self.network, profiles), math.inf)
        omission = Omission(self.bases, self.space, self._split(steps[-1].state)[0])
        aim = MARGIN * aims.limit.item()
        if omission.error > aims.limit.item():
            modes = omission.finer_modes(aim)
        else:
            modes = omission.fewest_modes(aim, FIRST_OMISSION * self.case.solver.tolerance)
            if math.prod(len(own.values) for own in modes) > WORTH_DROPPING * math.prod(
                self.space.shape
            ):
                return Review(np.array([omission.error]), self, lambda state: state)
        other = BlockDynamics(self.moments, self.network, profiles, self.bases, modes)
        return self._handed_to(other, omission.error)

    def _handed_to(self, other: BlockDynamics, error: float) -> Review:
        transfers = list(
            map(
                IntervalBases.transfers,
                other.bases,
                other.space.modes,
                self.bases,
                self.space.modes,
            )
        )

        def moved(state: Array) -> Array:
            core, sides = self._split(state)
            sides, core = other.space.moved(self.space, transfers, sides, core)
            return np.append(core, sides)

        return Review(np.array([error]), other, moved)

    @functools.cached_property
    def _factors(self) -> tuple[Array, ...]:
        identities = map(np.eye, self.space.shape)
        return tuple(map(IntervalBases.factor, self.bases, self.space.modes, identities))

    def _term(self, state: Array) -> Term:
        core = gathered(self.comm, self._split(state)[0])
        return Tensor(self.comm, self.case.cells, core, self._factors)

    def _exchange(self, step: Step, u: Term, has_slopes: bool) -> Exchange:
        moment = step.equation.moment
        network, problem = self._network_at(moment), self.moments.sources(moment).problem
        system = self._outlets.get(network, lambda: SideSystem(network, self.space))
        leaving = system.leaving(self._split(step.state)[1], self._modal_data(moment).given)
        return Reading(problem, network, self.bases, self.space).exchange(leaving, has_slopes)
