"""What an iteration has achieved, and what is to blame if the promise is missed all the same."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mpilr import limits
from mpilr.arrays import EPSILON
from mpilr.case.model import Settings
from mpilr.control.run import PROMISE, ErrorBound, SolvedField
from mpilr.errors import GaveUp
from mpilr.grid.space import Space
from mpilr.tensor.slabs import Term

# This multiple of an iteration's estimated error is reported as its bound.
ESTIMATE_MARGIN = 4.0
# The share of the promise that may then go to what was left out of a streamed source.
DATA_SHARE = 0.4
# A variation below this share of the field is lost in round-off.
LOST_VARIATION = 30 * EPSILON

IMPRECISE_DATA = "round-off or compression in the data prevents it"


@dataclass(frozen=True)
class Verdict:
    error: float  # an estimate, relative
    failure: str = ""


def error_scale(norm: float, variation: float, tolerance: float) -> float:
    """What errors are measured against: the field less its mean, as far as doubles allow."""
    return min(max(variation, LOST_VARIATION / tolerance * norm), norm)


def stepped_field(term: Term, space: Space, norm: float, error: float) -> SolvedField:
    """Of a run in time, whose error has about as many waves as the field has columns.

    To take it for the steepest mode would leave no gradient at the usual tolerances.
    """
    wavenumber = max(rank / line.length for rank, line in zip(term.ranks, space.lines, strict=True))
    return SolvedField(term, space.points, ErrorBound(error, error * wavenumber, norm))


def solved_field(
    term: Term, space: Space, norm: float, error: float, up_to_constant: bool
) -> SolvedField:
    """For an error of which nothing but its size is known, so that it may be the steepest mode."""
    bound = ErrorBound(error, error * space.steepest, norm)
    return SolvedField(term, space.points, bound, up_to_constant)


def data_failure(settings: Settings, lost: float, limit: float, is_from_streaming: bool) -> str:
    """For a solve that converged, but whose whole error exceeds the `limit`.

    `lost` is what storing it cost. The driver streams a source again more finely; any other
    error in the data is smaller on the whole grid.
    """
    if lost > limit / 2:
        return settings.rank_failure
    if settings.has_fallback and not is_from_streaming:
        raise GaveUp(IMPRECISE_DATA)
    return IMPRECISE_DATA


def direct_failure(settings: Settings, residual: float, error: float) -> str:
    """For a solve with no iteration, whose rank sufficed. Both figures are relative."""
    if not residual <= settings.tolerance:
        return "round-off prevents it"
    if error <= PROMISE * settings.tolerance:
        return ""
    failure = "the solve magnifies round-off or compression in the data too much"
    if 2 * error <= PROMISE * limits.TOLERANCE[1]:
        tolerance = 10.0 ** math.ceil(math.log10(2 * error / PROMISE))
        failure += f"; solver.tolerance = {tolerance:.0e} would be met"
    return failure


def offset_note(name: str, offset: float, variation: float, error: float, count: int) -> str:
    advice = "solve for the difference from that level to get more digits"
    if error >= variation:
        return (
            f"{name} is {offset:.12g} everywhere, to within the round-off of "
            f"{(error + variation) / math.sqrt(count):.1e}; if it should vary, {advice}"
        )
    return (
        f"{name} varies by only {variation / math.sqrt(count):.1e} about {offset:.6g}, so "
        f"round-off leaves that variation a relative error of up to {error / variation:.1e}; "
        f"{advice}"
    )
