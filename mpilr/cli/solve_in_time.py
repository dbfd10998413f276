"""`mpilr solve` for a case in time. The result, as far as it goes, is its own checkpoint."""

from __future__ import annotations

import argparse
import math
import time
from collections import deque

from mpilr.api.course import Course, Step
from mpilr.case.model import Case
from mpilr.cli.interrupts import Interrupts
from mpilr.cli.messages import counted
from mpilr.cli.progress import Progress
from mpilr.cli.run_files import RunFiles
from mpilr.cli.watching import GRACE_SECONDS
from mpilr.control.run import Run, State
from mpilr.driver.forecast import plan_within_memory
from mpilr.errors import InputError, Interrupted, NotConverged, OutputError, Stopped
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import numerical_work
from mpilr.results.writing.course import CourseWriter, read_resumed

# A new snapshot is shown at once, if the run has gone on for so many seconds since it was last
# shown, and for so many times as long as that took.
SHOWN_SECONDS, SHOWN_FACTOR = 2.0, 20.0
# The rest of a run is estimated once this share of it is done, since the first steps are short.
ESTIMATED_FROM = 0.02


class _ShownRun(Run):
    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self._progress = progress

    def note(self, text: str) -> None:
        if text not in self.notes:
            self._progress.say(f"note: {text}")
        super().note(text)


def solve_in_time(
    comm: Comm,
    case: Case,
    files: RunFiles,
    options: argparse.Namespace,
    interrupts: Interrupts,
    progress: Progress,
) -> None:
    """Collective."""
    run, resumed = _ShownRun(progress), None
    with progress.running(), numerical_work(comm):
        progress.begin("planning")
        plan = plan_within_memory(comm, case)
        if files.earlier:
            resumed = read_resumed(comm, files.earlier, case)
            run.resume(State(seconds=float(resumed.attributes["solve_seconds"])))
            run.notes = resumed.attributes["notes"].splitlines()
            progress.say(f"resuming from {files.earlier}, at t = {resumed.origin.time:.6g}")
        course = Course(plan, run, resumed)
        with CourseWriter(comm, files.output, files.earlier) as writer:
            keeper = _Keeper(comm, course, writer, files, options, interrupts, progress)
            keeper.follow()
            progress.begin("writing")
            keeper.finish()
    status = "stopped" if course.failure else "finished"
    print(f"{status} after {counted(course.count, 'step')}, {run.seconds:.3g} s")
    for line in [*keeper.report, *(f"note: {note}" for note in run.notes)]:
        print(line)
    print(f"wrote {files.output}", flush=True)
    if course.failure:
        raise NotConverged(f"{course.failure}. The snapshots so far are in {files.output}")


class _Keeper:
    """Writes what a course yields, and stops it on a signal or at the time limit. Collective."""

    def __init__(
        self,
        comm: Comm,
        course: Course,
        writer: CourseWriter,
        files: RunFiles,
        options: argparse.Namespace,
        interrupts: Interrupts,
        progress: Progress,
    ) -> None:
        self.comm, self.course, self.writer, self.files = comm, course, writer, files
        self.options, self.interrupts, self.progress = options, interrupts, progress
        assert course.plan.case.time
        self._end = course.plan.case.time.end
        self._last: Step | None = None
        self._is_saved = self._has_shown_snapshots = True
        self._owns_growing = files.growing.exists()
        self._saved_at, self._saving_seconds = time.monotonic(), 0.0
        self._deadline = max(interrupts.start + options.time_limit, self._saved_at)
        self._pace = _Pace(self._end)
        self.report: list[str] = []  # on the last snapshot

    def follow(self) -> None:
        self.progress.begin("stepping")
        try:
            with self.comm.watched(self._is_overdue):
                for step in self.course:
                    with self.comm.watched(None):
                        self._keep(step)
        except Interrupted:
            self._stop()
        except InputError:  # Data can be at fault from some moment on.
            if self._last:
                self._save()
                self.progress.warn(f"the run so far is in {self.files.growing}")
            raise

    def _is_overdue(self) -> bool:
        """A limit waits for a first step, so that a job that requeues itself gets on."""
        deadline = self._deadline if self._last and self._last.time else math.inf
        return time.monotonic() >= min(self.interrupts.received_at, deadline) + GRACE_SECONDS

    def _keep(self, step: Step) -> None:
        self._last, self._is_saved = step, False
        self.writer.add_row(step.numbers)
        if step.is_snapshot:
            self.writer.add_snapshot(step._state._contents())
            self._has_shown_snapshots, self.report = False, step._state._field_lines()
        self.progress.step(self._pace.described(step, self.course.count), step.is_snapshot)
        if step.time == self._end:
            return
        now = time.monotonic()
        is_told = bool(self.interrupts.received) or (step.time > 0 and now >= self._deadline)
        wait = self.options.checkpoint_every
        if not self._has_shown_snapshots:
            wait = min(wait, max(SHOWN_SECONDS, SHOWN_FACTOR * self._saving_seconds))
        told, dues = zip(*self.comm.allgather((is_told, now >= self._saved_at + wait)), strict=True)
        if any(told):
            raise Interrupted
        if dues[0]:
            try:
                self._save()
            except OutputError as error:  # The run may still finish, and room may yet be made.
                self.progress.warn(str(error))
            self._saved_at, self._saving_seconds = time.monotonic(), time.monotonic() - now

    def _save(self) -> None:
        if self._last and not self._is_saved:
            latest = None if self._last.is_snapshot else self._last._state._contents()
            attributes = self.course.attributes(is_over=False)
            self.writer.publish(self.files.growing, attributes, latest, self._owns_growing)
            self._is_saved = self._has_shown_snapshots = self._owns_growing = True

    def _stop(self) -> None:
        reason = max(self.comm.allgather(self.interrupts.received)) or "the time limit"
        flags = "--resume --overwrite" if self.options.overwrite else "--resume"
        if not self._last:
            raise Stopped(
                f"stopped by {reason} before the next step; {flags} tries again"
            ) from None
        self._save()
        raise Stopped(
            f"stopped by {reason} at t = {self._last.time:.6g}; "
            f"{flags} continues from {self.files.growing}"
        ) from None

    def finish(self) -> None:
        files = self.files
        has_grown_there = files.growing == files.output and self._owns_growing
        self.writer.finish(
            self.course.attributes(is_over=True), files.may_replace or has_grown_there
        )
        if files.growing != files.output:
            self.comm.on_root(lambda: files.growing.unlink(missing_ok=True))


class _Pace:
    """Estimates the rest of a run from how its last tenth has gone. Local."""

    def __init__(self, end: float) -> None:
        self._end, self._marks = end, deque[tuple[float, float]](maxlen=10)

    def described(self, step: Step, count: int) -> str:
        text = (
            f"t = {step.time:.6g} of {self._end:g}, step {count}, rank {step.numbers['rank']:.0f}"
        )
        now = time.monotonic()
        if not self._marks or step.time > self._marks[-1][0] + self._end / 100:
            self._marks.append((step.time, now))
        (start, started), rest = self._marks[0], self._end - step.time
        if rest and step.time - start > ESTIMATED_FROM * self._end:
            text += f", about {_duration(rest * (now - started) / (step.time - start))} left"
        return text


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
