"""A system for growing bases: its true residual, and its small problem in given bases."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import Settings
from mpilr.engines.adaptive.projection import (
    ExactForm,
    Forms,
    Kronecker,
    kronecker_sum,
    merged,
    with_diagonals,
)
from mpilr.engines.adaptive.quadrature import (
    QUADRATURE_PRODUCTS,
    SampledChain,
    SampledForm,
    sorted_forms,
)
from mpilr.engines.adaptive.residual import Action, Residual, TensorLoad, tested_loads
from mpilr.operators.stencil import Bases, applied
from mpilr.operators.system import ChainRule, Flux, Form, Load, Operand, System
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_rows
from mpilr.tensor import slabs
from mpilr.tensor.rounding import rounded
from mpilr.tensor.slabs import Term, as_tensor
from mpilr.tensor.tucker import Tensor

Blocks = Mapping[tuple[str, str], Sequence[Kronecker]]  # by (test field, trial field)


@dataclass(frozen=True)
class Iterate:
    """The fields so far, each a core in its bases, and the system's parameter."""

    bases: Mapping[str, Bases]
    cores: Mapping[str, Array]
    parameter: float = 0.0


@dataclass(frozen=True)
class SortedSystem:
    """The equations of the `tested` fields, with each form sorted by how it is best projected."""

    tested: Sequence[str]
    inside: Forms
    walls: Sequence[Form]  # those with a load of their own
    unseen: Forms  # the same, sorted, and the tangents: the residual takes none of them so
    fluxes: Sequence[Flux]
    loads: Sequence[Load]
    chain_rule: ChainRule | None = None
    accuracy: float | None = None  # of the sampled forms, if no true residual is to correct them

    @classmethod
    def of(cls, system: System, tested: Sequence[str], settings: Settings) -> SortedSystem:
        """Collective."""
        cells = np.min(list(system.shapes.values()), axis=0).tolist()
        forms, tangents = (
            [
                replace(form, coefficient=as_tensor(form.coefficient))
                for form in own
                if form.test.field in tested
            ]
            for own in (system.forms, system.tangents)
        )
        walls = [form for form in forms if form.load]
        inside = sorted_forms([form for form in forms if not form.load], cells, settings)
        unseen = sorted_forms([*walls, *tangents], cells, settings)
        bare = cls(tested, inside, walls, unseen, system.fluxes, (), system.chain_rule)
        return bare.with_loads(system.loads)

    def with_loads(self, loads: Sequence[Load]) -> SortedSystem:
        """Collective."""
        own = [load for load in loads if load.test.field in self.tested]
        return replace(self, loads=[replace(load, term=as_tensor(load.term)) for load in own])

    def residuals(
        self,
        iterate: Iterate,
        tensor_of: Callable[[str], Tensor],
        multiply: Callable[[Term, Term], Tensor],
    ) -> dict[str, Residual]:
        """By field. Products are formed by `multiply`, from the `tensor_of` a field. Collective."""
        tensor_of, parameter = functools.cache(tensor_of), iterate.parameter
        loads: dict[str, list[TensorLoad]] = defaultdict(list)
        actions: dict[str, list[Action]] = defaultdict(list)

        def at(operand: Operand) -> Term:
            return applied(operand.stencils, tensor_of(operand.field))

        def add(test: Operand, term: Term, weight: float) -> None:
            loads[test.field].append(TensorLoad(test.stencils, as_tensor(term) * weight))

        for load in self.loads:
            if weight := load.weight(parameter):
                add(load.test, load.term, weight)
        for exact in self.inside.exact:
            test, trial = exact.form.test.field, exact.form.trial.field
            core = exact.form.weight(parameter) * iterate.cores[trial]
            if core.any():
                actions[test].append(Action(exact, core, iterate.bases[trial]))
        for form in self.inside.sampled:
            trials = [trial for trial in form.trials if iterate.cores[trial.field].any()]
            if (weight := form.weight(parameter)) and trials:
                product = multiply(form.coefficient, slabs.total(list(map(at, trials))))
                for tested in form.tests:
                    add(tested, product, -weight)
        for form in self.walls:
            assert form.load
            pull = multiply(form.coefficient, at(form.trial))
            add(form.test, rounded([as_tensor(form.load), -pull]).tensor, form.weight(parameter))
        for flux in self.fluxes:
            if weight := flux.weight(parameter):
                product = multiply(at(flux.first), at(flux.second))
                for tested in flux.tests:
                    add(tested, product, weight)
        comm = iterate.bases[self.tested[0]].comm
        return {name: Residual(comm, loads[name], actions[name]) for name in self.tested}


