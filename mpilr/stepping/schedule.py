"""When a run must pause, restart or take care, from a scan of the data that depend on `t`."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mpilr.arrays import Array
from mpilr.case.formulas.expression import Node, evaluate
from mpilr.case.formulas.intervals import Interval, bounds
from mpilr.case.formulas.jumps import jump_times
from mpilr.case.model import Case
from mpilr.case.value import Value
from mpilr.errors import prefixed

# So that the series draw smooth curves.
LEAST_STEPS = 30
# The scan has so many even times at first, and by the number of axes, so many points along each.
SCANNED_TIMES, LATTICE = 2048, {2: 15, 3: 6}
# A formula's scan is halved so many times where a pulse could hide, at no more places than that.
REFINEMENTS, MOST_REFINED = 36, 512
# As shares of a value's range: the most that it may bend within a step, move between reviews,
# and change between two times of the scan.
BEND, MOVE, UNSEEN = 0.01, 0.6, 0.1
# A change that keeps this share of itself whenever its interval is halved is a jump.
JUMP_SHARE = 0.8
NOISE = 1e-9


class Schedule:
    """Its lists of times ascend. Local."""

    def __init__(self, case: Case) -> None:
        assert case.time
        self.snapshots, self.end, self.instant = (
            case.time.snapshots,
            case.time.end,
            case.time.instant,
        )
        scans = [_Scan(case, value) for value in case.unsteady]
        self.has_unsteady_data = bool(scans)
        jumps = (self._snapped(time) for scan in scans for time in scan.jumps)
        self.jumps = _distinct(sorted(jumps), 10 * self.instant)
        self._stops = sorted({*self.snapshots, *self.jumps})
        self._bends = [scan.bends() for scan in scans]
        self.has_bends = any(self._bends)
        self._moves = sorted(time for scan in scans for time in scan.moves())

    def _snapped(self, jump: float) -> float:
        """A jump that round-off alone parts from a snapshot lies on it."""
        place = bisect.bisect(self.snapshots, jump - self.instant / 2)
        is_near = place < len(self.snapshots) and self.snapshots[place] < jump + self.instant / 2
        return self.snapshots[place] if is_near else float(jump)

    def next_stop(self, time: float) -> float:
        """The first snapshot or jump after it."""
        return self._stops[bisect.bisect(self._stops, time)]

    def is_jump(self, time: float) -> bool:
        return _holds(self.jumps, time)

    def is_snapshot(self, time: float) -> bool:
        return _holds(self.snapshots, time)

    def longest_step(self, time: float) -> float:
        """It passes at most one bend of any value, so that it cannot leap over a pulse."""
        longest = self.end / LEAST_STEPS
        for bends in self._bends:
            if (second := bisect.bisect(bends, time) + 1) < len(bends):
                longest = min(longest, bends[second] - time)
        return longest

    def reach(self, time: float) -> float:
        """The same, if it also passes no snapshot and no jump."""
        return min(self.longest_step(time), self.next_stop(time) - time)

    def is_review_due(self, last: float, time: float) -> bool:
        """A review sees only the data of its moment, so one follows whenever those have moved."""
        has_moved = bisect.bisect(self._moves, time) > bisect.bisect(self._moves, last)
        return has_moved or _holds(self._stops, time)


class _Scan:
    """A value at many `times`: its `signals` have a column for each of some points of the box."""

    def __init__(self, case: Case, value: Value) -> None:
        assert case.time
        self._source: Any = value.unsteady
        self._instant = case.time.instant
        lines = (np.linspace(axis.start, axis.stop, LATTICE[case.ndim]) for axis in case.axes)
        self._points = [x.ravel() for x in np.meshgrid(*lines)]
        self._box = [Interval(np.array(axis.start), np.array(axis.stop)) for axis in case.axes]
        times = np.linspace(self._instant, case.time.end - self._instant, SCANNED_TIMES)
        if isinstance(self._source, Node):
            with prefixed(value.key):
                self.jumps = jump_times(self._source, case.time.end)
            times = self._refined(self._around_jumps(times))
        else:
            self.jumps = self._sudden_changes(times)
            times = self._around_jumps(times)
        self.times, self.signals = times, self._at(times)
        self._range = np.ptp(self.signals, axis=0).max()
        if self._range <= NOISE * np.abs(self.signals).max():
            self._range = math.inf

    def _around_jumps(self, times: Array) -> Array:
        return np.unique([*times, *(self.jumps - self._instant), *(self.jumps + self._instant)])

    def _has_jump(self, times: Array) -> Array:
        """For each interval between them."""
        return np.diff(np.searchsorted(self.jumps, times)) > 0

    def _at(self, times: Array) -> Array:
        """Zero where it has no value. That is a fault only where the case uses it."""
        signals = np.zeros((len(times), len(self._points[0])))
        if isinstance(self._source, Node):
            unused = [np.zeros(1)] * (3 - len(self._points))
            signals[...] = evaluate(self._source, [*self._points, *unused, times[:, None]])
            signals = np.column_stack([signals, *self._over_box(times, times)])
        else:
            for row, time in zip(signals, times, strict=True):
                with suppress(Exception), np.errstate(all="ignore"):
                    row[...] = self._source(*self._points, t=float(time))
        return np.nan_to_num(signals, posinf=0.0, neginf=0.0)

    def _over_box(self, starts: Array, stops: Array) -> Array:
        """A formula's two bounds, within each of those intervals of time."""
        unused = [self._box[0]] * (3 - len(self._box))
        found = bounds(self._source, [*self._box, *unused, Interval(starts, stops)])
        return np.array([np.broadcast_to(ends, starts.shape) for ends in found])

    def _refined(self, times: Array) -> Array:
        """With more of them wherever its bounds change much between two, or may do so unseen."""
        for _ in range(REFINEMENTS):
            low, high = self._over_box(times, times)
            least, most = self._over_box(times[:-1], times[1:])
            with np.errstate(invalid="ignore"):
                above = most - np.maximum(high[:-1], high[1:])
                hidden = np.maximum(above, np.minimum(low[:-1], low[1:]) - least)
                hidden += np.maximum(np.abs(np.diff(low)), np.abs(np.diff(high)))
                is_open = hidden > UNSEEN * max(np.ptp(low), np.ptp(high))
            is_open &= ~self._has_jump(times)
            if not 0 < np.count_nonzero(is_open) <= MOST_REFINED:
                break
            times = np.union1d(times, (times[:-1] + times[1:])[is_open] / 2)
        return times

    def _sudden_changes(self, times: Array) -> Array:
        """The jumps of a callable, by bisection."""
        signals, found = self._at(times), []
        changes = np.abs(np.diff(signals, axis=0)).max(axis=1)
        for k in np.flatnonzero(changes > NOISE * np.abs(signals).max()):
            start, stop, before, after = times[k], times[k + 1], signals[k], signals[k + 1]
            while start < (middle := (start + stop) / 2) < stop:
                (between,), change = self._at(np.array([middle])), np.abs(after - before).max()
                if np.abs(between - before).max() >= JUMP_SHARE * change:
                    stop, after = middle, between
                elif np.abs(after - between).max() >= JUMP_SHARE * change:
                    start, before = middle, between
                else:
                    break
            else:
                found.append(stop)
        return np.array(found)

    def bends(self) -> list[float]:
        """Between two of these it is nearly linear, but for jumps. After Douglas and Peucker."""
        rises = np.diff(self.signals, axis=0, prepend=self.signals[:1])
        rises[1:][self._has_jump(self.times)] = 0.0
        smooth, found, waiting = rises.cumsum(axis=0), [], [(0, len(self.times) - 1)]
        while waiting:
            first, last = waiting.pop()
            times, own = self.times[first : last + 1], smooth[first : last + 1]
            chord = own[0] + np.outer((times - times[0]) / (times[-1] - times[0]), own[-1] - own[0])
            gaps = np.abs(own - chord).max(axis=1)
            if gaps.max() > BEND * self._range:
                found.append(bend := first + int(gaps.argmax()))
                waiting += [(first, bend), (bend, last)]
        return self.times[sorted(found)].tolist()

    def moves(self) -> list[float]:
        """At each of these it has moved far since the one before, or since a jump."""
        found, last = [], self.signals[0]
        is_after_jump = np.append(False, self._has_jump(self.times))
        for time, signals, has_jumped in zip(self.times, self.signals, is_after_jump, strict=True):
            if has_jumped:
                last = signals
            elif np.abs(signals - last).max() > MOVE * self._range:
                found.append(float(time))
                last = signals
        return found


def _holds(times: Sequence[float], time: float) -> bool:
    return bisect.bisect_right(times, time) > bisect.bisect_left(times, time)


def _distinct(times: Sequence[float], gap: float) -> list[float]:
    is_new = np.diff(times, prepend=-math.inf) > gap
    return [time for time, counts in zip(times, is_new, strict=True) if counts]
