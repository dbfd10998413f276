"""The entry point: runs a command, and turns whatever ends it into a message and an exit code."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Sequence
from importlib import import_module

from mpilr.cli import arguments
from mpilr.cli.interrupts import Interrupts, unwinding_on_sigterm
from mpilr.cli.messages import explain
from mpilr.errors import MpilrError

PARALLEL_COMMANDS = ("solve", "check")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        if words[:1] and words[0] in PARALLEL_COMMANDS:
            # Signals are caught before the slow imports, so that an early one stops cleanly too.
            interrupts = Interrupts(time.monotonic(), listen=words[0] == "solve")
            return import_module("mpilr.cli.job").run_job(words, interrupts)
        options = arguments.parse(words)
        with unwinding_on_sigterm():
            import_module("mpilr.cli.inspect").run(options)
        sys.stdout.flush()
        return 0
    except BrokenPipeError:  # As in `mpilr probe ... | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        print("mpilr: interrupted", file=sys.stderr)
        return 1
    except Exception as error:
        print(explain(error), file=sys.stderr)
        return error.exit_code if isinstance(error, MpilrError) else 1
