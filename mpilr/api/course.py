"""A run in time as users see it: steps with their numbers, and snapshots that are solutions."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator, Mapping
from typing import Any

from mpilr import fileformat
from mpilr.api.solution import Solution
from mpilr.control.run import Run
from mpilr.driver.evolve import REMEMBERED, Origin, evolve, stored_outcome
from mpilr.driver.planning import Plan
from mpilr.errors import NotConverged
from mpilr.fields.series import Series
from mpilr.parallel.launch import numerical_work
from mpilr.results.writing.course import Resumed, yardstick_attributes
from mpilr.stepping.dynamics import Halted
from mpilr.stepping.march import Reached


class Step:
    """One step of `mpilr.steps`: its `time`, and its `numbers` by their names in the series.

    `step["u"]` gives a field. That and `solution` are collective, and take longer than a step.
    """

    def __init__(self, course: Course, reached: Reached, numbers: dict[str, float]) -> None:
        """Not public: take it from `mpilr.steps`."""
        assert course.plan.case.time
        self.time, self.numbers = reached.step.time, numbers
        self.is_snapshot = self.time in course.plan.case.time.snapshots
        self._course, self._reached, self._count = course, reached, course.count

    def __repr__(self) -> str:
        return f"<mpilr.Step {self._count} at t = {self.time:.6g}>"

    def __getitem__(self, name: str) -> Any:
        return self._state[name]

    def solution(self) -> Solution:
        """As if the run had ended here: with its series and snapshots, and this as the last."""
        course = self._course
        earlier = [own for own in course.snapshots if own.attrs["time"] < self.time]
        return self._state._among([*earlier, self._state], course.rows[: self._count + 1], {})

    @functools.cached_property
    def _state(self) -> Solution:
        plan, run, reached = copy.copy(self._course.plan), self._course.run, self._reached
        timing = plan.case.time
        assert timing
        plan.case = plan.case.at(reached.step.equation.moment)
        with numerical_work(plan.comm), run.phase("snapshots"):
            outcome = stored_outcome(plan, run, reached)
        state = Solution(plan, run, outcome)
        state.attrs |= yardstick_attributes(reached.yardstick) | {
            "format_version": fileformat.VERSIONS[fileformat.RESULT],
            "time": self.time,
            "end": timing.end,
            "steps": self._count,
        }
        state.attrs |= (
            {"step": timing.step} if timing.step else {"time_tolerance": timing.tolerance}
        )
        return state


class Course:
    """Iterating is collective. It ends early if there is a `failure`, and else at the end."""

    def __init__(self, plan: Plan, run: Run, resumed: Resumed | None = None) -> None:
        self.plan, self.run, self.failure = plan, run, ""
        self.count = int(resumed.attributes["steps"]) if resumed else -1  # of the steps so far
        self._origin = resumed.origin if resumed else Origin()
        self._series = Series(plan, resumed.row if resumed else {})
        # Only `kept` fills these.
        self.snapshots: list[Solution] = []
        self.rows: list[Mapping[str, float]] = []

    def __iter__(self) -> Iterator[Step]:
        steps = evolve(self.plan, self.run, self._origin)
        while step := self._next(steps):
            yield step

    def _next(self, steps: Iterator[Reached]) -> Step | None:
        with numerical_work(self.plan.comm):
            while reached := self._reached(steps):
                with self.run.phase("series"):
                    numbers = self._series.row(reached)
                if not reached.is_part:
                    self.count += 1
                    self._note_return(reached)
                    return Step(self, reached, numbers)
        return None

    def _reached(self, steps: Iterator[Reached]) -> Reached | None:
        try:
            with self.run.phase("stepping"):
                return next(steps, None)
        except Halted as halt:
            if self.count < 0:
                raise NotConverged(str(halt)) from None
            self.failure = str(halt)
            return None

    def _note_return(self, reached: Reached) -> None:
        assert self.plan.case.time
        is_faint = any(reached.size < REMEMBERED**2 * reached.yardstick.peak)
        if is_faint and reached.step.time in self.plan.case.time.snapshots:
            self.run.note(
                "at some snapshots the field is nearly back at its start; their errors are small "
                "beside its largest change, but perhaps not beside what is left of that"
            )

    def kept(self) -> Iterator[Step]:
        """The steps, of which the rows and the snapshots stay in memory."""
        for step in self:
            self.rows.append(dict(step.numbers))
            if step.is_snapshot:
                self.snapshots.append(step._state)
            yield step

    def attributes(self, is_over: bool) -> dict[str, Any]:
        """Those in which the whole result differs from its last snapshot. Collective."""
        run, status = self.run, "not-converged" if self.failure else "converged"
        return {
            "status": status if is_over else "unfinished",
            "failure": self.failure,
            "notes": "\n".join(run.notes).encode(errors="backslashreplace").decode(),
            "solve_seconds": self.plan.comm.broadcast(run.seconds),
            **{f"seconds_{name}": spent for name, spent in run.phases.items()},
        }

    def solution(self) -> Solution:
        """Once `kept` has ended. Collective."""
        return self.snapshots[-1]._among(self.snapshots, self.rows, self.attributes(is_over=True))
