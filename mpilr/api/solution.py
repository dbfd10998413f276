"""`mpilr.solve` and what it returns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mpilr.api.tucker import Tucker
from mpilr.arrays import Array
from mpilr.case.document.load import load_case
from mpilr.errors import InputError, NotConverged
from mpilr.parallel.launch import communicator, numerical_work
from mpilr.results.atomic import check_target
from mpilr.results.reading.result import shortfall
from mpilr.results.writing.result import summary, write_result
from mpilr.solvers.driver import solve_case
from mpilr.solvers.forecast import plan_within_memory
from mpilr.solvers.planning import Plan
from mpilr.solvers.run import Run, SolvedField


class Solution:
    """The fields of a solve, still distributed: a mapping from their names to `Tucker` tensors.

    `attrs` holds what the result file's attributes will say of the solve.
    """

    def __init__(self, plan: Plan, run: Run) -> None:
        """Solves the case. Not public: call `mpilr.solve`."""
        comm, case = self._comm, self._case = plan.comm, plan.case
        self._run = run
        with numerical_work(comm):
            self._outcome = solve_case(plan, run)
            self.attrs: dict[str, Any] = summary(comm, case, self._outcome, run)
        self.converged: bool = not self._outcome.failure
        self.residual: float = self._outcome.residual
        self.iterations: int = len(run.history)
        self.errors: dict[str, float] = {
            n: f.error for n, f in self._outcome.fields.items() if f.error is not None
        }

    def keys(self) -> list[str]:
        return list(self._outcome.fields)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, name: str) -> Tucker:
        return Tucker(self._field(name).tensor)

    def coordinates(self, name: str) -> tuple[Array, ...]:
        """The coordinates of a field's points along each axis."""
        return tuple(points.coordinates() for points in self._field(name).points)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the result file. Collective."""
        self._comm.on_root(check_target, Path(path), overwrite, "overwrite=True")
        self._write(Path(path), overwrite)

    def _write(self, path: Path, overwrite: bool) -> None:
        with numerical_work(self._comm):
            write_result(
                self._comm, path, self._case, self._outcome, self._run, self.attrs, overwrite
            )

    def _field(self, name: str) -> SolvedField:
        if name not in self._outcome.fields:
            raise InputError(
                f"unknown field {name!r}: a solution has {', '.join(self.keys())}; "
                "`mpilr.open` derives more"
            )
        return self._outcome.fields[name]


def solve(case: str | os.PathLike[str] | Mapping[str, Any], comm: Any = None) -> Solution:
    """Solve a case, given as the path of a TOML file or as a dict of the same shape.

    Collective over the mpi4py communicator `comm`, by default all ranks. Raises `InputError` or
    `NotConverged` on every rank.
    """
    ranks = communicator(comm)
    loaded = load_case(ranks, case)
    with numerical_work(ranks):
        plan = plan_within_memory(ranks, loaded)
    solution = Solution(plan, Run())
    if not solution.converged:
        raise NotConverged(shortfall(solution.attrs), solution)
    return solution
