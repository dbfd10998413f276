"""Runs a command on all processes, so that it ends with one message and one exit code."""

from __future__ import annotations

import contextlib
import io
import sys
import time
from collections.abc import Sequence

from mpilr.cli import arguments
from mpilr.cli.check import check
from mpilr.cli.interrupts import Interrupts
from mpilr.cli.messages import explain
from mpilr.cli.solve import solve
from mpilr.cli.study.command import study
from mpilr.errors import InputError, MpilrError
from mpilr.parallel.background import is_task_abandoned
from mpilr.parallel.comm import origin_of_shared, raised_on_every_rank
from mpilr.parallel.launch import abort_job, communicator, exit_at_once, launcher_place


def run_job(words: Sequence[str], interrupts: Interrupts) -> int:
    try:
        comm = communicator()
    except InputError as wrong_launch:
        if launcher_place()[1] == 0:
            raise
        time.sleep(2)  # Launchers kill the other copies when one fails, so let the first speak.
        return wrong_launch.exit_code
    interrupts.install()
    try:
        with (
            contextlib.nullcontext() if comm.is_root else contextlib.redirect_stdout(io.StringIO())
        ):
            options = arguments.parse(words)
            if options.command == "solve":
                solve(comm, options, interrupts)
            elif options.command == "study":
                study(comm, options, interrupts)
            else:
                check(comm, options)
        return 0
    except Exception as error:
        code = error.exit_code if isinstance(error, MpilrError) else 1
        if comm.size > 1 and not (isinstance(error, MpilrError) or raised_on_every_rank(error)):
            abort_job(comm, explain(error, f" on process {comm.rank}"), code)
        if comm.is_root:
            origin = origin_of_shared(error)
            where = "" if origin is None else f" on process {origin}"
            print(explain(error, where), file=sys.stderr, flush=True)
        comm.broadcast(None)  # No rank leaves, and has the job killed, before the root has spoken.
        if is_task_abandoned():
            interrupts.ignore()
            exit_at_once(code)
        return code
    finally:
        interrupts.ignore()
