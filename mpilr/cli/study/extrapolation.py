"""Richardson's extrapolation of one number, with the checks that say whether to believe it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from scipy.optimize import brentq

# An order below these is that of a singularity. One above is chance, in a scheme of order two.
ORDERS = (0.3, 4.5)
# The share by which the orders of the three finest and the three coarsest grids may differ.
STEADY = 0.1
# An order below one that falls by this share may be on its way to zero, as a logarithm's is.
SINKING = 0.02
# Two orders this near one whole number are no chance. Others leave the last change in doubt.
WHOLE = 0.05
# A last change within the noise is no chance if the one before was within this multiple of it.
SETTLING = 16

# What each verdict but "converges" means.
MEANINGS = {
    "zero": "zero on every grid, as far as solver.tolerance can tell",
    "unchanged": "the finest grids differ by less than solver.tolerance allows; "
    "a tighter one would show more",
    "oscillates": "it goes up and down from grid to grid, so it has no order and no limit",
    "grows": "its changes hardly shrink, or not at all, as at a singular corner or a point "
    "source; it may have no limit",
    "irregular": "its order is unsteady or absurd, so no limit can be trusted; "
    "the grids may be too coarse, or a peak may fall between their points",
}


class Trend(NamedTuple):
    """Only a number that "converges" has the other three."""

    verdict: str
    order: float | None = None
    limit: float | None = None
    uncertainty: float | None = None  # of the limit; an estimate


def trend(cells: Sequence[int], values: Sequence[float], noise: float) -> Trend:
    """Of `values` on four grids of ever more `cells` a side, each good to within `noise`."""
    changes = [after - before for before, after in itertools.pairwise(values)]
    if max(map(abs, values)) <= noise:
        return Trend("zero")
    if max(map(abs, changes)) <= noise:
        return Trend("unchanged")
    found = _extrapolated(cells, values, changes, noise)
    has_settled = abs(changes[-1]) <= noise and abs(changes[-2]) <= SETTLING * noise
    if found.limit is None and has_settled:
        return Trend("unchanged")
    return found


def _extrapolated(
    cells: Sequence[int], values: Sequence[float], changes: Sequence[float], noise: float
) -> Trend:
    if min(changes) < 0 < max(changes):
        return Trend("oscillates")
    if 0 in changes:
        return Trend("irregular")
    coarse = _order(cells[:-1], changes[1] / changes[0])
    fine = _order(cells[1:], changes[2] / changes[1])
    if max(coarse, fine) <= ORDERS[0]:
        return Trend("grows")
    is_plausible = ORDERS[0] < min(coarse, fine) and max(coarse, fine) < ORDERS[1]
    is_sinking = fine < min(1 - WHOLE, (1 - SINKING) * coarse)
    if not is_plausible or is_sinking or abs(fine - coarse) > STEADY * fine:
        return Trend("irregular")
    gain = (cells[3] / cells[2]) ** fine - 1
    limit = values[3] + changes[2] / gain
    earlier = values[2] + changes[1] / ((cells[2] / cells[1]) ** coarse - 1)
    doubt = 2 * abs(limit - earlier) / min(gain, 1)
    if max(abs(order - round(fine)) for order in (coarse, fine)) > WHOLE:
        doubt = max(doubt, abs(changes[2]), abs(limit - values[3]))
    else:
        doubt = max(doubt, WHOLE * abs(changes[2]))
    return Trend("converges", fine, limit, doubt + noise * (1 + 2 / gain))


def _order(cells: Sequence[int], ratio: float) -> float:
    """The power of the cell size whose two changes have that ratio; clipped to `ORDERS`."""

    def excess(order: float) -> float:
        first, second, third = ((count / cells[0]) ** -order for count in cells)
        return (third - second) / (second - first) - ratio

    if excess(ORDERS[0]) <= 0:
        return ORDERS[0]
    if excess(ORDERS[1]) >= 0:
        return ORDERS[1]
    return float(brentq(excess, *ORDERS))
