"""The data of a Stokes problem in cosine modes, and the vectors that they add to each axis."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array, along, replaced
from mpilr.engines.uzawa.problem import StokesProblem
from mpilr.grid.space import Space
from mpilr.tensor import dense
from mpilr.tensor.tucker import Tensor, summed


class Unsuited(Exception):
    """These data need a larger space than pays."""


@dataclass(frozen=True)
class Input:
    """A term of the data: a force or a wall velocity, or with no `component` the divergence.

    It is in node modes along its component's axis. On a `face`, it has one point along that axis.
    """

    spectrum: Tensor
    component: int | None = None
    face: tuple[int, int] | None = None  # (axis, side)

    @property
    def axes(self) -> list[int]:
        """Those along which it has modes."""
        return [a for a in range(self.spectrum.ndim) if not self.face or a != self.face[0]]


@dataclass(frozen=True)
class Seeds:
    """Vectors `d` whose `d / (λ + s)` an axis needs, times β where they are in node modes.

    `d` adds about `size * |d (λ + s) ** power|` to the pressure, or to the velocity's gradient.
    """

    vectors: Array  # own rows
    sizes: Array
    power: float
    on_nodes: bool


def cosine_space(problem: StokesProblem, component: int) -> Space:
    """Where a velocity component lives, with the pressure's modes across its own axis."""
    own = problem.components[component].space.lines[component]
    return Space(problem.comm, replaced(problem.pressure_space.lines, component, own))


def inputs(problem: StokesProblem) -> Iterator[Input]:
    """Collective."""
    yield from (Input(term) for term in problem.divergence if isinstance(term, Tensor))
    for component in problem.components:
        space = cosine_space(problem, component.axis)
        yield from (Input(space.forward(term), component.axis) for term in component.forces)
        for face, data in component.faces.items():
            for term in data.tensors:
                # Every process gets the face's one row, by way of the core.
                rows = [None] * term.ndim
                row = term.comm.sum(term.factors[face[0]].sum(axis=0))[None]
                core = dense.multiply_axes(term.core, replaced(rows, face[0], row))
                factors = space.forward(term, skip=face[0]).factors
                spectrum = Tensor(term.comm, term.shape, core, factors)
                yield Input(spectrum, component.axis, face)


def seeds(problem: StokesProblem, given: Input) -> dict[int, Seeds]:
    """By axis. Collective."""
    spectrum, core = given.spectrum, given.spectrum.core
    factors = [spectrum.factors[axis] for axis in given.axes]
    squares = summed(spectrum.comm, [np.einsum("ij,ij->j", f, f) for f in factors])
    lengths = dict(zip(given.axes, map(np.sqrt, squares), strict=True))
    for axis, length in lengths.items():
        core = core * along(length, axis, core.ndim)
    scale, power = 1.0, 0.0 if given.component is None else -0.5
    if given.face:  # A wave along a wall reaches one wavelength into the fluid.
        scale, power = 1 / math.sqrt(problem.case.axes[given.face[0]].step), 0.25
    if given.component is None or (given.face and given.face[0] == given.component):
        scale *= problem.preconditioner.drag
    return {
        axis: Seeds(
            spectrum.factors[axis],
            scale * dense.slice_norms(core, axis) / np.where(length > 0, length, 1.0),
            power,
            axis == given.component,
        )
        for axis, length in lengths.items()
    }
