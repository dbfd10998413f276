"""A scalar as a result has it: judged if it is steady, or of a step in time. All is collective."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from mpilr.case.model import Settings
from mpilr.control.run import (
    PROMISE,
    ROUND_OFF,
    UNKNOWN_ERROR,
    ErrorBound,
    Outcome,
    Run,
    SolvedField,
)
from mpilr.control.verdict import (
    DATA_SHARE,
    ESTIMATE_MARGIN,
    LOST_VARIATION,
    Verdict,
    data_failure,
    offset_note,
    stepped_field,
)
from mpilr.engines.fullgrid import kept
from mpilr.equations.labels import closed_pores_note
from mpilr.equations.scalar.accounts import solved_medium, with_held_walls
from mpilr.equations.scalar.exchange import Exchange
from mpilr.equations.scalar.pores import FIRST_PORE
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.sources import Sources
from mpilr.tensor import rounding, slabs
from mpilr.tensor.slabs import Slabs, Term, mean

# The share of the tolerance that rounding takes in time. It is small: users difference the field.
ROUNDING_SHARE = 0.05


@dataclass(frozen=True)
class Stepped:
    u: Term  # less the problem's level
    slope: Term  # its rate of change
    exchange: Exchange
    better: Term | None  # to be stored in its place, with the level


def level_noise(problem: Transport) -> float:
    """The round-off of the level, in the 2-norm. Local."""
    return ROUND_OFF * abs(problem.level) * math.sqrt(math.prod(problem.case.cells))


def stepped(problem: Transport, found: Stepped, sources: Sources, error: float | None) -> Outcome:
    """As `Dynamics.outcome` has it."""
    faces, supplied = with_held_walls(problem, found.exchange)
    medium = solved_medium(problem, sources, found.u, supplied, found.slope)
    term, case = found.better or problem.with_level(found.u), problem.case
    field = SolvedField(term, problem.space.points, UNKNOWN_ERROR)
    if error is not None:
        # A good conductor varies so much less than the rest, and its flux needs those digits.
        spare = ROUNDING_SHARE * error / PROMISE / problem.contrast
        small = (
            kept(term, case.solver, absolute=spare)
            if isinstance(term, Slabs)
            else rounding.rounded([term], absolute=spare)
        )
        error += ROUND_OFF * small.norm
        field = stepped_field(small.tensor, problem.space, small.norm, error)
    return Outcome({case.unknown: field}, 0.0, "", case.solver, faces=lambda: faces, medium=medium)


@dataclass(frozen=True)
class Iterated:
    u: Term  # less the problem's level
    untrimmed: Term  # whose sinks balance
    scale: float  # what the verdict's error is relative to
    verdict: Verdict
    exchange: Exchange
    added: float = 0.0  # the uniform source that balances the data, where nothing holds `u`
    lost: float = 0.0  # by trimming `u`, in the 2-norm
    norm: float = 0.0  # of `u`, where that comes for free


def judged(
    problem: Transport, found: Iterated, sources: Sources, settings: Settings, run: Run
) -> Outcome:
    source, name, failure = sources.given, problem.case.unknown, found.verdict.failure
    limit, cells = PROMISE * settings.tolerance * found.scale, math.prod(problem.case.cells)
    stored, lost = _stored(problem, found, settings)
    norm = found.norm if found.norm and stored is found.u else slabs.norm([stored])
    stored, norm = problem.with_level(stored), problem.norm_with_level(stored, norm)
    from_source = source.error * problem.error_gain
    error = (ESTIMATE_MARGIN * found.verdict.error + _from_data(problem)) * found.scale
    error += lost + from_source + _from_walls(problem)
    if not failure and error > max(limit, ROUND_OFF * norm):
        failure = data_failure(settings, lost, limit, from_source > DATA_SHARE * limit)
    floor = LOST_VARIATION * norm
    is_at_floor = 0 < found.scale * settings.tolerance <= 1.01 * floor
    if not failure and is_at_floor and norm > 30 * found.scale:
        run.note(offset_note(name, mean(stored), found.scale, error + floor, cells))
    error += ROUND_OFF * norm
    bound = ErrorBound(error, error * problem.space.steepest, norm)
    field = SolvedField(stored, problem.space.points, bound, problem.is_singular)
    excess = from_source / (DATA_SHARE * limit) if source.is_streamed and limit else 0.0
    with run.phase("residual"):
        faces, supplied = with_held_walls(problem, found.exchange)
        medium = solved_medium(problem, sources, found.untrimmed, supplied)
    outcome = Outcome({name: field}, found.verdict.error, failure, settings, excess)
    if sources.left_out:
        sizes = problem.pores.sizes[FIRST_PORE:]
        outcome.attributes["closed_pores"] = len(sizes)
        if len(sizes):
            run.note(closed_pores_note(len(sizes), sizes.sum(), problem.case))
    return replace(outcome, faces=lambda: faces, medium=medium)


def _stored(problem: Transport, found: Iterated, settings: Settings) -> tuple[Term, float]:
    if isinstance(found.u, Slabs):
        small = kept(found.u, settings, absolute=0.01 * settings.tolerance * found.scale)
        return small.tensor, small.error
    # A level takes a column of its own.
    most = max(settings.max_rank - 1, 1) if problem.level else settings.max_rank
    if settings.gives_up or max(found.u.ranks) <= most:
        return found.u, found.lost
    small = rounding.rounded([found.u], max_rank=most)
    return small.tensor, found.lost + small.error


def _from_data(problem: Transport) -> float:
    """What the errors in the coefficients do to `u`, relative to it, to first order."""
    speed = math.hypot(*(part.error for part in problem.velocity))
    transfer = sum(
        w.transfer.error / mean(w.transfer.term) for w in problem.walls if w.transfer and w.is_held
    )
    return (
        problem.round_off
        + transfer
        + problem.shift.error / problem.softest
        + speed * problem.error_gain
    )


def _from_walls(problem: Transport) -> float:
    """The same for the walls' data, in the 2-norm."""
    effect = 0.0
    for wall in problem.walls:
        line = problem.case.axes[wall.axis]
        conductance = problem.conductivities[wall.axis].most / line.length
        gain = 1.0 if wall.is_held else conductance / problem.softest
        effect += gain * wall.given.error * math.sqrt(line.cells)
    return effect
