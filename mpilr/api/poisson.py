"""`mpilr.PoissonSolver`: set up once, applied many times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from mpilr.api.tucker import Tucker
from mpilr.arrays import Array
from mpilr.case.document.load import load_case
from mpilr.case.model import Value
from mpilr.case.sampling.sampler import Sampler
from mpilr.errors import InputError, NotConverged
from mpilr.parallel.launch import communicator, numerical_work
from mpilr.results.reading.result import shortfall
from mpilr.solvers.driver import solve_by_plan
from mpilr.solvers.forecast import plan_within_memory
from mpilr.solvers.registry import poisson_operator, prepare_poisson
from mpilr.solvers.run import Run
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.tucker import constant


class PoissonSolver:
    """Solves `shift u - Δu = f` for one grid and one set of boundary data.

    The arguments mean what the keys of a case do. Every method is collective over `comm`.
    """

    def __init__(
        self,
        cells: Sequence[int],
        *,
        box: Sequence[Sequence[float]] | None = None,
        layout: str | None = None,
        boundary: Mapping[str, Any] | None = None,
        shift: float = 0.0,
        tolerance: float | None = None,
        max_rank: int | None = None,
        comm: Any = None,
    ) -> None:
        self._comm = communicator(comm)
        self._document = {
            "equation": "poisson",
            "shift": shift,
            "grid": _given(cells=cells, box=box, layout=layout),
            "boundary": boundary or {},
            "solver": _given(tolerance=tolerance, max_rank=max_rank),
        }
        self._case = load_case(self._comm, self._document)
        with numerical_work(self._comm):
            self._plan = plan = plan_within_memory(self._comm, self._case)
            try:
                self._poisson = poisson_operator(
                    self._case, Sampler(self._comm, plan.first, Run().note)
                )
            except RankExceeded as excess:
                raise plan.refusal(excess) from None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `f` and of `u`."""
        return tuple(points.count for points in self._poisson.space.points)

    @property
    def coordinates(self) -> tuple[Array, ...]:
        return tuple(points.coordinates() for points in self._poisson.space.points)

    def sample(self, value: Any) -> Tucker:
        """Anything that a case allows for `source.f`, such as a formula, on the solver's points."""
        space = self._poisson.space
        with numerical_work(self._comm):
            terms = self._plan.sampled(self._value(value), space, Run().note).terms
        return Tucker(terms[0] if terms else constant(self._comm, self.shape, 0.0))

    def solve(self, f: Any) -> Tucker:
        """`u` for a `Tucker`, or for anything that `sample` takes.

        Raises `NotConverged`, whose `solution` is the best `u`, if the tolerance is missed.
        """
        poisson, run, scale = self._poisson, Run(), 1.0
        with numerical_work(self._comm):
            if not isinstance(f, Tucker):
                value = self._value(f)
            elif f.shape != self.shape or f._tensor.comm is not self._comm:
                raise InputError(
                    f"f: expected a Tucker of shape {self.shape} on the solver's communicator, "
                    f"got {f!r}"
                )
            else:
                if not poisson.lifts:  # Then a loop may decay past the limits on the size of data.
                    scale = min(max(f._tensor.magnitude(), 1e-280), 1.0)
                value = Value("f", f._tensor * (1 / scale))
            outcome = solve_by_plan(
                self._plan, run, lambda sampler: prepare_poisson(poisson, value, sampler, run)
            )
        u = Tucker(outcome.fields["u"].tensor * scale)
        if outcome.failure:
            figures = {
                "failure": outcome.failure,
                "residual": outcome.residual,
                "tolerance": self._case.solver.tolerance,
            }
            raise NotConverged(shortfall(figures), u)
        return u

    def _value(self, raw: Any) -> Value:
        return load_case(self._comm, {**self._document, "source": {"f": raw}}).sources[0]


def _given(**entries: Any) -> dict[str, Any]:
    return {key: item for key, item in entries.items() if item is not None}
