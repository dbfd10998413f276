"""Signals and time limits. They only leave a mark; the solve looks for it at its stop points."""

from __future__ import annotations

import math
import re
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpilr.errors import InputError

# Windows has no SIGUSR1.
SIGNALS = [getattr(signal, n) for n in ("SIGUSR1", "SIGTERM", "SIGINT") if hasattr(signal, n)]
NUMBER = r"(\d{1,9}(?:\.\d+)?)"


class Interrupts:
    def __init__(self, start: float, listen: bool) -> None:
        self.start = start
        self.received, self.received_at = "", math.inf
        self._listens = listen
        self.install()

    def install(self) -> None:
        """Call again once MPI has started: some libraries put in handlers of their own."""
        for number in SIGNALS if self._listens else ():
            signal.signal(number, self._mark)

    def ignore(self) -> None:
        """For the way out: Python restores the deadly defaults, and SIGTERM comes repeatedly."""
        for number in SIGNALS if self._listens else ():
            signal.signal(number, signal.SIG_IGN)

    def _mark(self, number: int, _frame: object) -> None:
        self.received = signal.Signals(number).name
        self.received_at = min(self.received_at, time.monotonic())


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that a half-written file is removed."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def slurm_seconds(text: str) -> float:
    """A time as SLURM spells it. Zero means no limit, as it does there."""
    text = text.strip()
    if text.lower() in ("unlimited", "infinite"):
        return math.inf
    match = re.fullmatch(rf"(?:(\d{{1,9}})-)?{NUMBER}(?::{NUMBER})?(?::{NUMBER})?", text)
    if match is None:
        raise InputError(
            f"{text!r} is not a time; write minutes (90), M:S, H:M:S (1:30:00) or D-H (2-12)"
        )
    days, *given = match.groups()
    parts = [float(part) for part in given if part is not None]
    units = (3600, 60, 1) if days is not None or len(parts) == 3 else (60, 1)
    return (
        86400 * int(days or 0) + sum(p * u for p, u in zip(parts, units, strict=False)) or math.inf
    )
