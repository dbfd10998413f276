"""A system of equations over named fields, as every engine reads it.

The residual of a field's equation is the sum, over the terms that it tests, of

    Load    testᵀ term
    Form    testᵀ (load - coefficient × trial)
    Flux    testᵀ (first × second)

where × multiplies entry by entry. A term that `is_scaled` is also multiplied by the system's
parameter, which continuation raises: for a flow, the density over the viscosity.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpilr.operators.stencil import Stencils
from mpilr.tensor.slabs import Term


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


@dataclass(frozen=True, eq=False)
class Flux(_Scalable):
    """One product may enter several equations."""

    tests: Sequence[Operand]
    first: Operand
    second: Operand
    on_nodes: Sequence[bool]  # for each axis, whether it lies between the cells


@dataclass(frozen=True)
class System:
    shapes: Mapping[str, tuple[int, ...]]  # of the unknown fields, by name
    forms: Sequence[Form]
    loads: Sequence[Load] = ()
    fluxes: Sequence[Flux] = ()

    @property
    def has_data(self) -> bool:
        """Whether anything drives it. Collective."""
        return bool(self.loads) or any(form.load and form.load.magnitude() for form in self.forms)
