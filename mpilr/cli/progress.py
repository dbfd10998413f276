"""Progress on standard error: a live line with a clock on a terminal, plain lines in a log."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpilr.control.run import Iteration

TICKS_PER_SECOND = 8
# A log that has been silent for so many seconds gets a line that says what is going on.
HEARTBEAT_SECONDS = 30.0
PHASES = {
    "planning": "sizing the job",
    "sampling": "sampling the data",
    "division": "dividing in frequency space",
    "subspace": "solving in small spaces",
    "gmres": "iterating by GMRES",
    "conjugate_gradients": "iterating on the whole grid",
    "sparse": "solving the sparse system of the whole grid",
    "residual": "checking the residual",
    "stepping": "stepping in time",
    "velocity": "finding the velocity",
    "transforms": "transforming the factors",
    "exact_errors": "comparing with [exact]",
    "writing": "writing the result",
}


class Progress:
    """Only the instance on the root process `speaks`."""

    def __init__(self, speaks: bool, quiet: bool) -> None:
        self.speaks, self.quiet = speaks, quiet
        self._start = self._last_line = time.monotonic()
        self._phase = self._detail = ""
        self._live: Any = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep the display alive, from another thread, while the solve has this one."""
        if self.quiet or not self.speaks:
            yield
        elif sys.stderr.isatty() and os.environ.get("TERM") not in ("dumb", "unknown"):
            with self._live_line():
                yield
        else:
            done = threading.Event()
            threading.Thread(target=self._beat, args=[done], daemon=True).start()
            try:
                yield
            finally:
                done.set()

    @contextmanager
    def _live_line(self) -> Iterator[None]:
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        self._live = Live(
            console=Console(file=sys.stderr, force_terminal=True),
            get_renderable=lambda: Text(self._status(), no_wrap=True, overflow="ellipsis"),
            refresh_per_second=TICKS_PER_SECOND,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        try:
            with self._live:
                self._live.console.show_cursor(True)  # A kill could not bring it back.
                yield
        finally:
            self._live = None

    def _beat(self, done: threading.Event) -> None:
        while not done.wait(max(self._last_line + HEARTBEAT_SECONDS - time.monotonic(), 0.0)):
            if time.monotonic() - self._last_line >= HEARTBEAT_SECONDS:
                self.say(f"{self._clock()}  still {self._phase}{self._detail}")

    def _clock(self) -> str:
        return f"{time.monotonic() - self._start:7.1f} s"

    def _status(self) -> str:
        return f"{self._clock()}  {self._phase}{self._detail}"

    def begin(self, phase: str, is_logged: bool = True) -> None:
        if (text := PHASES.get(phase, phase)) != self._phase:
            self._phase, self._detail = text, ""
            if self._live:
                self._live.refresh()
            elif is_logged:
                self.say(self._status())

    def iteration(self, number: int, step: Iteration) -> None:
        text = f"iteration {number:3d}  residual {step.residual:8.2e}  rank {step.rank:4d}"
        if self._live:
            self._detail = f": {' '.join(text.split())}"
        else:
            self.say(f"{text}  {step.seconds:8.2f} s")

    def step(self, text: str, is_logged: bool) -> None:
        self._detail = f": {text}"
        if is_logged and not self._live:
            self.say(f"{self._clock()}  {text}")

    def say(self, text: str) -> None:
        if not self.quiet:
            self._print(text)

    def warn(self, text: str) -> None:
        self._print(f"mpilr: warning: {text}")

    def _print(self, text: str) -> None:
        self._last_line = time.monotonic()
        if self._live:
            self._live.console.out(text, highlight=False)
        elif self.speaks:
            print(f"{text}\n", end="", file=sys.stderr, flush=True)
