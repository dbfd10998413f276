"""What an iteration has achieved, and what is to blame if the promise is missed all the same."""

from __future__ import annotations

from dataclasses import dataclass

from mpilr.case.model import Settings
from mpilr.tensor.skeleton import RankExceeded


@dataclass(frozen=True)
class Verdict:
    error: float  # an estimate, relative
    failure: str = ""


def data_failure(settings: Settings, lost: float, limit: float, is_from_streaming: bool) -> str:
    """For a solve that converged, but whose whole error exceeds the `limit`.

    `lost` is what storing it cost. The driver streams a source again more finely; any other
    error in the data is smaller on the whole grid.
    """
    if lost > limit / 2:
        return settings.rank_failure
    if settings.has_dense_path and not is_from_streaming:
        raise RankExceeded
    return "round-off or compression in the data prevents it"
