"""What a review in growing bases is, for any equation.

The last step of a window is the answer, in its bases, to a steady problem: its own equation, with
`shift (u - state)` added. The loop solves that on the fine grid. With a shift of one over the
window's duration, its correction is about the error that the window has gathered.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import Settings
from mpilr.control.run import Run
from mpilr.engines.adaptive.loop import Model, grow
from mpilr.errors import GaveUp
from mpilr.linear.krylov import MOST_ITERATIONS, Operator, conjugate_gradients
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered
from mpilr.stepping.dynamics import Aims, Step
from mpilr.tensor import cores
from mpilr.tensor.skeleton import RankExceeded

WINDOWS = 4, 64
# As shares of what the bases may leave: what the loop leaves, and what dropped columns do.
LOOP_SHARE, DROPPED_SHARE = 0.25, 0.005
# What a preview is solved to, and what its dropped columns leave.
ROUGH = 0.01
# The products in a step are this much more accurate than the tolerance.
PRODUCT_SHARE = 0.01
# Of the steps of a window, so many show which columns are in use.
SAMPLED_STEPS = 3
# A step's solve leaves at most this share of its guess's residual, and at least that.
LOOSEST, FINEST = 0.1, 1e-13


def step_correction(
    team: Comm, times: Operator, precondition: Operator, residual: Array, error: float
) -> Array:
    """The whole of it, by conjugate gradients, to about that error. Collective over the team."""
    if not 0 < (size := cores.norm(team, precondition(residual))) < math.inf:
        return gathered(team, np.full_like(residual, math.nan if size else 0.0))
    share = float(np.clip(error / size, FINEST, LOOSEST))
    found = conjugate_gradients(team, times, precondition, residual, share, MOST_ITERATIONS)
    if not found.is_converged and found.iterations >= MOST_ITERATIONS:
        raise GaveUp("the iteration has stalled")
    return gathered(team, found.solution)


def near_rate(rate: float, ratio: float) -> float:
    """The nearest power of the ratio, so that a preconditioner serves many steps."""
    return ratio ** round(math.log(rate, ratio))


def polish(model: Model, run: Run, settings: Settings, aims: Aims) -> None:
    """The model must measure its errors against at least the scale of the `aims`. Collective."""
    aim = ROUGH if aims.is_rough else LOOP_SHARE * float(min(aims.limit / aims.scale))
    # It holds the new columns beside the old, until the review has dropped some.
    roomy = replace(settings, max_rank=2 * settings.max_rank)
    if failure := grow(model, run, roomy, aim, math.inf).failure:
        raise GaveUp(failure)


def sampled_states(steps: Sequence[Step], kept: Sequence[Array]) -> list[Array]:
    """Those whose columns the next bases need. The newest of the `kept` is among the steps' own."""
    stride = -(-len(steps) // SAMPLED_STEPS)
    return [kept[0], kept[-1], *(step.state for step in steps[::-stride])]


def require_rank(rank: int, settings: Settings) -> None:
    if rank > settings.max_rank:
        raise RankExceeded
