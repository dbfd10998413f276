"""The dense problem in a product of small bases: who solves it, and how."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from mpilr.arrays import Array
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.solvers.stokes.budget import Budget
from mpilr.solvers.stokes.dense import DenseSchur
from mpilr.solvers.stokes.promise import Aims
from mpilr.tensor.slabs import Slabs, truncate

T = TypeVar("T")

# Past this many entries in the small problem, GMRES needs less memory.
MAX_ENTRIES = 3 * 10**7
# Up to this many, an iteration takes less time than its messages would.
SHARED_ENTRIES = 2**15


class SmallProblem:
    """Its arrays are split in slabs over the `team`: all ranks, or the root if they are tiny."""

    def __init__(self, comm: Comm, shape: Sequence[int]) -> None:
        self.comm = comm
        self.team = comm if math.prod(shape) > SHARED_ENTRIES else SERIAL

    def run(self, task: Callable[[], T], budget: Budget) -> T:
        """Have the team do `task`. Every rank gets the result, and the iterations. Collective."""
        if self.team is self.comm:
            return task()
        result, budget.run.history = self.comm.on_root(lambda: (task(), budget.run.history))
        return result

    def solve(
        self, system: DenseSchur, pressure: Array, residual: Array, aims: Aims, budget: Budget
    ) -> tuple[Array, list[Array]]:
        """Improve `pressure` in place, and return it truncated: (core, bases). For the team."""
        aim = aims.iteration(system.norm(residual))
        for norm in system.iterate(pressure, residual):
            if not budget.spend(norm, max(system.shape)) or norm <= aim:
                break
        whole = Slabs(self.team, system.shape, system.without_kernel(pressure))
        return truncate(whole, aims.truncation, budget.max_rank)[:2]
