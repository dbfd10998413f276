"""What a result keeps of each face, so that its gradient and its flux can be found later."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.control.run import SolvedFace
from mpilr.grid import stencils
from mpilr.grid.green import Green
from mpilr.grid.line import End, Line
from mpilr.grid.unbounded import UnboundedLine
from mpilr.parallel.comm import SERIAL
from mpilr.parallel.rows import mix, own_indices
from mpilr.tensor import cores, dense, slabs
from mpilr.tensor.product import Product
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Tensor, constant, summed

if TYPE_CHECKING:
    from mpilr.engines.spectral.solver import Found, Poisson

# A field has a large level if it exceeds its variation by this factor.
LEVELLED = 10.0


def solved_faces(poisson: Poisson, found: Found, error: float) -> dict[tuple[int, int], SolvedFace]:
    """By (axis, side), for all faces but periodic ones. `error` is the solution's. Collective."""
    case, faces, fluxes = poisson.case, {}, _fluxes(poisson, found)
    relative = error / (found.variation or found.size)
    for axis, side, end in _ends(poisson):
        weights, data = stencils.extrapolated(case.axes[axis]), None
        if end is End.UNBOUNDED:
            data = _beyond_extrapolation(poisson, found, axis, side)
        elif end is End.NEUMANN:
            weights, data = np.empty(0), next(iter(poisson.faces[axis, side].terms), None)
        elif not (terms := poisson.faces[axis, side].terms):
            weights = stencils.dirichlet(case.axes[axis])
        elif stencils.is_dirichlet_better(case.axes, axis, case.shift, relative):
            weights = stencils.dirichlet(case.axes[axis])
            data = terms[0] * -weights[0]
        faces[axis, side] = SolvedFace(weights, data, fluxes[axis, side])
    return faces


def _ends(poisson: Poisson) -> Iterator[tuple[int, int, End]]:
    for axis, line in enumerate(poisson.space.lines):
        if not line.axis.periodic:
            yield from ((axis, side, end) for side, end in enumerate(line.ends))


def _fluxes(poisson: Poisson, found: Found) -> dict[tuple[int, int], float]:
    """The totals, by the scheme's own stencils.

    They come straight from the data, as sums over all modes, so truncation has no part in them.
    """
    comm, case, space, problem = poisson.comm, poisson.case, poisson.with_margin, poisson
    tests = [_tests(poisson, line) for line in space.lines]
    sums = np.zeros((3,) * space.ndim)
    if found.source is None:  # It was on the whole grid, and so is the solution.
        sums = _projected(found.wide, tests)
    elif ends := {End.DIRICHLET, End.UNBOUNDED} & {end for *_, end in _ends(poisson)}:
        problem, source = found.problem, found.source
        # The differences at a wall would magnify the round-off of a large level in `u`.
        has_level = problem.lifts and not found.level and found.norm > LEVELLED * found.variation
        if has_level and End.UNBOUNDED not in ends:
            problem, source = problem.less(problem.level(problem.spectra(source)), source)
        if terms := slabs.low_rank(problem.spectra(source)):
            shape = tuple(points.count for points in space.points)
            spectra = space.forward(Tensor(comm, shape, sums, tuple(tests))).factors
            # A wall's value and the cell next to it cancel, but for one part in the cells.
            accuracy = 0.01 * case.solver.tolerance / (max(case.cells) if problem.lifts else 1)
            symbol = Green(poisson.space, case.shift, accuracy).symbol
            sums = Product(terms, symbol).projected(spectra)
    fluxes, steps = {}, [axis.step for axis in case.axes]
    for axis, side, end in _ends(poisson):
        total = float(sums[replaced([0] * space.ndim, axis, 1 + side)])
        if end is not End.UNBOUNDED and (terms := problem.faces[axis, side].tensors):
            weight = 2 / steps[axis] if end is End.DIRICHLET else 1.0
            total -= weight * slabs.dot(terms, constant(comm, terms[0].shape, 1.0))
        fluxes[axis, side] = case.conductivity[axis] * total * math.prod(steps) / steps[axis]
    return fluxes


def _tests(poisson: Poisson, line: Line) -> Array:
    """Own rows of: ones inside the box; and for each end, the part of `-∂u/∂n` that is in `u`."""
    low, _ = line.margins if isinstance(line, UnboundedLine) else (0, 0)
    cells = own_indices(poisson.comm, line.points.count) - low
    columns = [(cells >= 0) & (cells < line.axis.cells)]
    for end, depth in zip(line.ends, (cells, line.axis.cells - 1 - cells), strict=True):
        first = {End.DIRICHLET: 2.0, End.UNBOUNDED: 1.0}.get(end, 0.0)
        columns.append(np.select([depth == 0, depth == -1], [first, -1.0]) / line.axis.step)
    return np.array(columns, dtype=float).T


def _projected(values: Term, tests: list[Array]) -> Array:
    if isinstance(values, Slabs):
        return values.projected(tests)
    rows = summed(values.comm, [t.T @ f for t, f in zip(tests, values.factors, strict=True)])
    return values.comm.on_root(dense.multiply_axes, values.core, rows)


def _beyond_extrapolation(poisson: Poisson, found: Found, axis: int, side: int) -> Term | None:
    """What the difference across an unbounded face adds to the extrapolated one; often nothing."""
    comm, wide, line = poisson.comm, found.wide, poisson.case.axes[axis]
    weights = np.append(1 / line.step, -stencils.extrapolated(line))
    weights[1] -= 1 / line.step
    if isinstance(wide, Slabs):
        plane = wide.mapped(axis, functools.partial(_nearest, weights, side), 1)
        return poisson.without_margin(plane, skip=axis)
    depths = own_indices(comm, wide.shape[axis])
    depths = wide.shape[axis] - 1 - depths if side else depths
    is_near = depths < len(weights)
    row = comm.sum(weights[depths[is_near]] @ wide.factors[axis][is_near])
    # The factors are orthonormal, so the face can be rounded in its core.
    core = dense.multiply_axis(wide.core, row[None], axis)
    allowed = poisson.case.solver.tolerance * found.variation / math.sqrt(line.cells) / line.length
    if comm.broadcast(dense.norm(core) <= allowed):
        return None
    core, bases, _ = comm.on_root(cores.truncate, SERIAL, core, allowed, max(core.shape))
    factors = replaced(wide.factors, axis, np.ones((len(own_indices(comm, 1)), 1)))
    mixed = tuple(mix([factor], basis) for factor, basis in zip(factors, bases, strict=True))
    face = replace(wide, shape=replaced(wide.shape, axis, 1), core=core, factors=mixed)
    return poisson.without_margin(face, skip=axis)


def _nearest(weights: Array, side: int, columns: Array) -> Array:
    return weights[None] @ (columns[::-1] if side else columns)[: len(weights)]
