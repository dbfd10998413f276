"""A flow problem as the loop of growing bases takes it, with its preconditioners."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import Settings
from mpilr.engines.adaptive.flow.drag import Drag
from mpilr.engines.adaptive.projection import Form, Forms
from mpilr.engines.adaptive.quadrature import sorted_forms
from mpilr.engines.adaptive.residual import Load
from mpilr.engines.sparse.flow import is_factorised
from mpilr.equations.flow.problem import FlowProblem, Source
from mpilr.linear.separable import Separable
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Tensor


def as_tensor(term: Term) -> Tensor:
    """A field on the whole grid becomes its own core. Collective."""
    if isinstance(term, Tensor):
        return term
    factors = tuple(np.eye(n)[own_rows(term.comm, n)] for n in term.shape)
    return Tensor(term.comm, term.shape, gathered(term.comm, term.values), factors)


class FlowEquation:
    """Each list has an entry for each component. Collective."""

    def __init__(self, problem: FlowProblem, settings: Settings) -> None:
        self.problem, self.settings, case = problem, settings, problem.case
        self.loads, self.inflow = (list(map(_loads, s)) for s in (problem.loads, problem.inflow))
        self.divergence = list(map(as_tensor, problem.divergence))
        self.drag = [self._sorted(forms, "shift") for forms in problem.drag]
        self.expansion = [self._sorted(forms, "source.divergence") for forms in problem.expansion]

        self._longest, drag = max(axis.length for axis in case.axes), problem.resistance
        drag = replace(drag, term=as_tensor(drag.term)) * (1 / case.viscosity)
        self.medium = Drag(drag, case.axes)
        if settings.has_dense_path and is_factorised(case) and not self.medium.is_matched:
            raise RankExceeded(key="shift")
        # The last scout knows no drag. It shows what the residual could do to the pressure.
        profiles = [
            *self.medium.stand_ins * (not self.medium.is_slight),
            list(map(np.zeros, case.cells)),
        ]
        self.scouts = [[self._scout(c, drags) for drags in profiles] for c in problem.axes]

    def _sorted(self, forms: Sequence[Form], key: str) -> Forms:
        forms = [replace(form, coefficient=as_tensor(form.coefficient)) for form in forms]
        return sorted_forms(forms, self.problem.case.cells, self.settings, lambda _: key)

    def _scout(self, c: int, drags: Sequence[Array]) -> Separable:
        chains = [line.chain(a == c, drags[a]) for a, line in enumerate(self.problem.lines)]
        return Separable(self.problem.comm, chains, self._longest**-2)


def _loads(sources: Sequence[Source]) -> list[Load]:
    return [Load(test, as_tensor(term)) for test, term in sources]