class SmallSystem:
    """A system's forms in the bases of an iterate, whose cores all have one shape.

    Construction is collective, and the methods are collective over the `team`. They take and give
    own rows of an array for each tested field. `free` has, for the axes of any field, the columns
    that corrections may use. Matrices that are diagonal on those are applied as such.
    """

    def __init__(
        self,
        system: SortedSystem,
        iterate: Iterate,
        residuals: Mapping[str, Residual],
        team: Comm,
        free: Mapping[str, Sequence[Array]] | None = None,
    ) -> None:
        self.tested, self.iterate, self.team = system.tested, iterate, team
        bases, parameter = iterate.bases, iterate.parameter
        self._loads = {name: residual.loads for name, residual in residuals.items()}
        self._rows = {
            name: [load.rows(bases[name]) for load in loads] for name, loads in self._loads.items()
        }
        self._inside, unseen = map(self._projected, (system.inside.exact, system.unseen.exact))
        self._blocks: dict[tuple[str, str], Sequence[Kronecker]] = {}
        for test, trial in dict.fromkeys([*self._inside, *unseen]):
            terms = [*self._inside.get((test, trial), ()), *unseen.get((test, trial), ())]
            if free and test == trial:
                self._blocks[test, trial] = bases[test].comm.on_root(
                    with_diagonals, terms, free[test]
                )
            elif trial in self.tested:
                self._blocks[test, trial] = merged(terms)
        self._sampled = [
            (form.weight(parameter), SampledForm(form, bases, system.accuracy))
            for form in [*system.inside.sampled, *system.unseen.sampled]
            if form.weight(parameter)
        ]
        self._chain = system.chain_rule and SampledChain(system.chain_rule, bases)

    def _projected(self, forms: Iterable[ExactForm]) -> Blocks:
        blocks: dict[tuple[str, str], list[Kronecker]] = defaultdict(list)
        for exact in forms:
            test, trial = exact.form.test.field, exact.form.trial.field
            if weight := exact.form.weight(self.iterate.parameter):
                bases = self.iterate.bases[test], self.iterate.bases[trial]
                blocks[test, trial] += exact.projected(*bases, weight)
        return {place: merged(terms) for place, terms in blocks.items()}

    @property
    def products(self) -> int:
        """What `apply` costs, in products of a core with a square matrix. Local."""
        matrices = (m for terms in self._blocks.values() for term in terms for m in term)
        ndim = self.iterate.cores[self.tested[0]].ndim
        sampled = QUADRATURE_PRODUCTS[ndim] * sum(len(x.form.trials) for _, x in self._sampled)
        return sampled + sum(1 for matrix in matrices if matrix is not None and matrix.ndim == 2)

    def residual(self) -> list[Array]:
        """The true one, tested with the bases."""
        cores = self.iterate.cores
        own = {name: core[own_rows(self.team, len(core))] for name, core in cores.items()}
        parts = self._times(self._inside, own)
        return [
            tested_loads(self.team, self._loads[name], self._rows[name]) - parts[name]
            for name in self.tested
        ]

    def apply(self, changes: Sequence[Array]) -> list[Array]:
        """What a change of the tested fields takes from the residual, through the forms."""
        given = dict(zip(self.tested, changes, strict=True))
        images = self._times(self._blocks, given)
        for weight, sampled in self._sampled:
            for name, image in sampled(self.team, given):
                images[name] += weight * image
        for name, image in self._chain(self.team, given) if self._chain else ():
            images[name] += image
        return list(images.values())

    def _times(self, blocks: Blocks, parts: Mapping[str, Array]) -> dict[str, Array]:
        images = {name: np.zeros(parts[name].shape) for name in self.tested}
        for (test, trial), terms in blocks.items():
            images[test] += kronecker_sum(self.team, terms, parts[trial])
        return images
