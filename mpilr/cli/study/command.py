"""The two kinds of study."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable, Sequence

from mpilr.case.document.load import load_case
from mpilr.case.model import Case
from mpilr.cli.interrupts import Interrupts
from mpilr.cli.progress import Progress
from mpilr.cli.study.extrapolation import MEANINGS, Trend, trend
from mpilr.cli.study.grids import Cells, Ladder, ladder
from mpilr.cli.study.solves import Trial, notes_of, raise_failures, solve_each
from mpilr.cli.study.tables import names_in, print_convergence, print_sweep
from mpilr.control.run import Run
from mpilr.driver.forecast import forecast, plan_within_memory
from mpilr.driver.resources import uniform_ranks
from mpilr.errors import InputError
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import numerical_work

# The verdict on a number whose grids allow no other.
WITHHELD = "withheld"


def study(comm: Comm, options: argparse.Namespace, interrupts: Interrupts) -> None:
    """Collective."""
    if len(options.vary) > 1:
        raise InputError("--vary: a study varies one key; fix the others with --set")
    progress = Progress(comm.is_root, options.quiet)
    if options.vary:
        key, values = options.vary[0]
        cases = _checked_cases(comm, options, [f"{key}={value}" for value in values])
        trials = solve_each(comm, cases, progress, interrupts)
        print_sweep(key, values, trials, options.csv)
        _print_notes(comm, notes_of(trials), options.csv)
    else:
        trials = _convergence(comm, options, progress, interrupts)
    raise_failures(trials)


def _checked_cases(
    comm: Comm, options: argparse.Namespace, settings: Sequence[str]
) -> dict[str, Case]:
    """Each checked with its data, so that no solve is spent on a study with a mistake in it."""
    cases: dict[str, Case] = {}
    faults: dict[str, list[str]] = {}  # the settings that have each
    for setting in settings:
        try:
            case = cases[setting] = load_case(comm, options.case, [*options.set, setting])
            with numerical_work(comm):
                forecast(plan_within_memory(comm, case), Run(), uniform_ranks(case, 1.0))
        except InputError as error:
            for line in str(error).splitlines():
                faults.setdefault(line, []).append(setting)
    if faults:
        lines = (
            line if len(culprits) == len(settings) else f"{'; '.join(culprits)}: {line}"
            for line, culprits in faults.items()
        )
        raise InputError("\n".join(lines))
    return cases


def _convergence(
    comm: Comm, options: argparse.Namespace, progress: Progress, interrupts: Interrupts
) -> list[Trial]:
    given = load_case(comm, options.case, options.set)
    plan = comm.on_root(ladder, given)
    with numerical_work(comm):
        forecast(plan_within_memory(comm, given), Run(), uniform_ranks(given, 1.0))
    if plan.note:
        progress.say(f"note: {plan.note}")
    cases = {
        _label(cells): load_case(comm, options.case, [*options.set, f"grid.cells={list(cells)}"])
        for cells in plan.grids
    }
    if given.cells not in plan.grids:
        cases = {_label(given.cells): given} | cases
    trials = solve_each(comm, cases, progress, interrupts)
    used = trials[-len(plan.grids) :]
    if any(trial.error for trial in used):
        plan = plan._replace(obstacle="not every grid was solved")
    trends = {name: _trend(name, used, plan) for name in names_in(trials)}
    if trends:
        print_convergence(trials, trends, options.csv)
        verdicts = {found.verdict for found in trends.values()}
        meanings = MEANINGS | {WITHHELD: plan.obstacle}
        notes = [f"{word}: {meaning}" for word, meaning in meanings.items() if word in verdicts]
        if plan.note:
            notes.insert(0, f"{plan.note}. Orders and limits are from the last {len(used)} grids")
        _print_notes(comm, [*notes, *notes_of(trials)], options.csv)
    return trials


def _label(cells: Cells) -> str:
    return "x".join(map(str, cells))


def _trend(name: str, trials: Sequence[Trial], plan: Ladder) -> Trend:
    if not all(name in trial.numbers for trial in trials):
        return Trend(WITHHELD)
    numbers = [trial.numbers[name] for trial in trials]
    noise = max(number.noise for number in numbers)
    found = trend([cells[0] for cells in plan.grids], [number.value for number in numbers], noise)
    if plan.obstacle and found.verdict != "zero":
        # Grids that move an edge alike agree, and are all wrong.
        return Trend(WITHHELD)
    return found


def _print_notes(comm: Comm, notes: Iterable[str], beside_csv: bool) -> None:
    if comm.is_root:
        for note in notes:
            print(f"note: {note}", file=sys.stderr if beside_csv else sys.stdout)
    sys.stdout.flush()
