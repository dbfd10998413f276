"""The low-rank stages of the Stokes solve: the subspace start, then inexact GMRES."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from mpilr.control.run import Run, State
from mpilr.engines.uzawa.error_control import ErrorControl, SchurResidual, Tolerances
from mpilr.engines.uzawa.gmres import gmres
from mpilr.engines.uzawa.schur import Schur
from mpilr.engines.uzawa.stage import PressureStage
from mpilr.engines.uzawa.subspace import Subspace
from mpilr.tensor import dense, rounding
from mpilr.tensor.rounding import Sum, rounded
from mpilr.tensor.skeleton import Accuracy, RankExceeded
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Approximation, Tensor, constant, dots

SUBSPACE_PASSES = 8
# GMRES takes over from a pass that missed its aim and gained less than this factor.
SUBSPACE_GAIN = 4


class GrowingStage(PressureStage):
    def __init__(self, control: ErrorControl, run: Run, pressure: Term | None) -> None:
        """A `pressure` that is not of low rank is ignored."""
        super().__init__(control, run)
        self.schur = Schur(self.problem)
        self.passes_left = SUBSPACE_PASSES if self.settings.method == "subspace" else 0
        self.subspace: Subspace | None = None
        self._expected = float("inf")  # of the residual, after a subspace pass
        self._residual: Sum | None = None
        self._measured = SchurResidual(math.inf, math.inf, math.inf)
        self._views: list[Tensor] = []
        self.pressure: Tensor | None = None
        if isinstance(pressure, Tensor):
            self._set(pressure, rounding.norm([pressure]))

    def _set(self, pressure: Tensor, norm: float) -> None:
        if self.settings.gives_up and max(pressure.ranks) >= self.settings.max_rank:
            raise RankExceeded
        self.pressure, self.norm, self.is_zero, self._views = pressure, norm, False, []

    def spectrum_so_far(self) -> Tensor | None:
        return self.pressure

    def measure(self, tolerances: Tolerances) -> SchurResidual:
        self._residual = None
        if self.pressure and not self._views:
            self._views = self.schur.views(self.pressure)
        terms, uncertainty = self.schur.residual(self._views, tolerances.evaluation)
        self._residual = whole = Sum(terms, tolerances.evaluation / 3)
        inverse, norm, preconditioned = self.schur.inverse, whole.norm, whole.norm
        if not inverse.is_identity and whole.norm:
            kept, dragged = whole.rounded(tolerances.evaluation / 3), None
            if inverse.shift:
                accuracy = Accuracy(0.01 / inverse.drag, 0.0, self.schur.max_rank)
                dragged = self.schur.dragged(kept.tensor, accuracy)
                norm = math.sqrt(norm**2 + abs(dots([kept.tensor], [dragged])[0]))
            terms = self.schur.precondition(kept.tensor, 0.01 * whole.norm, dragged)
            preconditioned = rounding.norm(terms)
            uncertainty += kept.error - whole.lost
        self._measured = SchurResidual(
            norm, preconditioned, inverse.drag * (uncertainty + whole.lost)
        )
        return self._measured

    def correct(self, tolerances: Tolerances) -> None:
        if self._residual is None:
            self.measure(tolerances)
        assert self._residual is not None
        residual = self._residual.rounded(tolerances.evaluation, self.schur.max_rank)
        self._residual, self._views, norm = None, [], self._measured.norm
        if norm > self._expected:
            self.passes_left = 0
        truncation = tolerances.truncation * self.control.stiffness
        self._expected = max(norm / SUBSPACE_GAIN, 3 * tolerances.residual, 3 * truncation)
        self.is_last_resort = not (self.passes_left and self._subspace_pass(residual, tolerances))
        if self.is_last_resort and residual.norm:
            self.subspace, self.passes_left = None, 0
            with self.run.phase("gmres"):
                self._gmres_cycle(residual, tolerances)

    def _subspace_pass(self, residual: Approximation, tolerances: Tolerances) -> bool:
        self.passes_left -= 1
        with self.run.phase("subspace"):
            if self.subspace is None:
                size = self._measured.preconditioned if self.schur.inverse.shift else residual.norm
                accuracy = min(tolerances.truncation / (size or 1.0), 1e-3)
                self.subspace = Subspace(self.schur, max(accuracy, 1e-15))
            change = self.subspace.correction(residual.tensor, tolerances, self)
            # A plain basis is large, rarely needed again, and soon rebuilt.
            if not self.subspace.is_enriched:
                self.subspace = None
            if change is None:
                return False
            if self.pressure is None and not self.schur.alternating:
                self._set(change, self.comm.broadcast(dense.norm(change.core)))
            else:
                found = self._plus([change], tolerances)
                self._set(found.tensor, found.norm)
        return True

    def _gmres_cycle(self, residual: Approximation, tolerances: Tolerances) -> None:
        for estimate, rank, terms in gmres(
            self.schur, residual, tolerances.iteration(self._measured.norm)
        ):
            if not self.record(estimate, rank):
                break
            self.run.safe_point(functools.partial(self._state_with, terms, tolerances))
        found = self._plus(terms(), tolerances)
        self._set(found.tensor, found.norm)
        self.run.safe_point(self.state)  # The cycle's own state would add its terms again.

    def _state_with(self, terms: Callable[[], list[Tensor]], tolerances: Tolerances) -> State:
        return self.run.state({"p": self._plus(terms(), tolerances).tensor}, self.control.sizes.rhs)

    def _plus(self, terms: list[Tensor], tolerances: Tolerances) -> Approximation:
        terms = self.schur.without_kernel([self.pressure, *terms] if self.pressure else terms)
        return rounded(terms, 0.0, tolerances.truncation, self.settings.max_rank)

    def velocity(self, axis: int, error: float) -> Approximation:
        # Most solves end here, so make room; the few that go on need both afresh, at a finer aim.
        self.subspace = self._residual = None
        return self.schur.velocity(self._views, axis, error)

    def spectrum(self, error: float) -> Approximation:
        self._views = []
        if self.pressure is None:
            return Approximation(constant(self.comm, self.schur.space.modes, 0.0), 0.0, 0.0)
        if error or max(self.pressure.ranks) > self.settings.max_rank:
            return rounded([self.pressure], 0.0, error, self.settings.max_rank)
        # A copy, since the caller overwrites it, and a stop would still save the pressure.
        factors = tuple(factor.copy(order="F") for factor in self.pressure.factors)
        return Approximation(replace(self.pressure, factors=factors), self.norm, 0.0)
