"""What an iteration has achieved, and what is to blame if the promise is missed all the same."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mpilr import limits
from mpilr.arrays import EPSILON
from mpilr.case.model import Settings
from mpilr.control.run import PROMISE
from mpilr.errors import GaveUp

# This multiple of an iteration's estimated error is reported as its bound.
ESTIMATE_MARGIN = 4.0
# The share of the promise that may then go to what was left out of a streamed source.
DATA_SHARE = 0.4
# A variation below this share of the field is lost in round-off.
LOST_VARIATION = 30 * EPSILON


@dataclass(frozen=True)
class Verdict:
    error: float  # an estimate, relative
    failure: str = ""


def error_scale(norm: float, variation: float, tolerance: float) -> float:
    """What errors are measured against: the field less its mean, as far as doubles allow."""
    return min(max(variation, LOST_VARIATION / tolerance * norm), norm)


def data_failure(settings: Settings, lost: float, limit: float, is_from_streaming: bool) -> str:
    """For a solve that converged, but whose whole error exceeds the `limit`.

    `lost` is what storing it cost. The driver streams a source again more finely; any other
    error in the data is smaller on the whole grid.
    """
    if lost > limit / 2:
        return settings.rank_failure
    cause = "round-off or compression in the data prevents it"
    if settings.has_fallback and not is_from_streaming:
        raise GaveUp(cause)
    return cause


def reachable_tolerance(relative_error: float) -> str:
    """The end of a message, if any tolerance allows that error."""
    if not 2 * relative_error <= PROMISE * limits.TOLERANCE[1]:
        return ""
    tolerance = 10.0 ** math.ceil(math.log10(2 * relative_error / PROMISE))
    return f"; solver.tolerance = {tolerance:.0e} would be met"


def offset_note(offset: float, variation: float, error: float, count: int) -> str:
    advice = "solve for the difference from that level to get more digits"
    if error >= variation:
        return (
            f"u is {offset:.12g} everywhere, to within the round-off of "
            f"{(error + variation) / math.sqrt(count):.1e}; if it should vary, {advice}"
        )
    return (
        f"u varies by only {variation / math.sqrt(count):.1e} about {offset:.6g}, so round-off "
        f"leaves that variation a relative error of up to {error / variation:.1e}; {advice}"
    )
