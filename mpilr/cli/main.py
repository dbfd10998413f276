"""The entry point: runs a command, and turns whatever ends it into a message and an exit code."""

from __future__ import annotations

import sys
import time
from collections.abc import Sequence
from importlib import import_module

from mpilr.cli import arguments
from mpilr.cli.interrupts import Interrupts, unwinding_on_sigterm
from mpilr.cli.messages import explain
from mpilr.cli.startup import require_address_space
from mpilr.cli.streams import guarded_streams
from mpilr.errors import MpilrError

PARALLEL_COMMANDS = ("solve", "check", "study")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    with guarded_streams() as output:
        code = _run(words)
        output.flush()
        # A reader that has had enough, such as `head`, is no fault.
        if output.error is None or isinstance(output.error, BrokenPipeError):
            return code
        is_product = words[:1] not in (["solve"], ["plot"], ["export"])
        level = "error" if is_product else "warning"
        print(
            f"mpilr: {level}: cannot write to standard output: {output.error.strerror}",
            file=sys.stderr,
        )
        return code or int(is_product)


def _run(words: list[str]) -> int:
    try:
        if words[:1] and words[0] in PARALLEL_COMMANDS:
            require_address_space(uses_mpi=True)
            # Signals are caught before the slow imports, so that an early one stops cleanly too.
            interrupts = Interrupts(time.monotonic(), listen=words[0] != "check")
            return import_module("mpilr.cli.job").run_job(words, interrupts)
        options = arguments.parse(words)
        require_address_space(uses_mpi=False)
        with unwinding_on_sigterm():
            import_module("mpilr.cli.inspect").run(options)
        return 0
    except KeyboardInterrupt:
        print("mpilr: interrupted", file=sys.stderr)
        return 1
    except Exception as error:
        print(explain(error), file=sys.stderr)
        return error.exit_code if isinstance(error, MpilrError) else 1
