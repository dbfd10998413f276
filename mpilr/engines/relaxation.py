"""Steps in pseudo-time, which lead from a state to the stable flow that it would settle in.

Newton's method goes to the nearest steady state, even if that is unstable, as pure conduction often
is. So does Euler's implicit method, unless its steps are shorter than the time in which a
disturbance grows. A step at the rate `σ` multiplies a mode that grows at `λ` by `σ / (σ - λ)`,
so two changes in a row show `λ`, and the next rate is kept above it.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from mpilr.control.run import Run
from mpilr.engines.adaptive.loop import NEW_COLUMNS
from mpilr.equations.flow.problem import FlowProblem
from mpilr.nonlinear.newton import Diverged
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term

if TYPE_CHECKING:
    from mpilr.engines.stages import Stage

MOST_STEPS = 70
# Over the temperature's span, in the root mean square: the change that a step aims at, the most
# that it may make, and one that is too small to show a growth.
AIMED_CHANGE, MOST_CHANGE, FAINT_CHANGE = 0.06, 0.15, 1e-5
# The least and the largest ratio of a rate to the last; and its ratio to the rate of any growth.
LENGTHENED, SHORTENED, ABOVE_GROWTH = 0.35, 3.0, 1.7
# A fluid is all but still below this Péclet number of its mean speed. A mode that grows may then
# hide under those that decay, so the rate falls no faster than would let it show. If the change
# turns back by that share, the rate has fallen past it.
STILL, STILL_LENGTHENED, STILL_REVERSAL = 3.0, 0.6, -0.1
# The flow has settled when its changes fall by this factor, at that share of diffusion's rate.
SETTLED_GROWTH, SETTLED_RATE = 0.5, 0.1
# No disturbance grows faster than diffusion's rate, times the Rayleigh number over about this.
LEAST_DAMPING = 40.0
# What is trimmed from the bases, over the last change.
TRIMMED_SHARE = 0.3
# The range of a straight profile, over its standard deviation.
SPAN_OVER_SPREAD = math.sqrt(12)

UNSETTLED = "the flow does not settle beyond it, and may well be unsteady"


def relax(model: Stage, problem: FlowProblem, run: Run) -> None:
    """At the model's parameter, until Newton's method may take over. Collective.

    Raises `Diverged` if the flow does not settle.
    """
    heat, lasting_rate = problem.heat, model.rate
    assert heat
    scale = max(heat.unit * heat.span * problem.size, SPAN_OVER_SPREAD * model.norms.temperature)
    span, cause = scale / (heat.unit * problem.size), UNSETTLED
    rate = _fastest_rate(problem, model.parameter, span)
    earlier: list[Term] = []  # the last rate of change, as a sum
    try:
        for _ in range(MOST_STEPS):
            if run.is_spent(problem.case.solver):
                raise Diverged(cause=problem.case.solver.iteration_failure)
            run.safe_point(model.state)
            saved, change = model.saved(), list[Term]()
            is_still = (
                model.norms.velocity * problem.width < STILL * heat.diffusivity * problem.size
            )
            try:
                change = _stepped(model, rate, run)
            except Diverged as failure:
                if failure.cause and cause != UNSETTLED:  # A shorter step has not helped.
                    raise
                cause = failure.cause or cause
            size = slabs.norm(change) / scale if change else math.inf
            speed = [term * rate for term in change]
            growth = _growth(speed, earlier) if size > FAINT_CHANGE else 0.0
            run.record(min(size, 1.0), max(model.ranks))
            if size > MOST_CHANGE or growth < (STILL_REVERSAL if is_still else -1):
                model.restore(saved, model.parameter)
                rate *= SHORTENED
                continue
            if abs(growth) < SETTLED_GROWTH and rate < SETTLED_RATE * heat.diffusion_rate:
                model.restore(model.saved(), model.parameter)  # Its errors are now unknown.
                return
            ratio = max(
                size / AIMED_CHANGE * max(growth, 1.0), STILL_LENGTHENED if is_still else LENGTHENED
            )
            if growth > 1:
                ratio = max(ratio, ABOVE_GROWTH * (1 - 1 / growth))
            rate, earlier = rate * min(ratio, SHORTENED), speed
            model.trim(TRIMMED_SHARE * max(size, FAINT_CHANGE))
    finally:
        model.rate = lasting_rate
    raise Diverged(cause=cause)


def _stepped(model: Stage, rate: float, run: Run) -> list[Term]:
    """The change of the temperature, as a sum."""
    model.rate, before = rate, model.temperature()
    with run.phase("residual"):
        if not model.measure(NEW_COLUMNS[len(model.ranks)]).residual:
            return [before * 0.0]
    with run.phase("subspace"):
        model.improve(math.inf)
    return [model.temperature(), -before]


def _growth(speed: list[Term], earlier: list[Term]) -> float:
    """The multiple of the `earlier` rate of change that is nearest to this one."""
    if not (speed and earlier and (size := slabs.norm(earlier))):
        return 0.0
    return math.fsum(slabs.dot(speed, term) for term in earlier) / size**2


def _fastest_rate(problem: FlowProblem, parameter: float, span: float) -> float:
    """About the most at which a disturbance grows: against viscosity, or in free fall."""
    heat, share = problem.heat, parameter / problem.goal
    assert heat
    weight = share**2 * heat.lift * span
    creeping, falling = weight * problem.width / (LEAST_DAMPING * problem.roll_viscosity), math.inf
    if problem.inertia:
        falling = math.sqrt(weight / (problem.case.density * problem.width))
    return heat.diffusion_rate + min(creeping, falling)
