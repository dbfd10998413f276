"""A run that shows progress, saves checkpoints, and stops on a signal or at the time limit."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from mpilr.case.model import Case
from mpilr.cli.interrupts import Interrupts
from mpilr.cli.messages import counted
from mpilr.cli.progress import Progress
from mpilr.control.run import Run, State
from mpilr.errors import Interrupted, OutputError, Stopped
from mpilr.parallel.comm import Comm
from mpilr.results.writing.checkpoint import write_checkpoint

# A step that is under way when the solve is told to stop gets this long to finish.
GRACE_SECONDS = 3.0
# Work of more than this is saved before a call that may be deaf to signals.
WORTH_SAVING_SECONDS = 5.0


class WatchedRun(Run):
    """It stops at the next safe point or, after the grace, at the next stop point of any kind."""

    def __init__(
        self,
        comm: Comm,
        case: Case,
        checkpoint: Path,
        has_checkpoint: bool,
        options: argparse.Namespace,
        interrupts: Interrupts,
        progress: Progress,
    ) -> None:
        super().__init__()
        self.comm, self.case, self.checkpoint = comm, case, checkpoint
        self.options, self.interrupts, self.progress = options, interrupts, progress
        self.has_checkpoint = has_checkpoint
        self._last_save = time.monotonic()
        self._deadline = max(interrupts.start + options.time_limit, self._last_save)
        self._state: Callable[[], State] | None = None  # of the last safe point, while it is valid
        self._safe_iterations = self._saved_iterations = 0
        self._shown_notes: set[str] = set()

    def resume(self, state: State) -> None:
        super().resume(state)
        self._safe_iterations = self._saved_iterations = len(state.history)

    def begin(self, phase: str) -> None:
        self.progress.begin(phase)

    def report(self, text: str) -> None:
        self.progress.say(text)

    def note(self, text: str) -> None:
        """Shown at once, so that nobody waits for a solve that the note would have them change."""
        super().note(text)
        if text not in self._shown_notes:
            self._shown_notes.add(text)
            self.progress.say(f"note: {text}")

    def record(self, residual: float, rank: int) -> None:
        super().record(residual, rank)
        self.progress.iteration(len(self.history), self.history[-1])

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """Raises `Stopped`, once the last finished step is saved. Collective."""
        try:
            with self.comm.watched(self._is_overdue):
                yield
        except Interrupted:
            self._stop()
        finally:
            self._state = None

    def safe_point(self, state: Callable[[], State], is_before_long_call: bool = False) -> None:
        self._state = state
        self._safe_iterations, now = len(self.history), time.monotonic()
        # A limit waits for a first step, so that a job that requeues itself gets on.
        is_told = bool(self.interrupts.received) or (self._has_progressed and now >= self._deadline)
        if is_before_long_call:
            is_due = now - self._last_save >= WORTH_SAVING_SECONDS
        else:
            is_due = self._has_unsaved and now - self._last_save >= self.options.checkpoint_every
        told, dues = zip(*self.comm.allgather((is_told, is_due)), strict=True)
        if any(told):
            raise Interrupted
        if any(dues):
            try:
                self._save()
                self.progress.say(f"saved {self.checkpoint}")
            except OutputError as error:  # The solve may still finish, and room may yet be made.
                self.progress.warn(str(error))
            self._last_save = time.monotonic()

    def forget_state(self) -> None:
        self._state = None

    @property
    def _has_progressed(self) -> bool:
        return self._safe_iterations > len(self.resumed.history)

    @property
    def _has_unsaved(self) -> bool:
        return self._safe_iterations > self._saved_iterations

    def _is_overdue(self) -> bool:
        told_at = min(self.interrupts.received_at, self._deadline)
        return time.monotonic() >= told_at + GRACE_SECONDS

    def _stop(self) -> NoReturn:
        reason = max(self.comm.allgather(self.interrupts.received)) or "the time limit"
        if not self.has_checkpoint or (self._state and self._has_unsaved):
            self._save()
        flags = "--resume --overwrite" if self.options.overwrite else "--resume"
        done = counted(self._safe_iterations, "iteration")
        message = f"stopped by {reason} after {done}; {flags} continues from {self.checkpoint}"
        if not self._has_progressed:
            message += ". No step finished in this run, so allow the next one more time"
        raise Stopped(message) from None

    def _save(self) -> None:
        with self.comm.watched(None):
            state = self._state() if self._state else self.state({})
            finished = tuple(self.history[: self._safe_iterations])
            write_checkpoint(
                self.comm, self.checkpoint, self.case, replace(state, history=finished)
            )
        self.has_checkpoint, self._saved_iterations = True, self._safe_iterations
