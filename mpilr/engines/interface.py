"""What the driver asks of every engine."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpilr.arrays import Array
from mpilr.case.model import Case
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Outcome, Run
from mpilr.grid.space import Space
from mpilr.parallel.comm import Comm
from mpilr.stepping.dynamics import Dynamics
from mpilr.tensor.slabs import Term

# By how much low rank may seem slower, and what the whole grid takes however small it is.
DOUBT, DENSE_SET_UP = 1.15, 1e6
# Beyond so many cells, a thin grid's own cost outweighs what any engine takes to start.
LONG_AXIS = 256


@dataclass(frozen=True)
class Prepared:
    """A case whose data have been sampled and found sound."""

    solve: Callable[[], Outcome]
    sources: list[Data]
    ranks: Callable[[], tuple[int, ...]]  # roughly, of what the data alone drive


class Known(NamedTuple):
    """What a solve in low rank takes, where the geometry tells that beforehand."""

    work: float  # in the units of `Costs`
    ranks: list[float]
    split_doubles: float  # that the processes share out
    whole_doubles: float  # that each of them holds


class Costs(NamedTuple):
    """Of a kind of case, in low rank and on the whole grid, so that the driver can compare them.

    Times are in units of one cell of a whole-grid Poisson solve; benchmarks/rough.py shows them.
    """

    dense: float  # for each cell of the whole grid
    factors: float  # in low rank, times `n r²` for each axis
    core: float  # and times `r³`, in 3D `r⁴`
    grids: float  # arrays of the whole grid that a solve on it holds at once
    rough: float = 0.0  # more, where a source is streamed into `k` columns: times `k²`, in 3D `k³`
    copies: float = 0.0  # of the factors, beyond those that the method usually holds
    ranks: float = 1.0  # as a multiple of those of a driven cavity
    is_dense_split: bool = True  # over the processes
    lean_grids: float = math.inf  # that are split, and suffice if the media prove to be mild
    most_dense_cells: float = math.inf  # that the sparse libraries' 32-bit indices allow
    krylov: float = 0.0  # the vectors of GMRES, in copies of a core
    has_quick_pilot: bool = True  # a solve on a small grid, which shows the ranks
    known: Known | None = None
    least_rank: int = 0  # that the engine works with, however low the answer's

    def favours_whole_grid(self, cells: Sequence[int]) -> bool:
        """Low rank gets the benefit of the doubt, since it is distributed and stores in less."""
        if self.known:
            return self.known.work > DOUBT * self.dense * math.prod(cells) + DENSE_SET_UP
        return max(cells) > LONG_AXIS and math.prod(cells) <= self.least_rank * max(cells)


class Engine(ABC):
    """It is set up once for a case, and then solves for any sources.

    Where the settings let it, it gives up by raising `GaveUp`, with its reason and the key that is
    to blame. Any other shortfall is the outcome's `failure`. All is collective.
    """

    @staticmethod
    @abstractmethod
    def accepts(case: Case) -> bool:
        """With the method that the case names, if no engine before it has. Local."""

    @staticmethod
    @abstractmethod
    def costs(case: Case) -> Costs:
        """Local."""

    @staticmethod
    @abstractmethod
    def spaces(comm: Comm, case: Case) -> dict[str, Space]:
        """Where each field lives. Local."""

    @abstractmethod
    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        """Finds any fault with the faces, and with the media unless `prepare` samples those.

        If solves are repeated, each keeps what the next may start from.
        """

    @abstractmethod
    def prepare(self, case: Case, sampler: Sampler, run: Run) -> Prepared:
        """Finds any fault with the sources, in which alone the case may differ from the first."""

    def start(self, run: Run, time: float, fields: Mapping[str, Term]) -> tuple[Dynamics, Array]:
        """For a run in time: its equations, and the state with those fields, or the initial one.

        Every engine that accepts a case which is not diagonal has this.
        """
        raise NotImplementedError
