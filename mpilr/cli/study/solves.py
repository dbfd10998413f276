"""Solves the cases of a study in turn, so that one that fails does not lose the others."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from mpilr.api.solving import solved
from mpilr.case.model import Case
from mpilr.cli.interrupts import Interrupts
from mpilr.cli.messages import explain
from mpilr.cli.progress import Progress
from mpilr.cli.solve import describe
from mpilr.cli.study.numbers import Number, numbers_of
from mpilr.control.run import Run
from mpilr.driver.forecast import plan_within_memory
from mpilr.errors import InputError, Interrupted, MpilrError, NotConverged, Stopped
from mpilr.fields.collection import shortfall
from mpilr.parallel.comm import Comm, raised_on_every_rank
from mpilr.parallel.launch import numerical_work


@dataclass
class Trial:
    """One solve. It has `numbers` only if it met its tolerance."""

    label: str
    numbers: dict[str, Number] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    error: Exception | None = None

    @property
    def status(self) -> str:
        if self.error is None:
            return "converged"
        if isinstance(self.error, Stopped):
            return "stopped"
        return "not-converged" if isinstance(self.error, NotConverged) else "failed"


class _ShownRun(Run):
    """A terminal shows the phase, and a log only its heartbeat."""

    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self.progress = progress

    def begin(self, phase: str) -> None:
        self.progress.begin(phase, is_logged=False)


def solve_each(
    comm: Comm, cases: Mapping[str, Case], progress: Progress, interrupts: Interrupts
) -> list[Trial]:
    """A trial for each label. After a signal the rest are left unsolved. Collective."""
    trials = [Trial(label) for label in cases]
    with progress.running(), comm.watched(lambda: bool(interrupts.received)):
        for done, trial in enumerate(trials):
            case, run = cases[trial.label], _ShownRun(progress)
            progress.say(f"{done + 1} of {len(trials)}, {trial.label}: {describe(case)}")
            try:
                trial.numbers = _solved(comm, case, run)
            except Interrupted:
                stop = Stopped(f"stopped by a signal after {done} of {len(trials)} solves")
                for unsolved in trials[done:]:
                    unsolved.error = stop
                break
            except Exception as error:
                is_everywhere = isinstance(error, MpilrError) or raised_on_every_rank(error)
                if comm.size > 1 and not is_everywhere:
                    raise
                trial.error = error.with_traceback(None)  # Its frames hold the solve's memory.
            trial.notes = run.notes
    return trials


def _solved(comm: Comm, case: Case, run: Run) -> dict[str, Number]:
    run.begin("planning")
    with numerical_work(comm):
        plan = plan_within_memory(comm, case)
    solution = solved(plan, run)
    if not solution.converged:
        raise NotConverged(shortfall(solution.attrs))
    run.begin("finding the numbers")
    return numbers_of(solution, case)


def notes_of(trials: Sequence[Trial]) -> Iterator[str]:
    """Each once, with the solves that it concerns unless that is all of them."""
    for note in dict.fromkeys(note for trial in trials for note in trial.notes):
        labels = [trial.label for trial in trials if note in trial.notes]
        yield note if len(labels) == len(trials) else f"{'; '.join(labels)}: {note}"


def raise_failures(trials: Sequence[Trial]) -> None:
    """One error for all, with the exit code of the gravest."""
    errors = {trial.label: trial.error for trial in trials if trial.error}
    if not errors:
        return
    stops = [error for error in errors.values() if isinstance(error, Stopped)]
    lines = [
        f"{label}: {explain(error).removeprefix('mpilr: ').removeprefix('error: ')}"
        for label, error in errors.items()
        if not isinstance(error, Stopped)
    ]
    if stops:
        raise Stopped("\n".join([str(stops[0]), *lines]))
    if all(isinstance(error, NotConverged) for error in errors.values()):
        raise NotConverged("\n".join(lines))
    if all(isinstance(error, InputError | NotConverged) for error in errors.values()):
        raise InputError("\n".join(lines))
    raise MpilrError("\n".join(lines))
