"""Progress on standard error: one live line on a terminal, plain lines in a log."""

from __future__ import annotations

import sys

from mpilr.solvers.run import Iteration

CLEAR_LINE = "\r\x1b[K"


class Progress:
    """Only the instance on the root rank `speaks`."""

    def __init__(self, speaks: bool, quiet: bool) -> None:
        self.speaks, self.quiet = speaks, quiet
        self._is_live = sys.stderr.isatty()
        self._is_line_open = False

    def iteration(self, number: int, step: Iteration) -> None:
        text = (
            f"iteration {number:3d}  residual {step.residual:8.2e}  "
            f"rank {step.rank:4d}  {step.seconds:8.2f} s"
        )
        if self.speaks and not self.quiet and self._is_live:
            print(CLEAR_LINE + text, end="", file=sys.stderr, flush=True)
            self._is_line_open = True
        else:
            self.say(text)

    def say(self, text: str) -> None:
        if not self.quiet:
            self._print(text)

    def warn(self, text: str) -> None:
        self._print(f"mpilr: warning: {text}")

    def close_line(self) -> None:
        if self._is_line_open:
            print(file=sys.stderr)
            self._is_line_open = False

    def _print(self, text: str) -> None:
        if self.speaks:
            self.close_line()
            print(text, file=sys.stderr, flush=True)
