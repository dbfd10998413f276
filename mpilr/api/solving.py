"""`mpilr.solve` and `mpilr.steps`."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

from mpilr.api.course import Course, Step
from mpilr.api.solution import Solution
from mpilr.arguments import file_path
from mpilr.case.document.load import load_case
from mpilr.control.run import Run
from mpilr.driver.forecast import plan_within_memory
from mpilr.driver.planning import Plan
from mpilr.driver.solve import Engines, solve_case
from mpilr.errors import InputError
from mpilr.parallel.launch import communicator, numerical_work

GivenCase = str | os.PathLike[str] | Mapping[str, Any]


def solve(case: GivenCase, comm: Any = None) -> Solution:
    """Solve a case, given as the path of a TOML file or as a dict of the same shape.

    Collective over the mpi4py communicator `comm`, by default all processes. Raises `InputError`
    or `NotConverged` on every process.
    """
    return solved(_planned(case, comm), Run())._checked()


def steps(case: GivenCase, comm: Any = None) -> Iterator[Step]:
    """Run a case in time, and yield each step, the start included. Collective, as `solve` is.

    To stop, leave the loop on every process at the same step.
    """
    plan = _planned(case, comm)
    if not plan.case.time:
        raise InputError("time: missing; only a case with a table [time] has steps")
    return _checked_steps(Course(plan, Run()))


def _checked_steps(course: Course) -> Iterator[Step]:
    yield from course.kept()
    course.solution()._checked()


def _planned(case: GivenCase, comm: Any) -> Plan:
    processes = communicator(comm)
    if isinstance(case, str | os.PathLike):
        case = file_path("case", case)
    loaded = load_case(processes, case)
    with numerical_work(processes):
        return plan_within_memory(processes, loaded)


def solved(plan: Plan, run: Run, engines: Engines | None = None) -> Solution:
    """Whether or not it has converged. Collective."""
    if plan.case.time:
        deque((course := Course(plan, run)).kept(), maxlen=0)
        return course.solution()
    with numerical_work(plan.comm):
        outcome = solve_case(plan, run, engines)
    return Solution(plan, run, outcome)
