"""A system of equations over named fields, as every engine reads it.

The residual of a field's equation is the sum, over the terms that it tests, of

    Load    testᵀ term
    Form    testᵀ (load - coefficient × trial)
    Flux    testᵀ (coefficient × first × second)

where × multiplies entry by entry. A term that `is_scaled` is also multiplied by the system's
parameter, which continuation raises: for a flow, the density over the viscosity.

Coefficients that depend on the fields are stated for one iterate. What their change adds to the
Jacobian is then in the `tangents` and the `chain_rule`, which are no part of the residual.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpilr.operators.stencil import Stencils
from mpilr.tensor.slabs import Term

# The field in the middle of a chain rule, on the cells.
LINK = "link"


class Operand(NamedTuple):
    """A field, taken by a stencil along each axis to the points where a term lies."""

    field: str
    stencils: Stencils


@dataclass(frozen=True, eq=False, kw_only=True)
class _Scalable:
    is_scaled: bool = False

    def weight(self, parameter: float) -> float:
        return parameter if self.is_scaled else 1.0


@dataclass(frozen=True, eq=False)
class Load(_Scalable):
    test: Operand
    term: Term


@dataclass(frozen=True, eq=False)
class Form(_Scalable):
    """A wall's form has its own `load`: both are huge, so their difference is taken first."""

    test: Operand
    coefficient: Term
    trial: Operand
    load: Term | None = None
    key: str = ""  # of the case, for the data behind the coefficient
    # These add to the `test` and the `trial`, as the two halves of a shear strain do.
    more_tests: tuple[Operand, ...] = ()
    more_trials: tuple[Operand, ...] = ()
    is_passing: bool = False  # whether it follows a law, and so serves just one pass
    is_stress: bool = False  # so that it is symmetric where no wall fixes the field
    is_carried: bool = False  # so that a step in time takes it of the carrier, as it does a flux

    @property
    def tests(self) -> tuple[Operand, ...]:
        return self.test, *self.more_tests

    @property
    def trials(self) -> tuple[Operand, ...]:
        return self.trial, *self.more_trials

    @property
    def sets_energy(self) -> bool:
        return self.is_stress or self.test == self.trial

    def parts(self) -> Iterator[Form]:
        """The same, with one test and one trial in each."""
        for test in self.tests:
            for trial in self.trials:
                yield replace(self, test=test, trial=trial, more_tests=(), more_trials=())


@dataclass(frozen=True, eq=False)
class Flux(_Scalable):
    """One product may enter several equations."""

    tests: Sequence[Operand]
    first: Operand
    second: Operand
    on_nodes: Sequence[bool]  # for each axis, whether it lies between the cells
    coefficient: Term | float = 1.0  # Growing bases take only a number.

    def weight(self, parameter: float) -> float:
        """With its coefficient, if that is a number."""
        number = self.coefficient if isinstance(self.coefficient, float) else 1.0
        return number * super().weight(parameter)


class ChainRule(NamedTuple):
    """A change of the fields `causes` one of the field `LINK`, which has these `effects`."""

    causes: Sequence[Form]
    effects: Sequence[Form]


@dataclass(frozen=True)
class System:
    shapes: Mapping[str, tuple[int, ...]]  # of the unknown fields, by name
    forms: Sequence[Form]
    loads: Sequence[Load] = ()
    fluxes: Sequence[Flux] = ()
    tangents: Sequence[Form] = ()
    chain_rule: ChainRule | None = None

    @property
    def has_data(self) -> bool:
        """Whether anything drives it. Collective."""
        return bool(self.loads) or any(form.load and form.load.magnitude() for form in self.forms)
