"""Which file a run in time goes on from, and under which name it grows. All is local."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import NamedTuple

from mpilr.case.document.load import differences
from mpilr.case.model import Case
from mpilr.errors import InputError
from mpilr.results.atomic import check_target
from mpilr.results.result import Result
from mpilr.results.writing.checkpoint import checkpoint_path

# What may differ when a run is resumed; with inertia, whose error is not promised, that too.
FREE_KEYS, FREE_WITH_INERTIA = {"time.end", "time.snapshots"}, {"time.step", "time.tolerance"}


class RunFiles(NamedTuple):
    output: Path
    growing: Path  # the output, unless that would replace anything but an unfinished run
    earlier: Path | None
    may_replace: bool  # what the output's name holds now


def files_of_run(output: Path, case: Case, options: argparse.Namespace) -> RunFiles:
    """Refuses what would fail or lose work in the end."""
    checkpoint, earlier = checkpoint_path(output), None
    obstacle = _why_not_resumable(output, case) if output.is_file() else None
    if options.resume and checkpoint.is_file():
        if cause := _why_not_resumable(checkpoint, case):
            raise InputError(
                f"{checkpoint} cannot be resumed: {cause}. "
                "Choose another output name, or start afresh with --overwrite and without --resume."
            )
        earlier = checkpoint
    elif options.resume and obstacle == "":
        earlier = output
    if options.resume and obstacle and not options.overwrite:
        raise InputError(
            f"{output} exists already, and cannot be resumed: {obstacle}. "
            "Add --overwrite to --resume to replace it, or choose another name."
        )
    may_replace = options.overwrite or (options.resume and obstacle == "")
    how = "--resume to continue it, or --overwrite"
    check_target(output, may_replace, how if obstacle == "" else "--overwrite")
    check_target(checkpoint, options.resume or options.overwrite, how)
    is_taken = checkpoint.exists() or (output.exists() and not _is_unfinished(output))
    return RunFiles(output, checkpoint if is_taken else output, earlier, may_replace)


def _is_unfinished(path: Path) -> bool:
    try:
        with Result(path) as result:
            return bool(result.attrs["status"] == "unfinished")
    except InputError:
        return False


def _why_not_resumable(path: Path, case: Case) -> str:
    assert case.time
    try:
        with Result(path) as result:
            attrs, changed = result.attrs, set(differences(result.case, case)) - FREE_KEYS
    except InputError:
        attrs, changed = {}, set()
    if case.density:
        changed -= FREE_WITH_INERTIA
    elif case.solver.tolerance < attrs.get("tolerance", 0):
        changed.add("solver.tolerance")
    if "time" not in attrs:
        return "it is no run in time"
    if changed:
        return f"{', '.join(sorted(changed))} changed"
    if attrs["time"] >= case.time.end - 10 * case.time.instant:
        return f"it has reached t = {attrs['time']:.6g}, and time.end is no later"
    return ""
