"""The residual of an equation on the fine grid: its size, and the directions that it points to."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, Indices, without
from mpilr.engines.adaptive.projection import ExactForm, Kronecker, other_rows
from mpilr.linear.separable import Separable
from mpilr.operators.stencil import Bases, Stencils
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_indices, own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.tucker import Tensor, summed

# By the number of axes: the probes of each axis, for each new column that is wanted.
PROBES_PER_COLUMN = {2: 2.2, 3: 2.0}


@dataclass(frozen=True)
class TensorLoad:
    """A term of the right-hand side: the transposes of `test`, times a tensor."""

    test: Stencils
    tensor: Tensor

    def rows(self, tests: Bases) -> list[Array]:
        """Each factor's products with the tests. Collective."""
        pairs = enumerate(zip(self.test, self.tensor.factors, strict=True))
        return summed(tests.comm, [tests.under(a, s).T @ factor for a, (s, factor) in pairs])


@dataclass(frozen=True)
class Action:
    """A form times the field `core` in the bases `trials`."""

    form: ExactForm
    core: Array
    trials: Bases


class Sketch(NamedTuple):
    columns: list[Array]  # own rows, for each axis
    energy: float  # the residual's norm in the preconditioner's inverse
    correction: float  # about the 2-norm of what the preconditioner makes of the residual


def tested_loads(
    team: Comm, loads: Sequence[TensorLoad], rows: Sequence[list[Array]]
) -> Array | float:
    """Own rows of their sum, from each one's `rows`. Local."""
    parts = (cores.expand(team, load.tensor.core, r) for load, r in zip(loads, rows, strict=True))
    return sum(parts, 0.0)


class Residual:
    """The loads less the actions. It is never formed, and every entry counts. All is collective."""

    def __init__(self, comm: Comm, loads: Sequence[TensorLoad], actions: Sequence[Action]) -> None:
        self.comm, self.loads, self.actions = comm, loads, actions

    def sketch(self, operator: Separable, count: int, seed: int, smoothing: float) -> Sketch:
        """Test it with random probes, and solve with `operator` along its `count` best fibres.

        Those are chosen by the residual over the eigenvalues to the power `smoothing`. With one
        they would serve the error in the 2-norm, and with a half that in the energy norm.
        """
        comm, axes = self.comm, range(len(operator.chains))
        wanted = round(PROBES_PER_COLUMN[len(axes)] * count)
        probes, levels = zip(*(operator.probes(axis, wanted, seed) for axis in axes), strict=True)
        tests = Bases(comm, probes, [len(chain.mass) for chain in operator.chains])
        rows = [load.rows(tests) for load in self.loads]
        terms = [action.form.projected(tests, action.trials) for action in self.actions]
        del probes, tests
        part = np.zeros((len(own_indices(comm, len(levels[0]))), *map(len, levels[1:])))
        part += tested_loads(comm, self.loads, rows)
        for action, products in zip(self.actions, terms, strict=True):
            for matrices in products:
                part = part - cores.expand(comm, action.core, matrices)  # type: ignore[arg-type]
        sketch = gathered(comm, part)
        symbol = np.maximum(functools.reduce(np.add.outer, levels), operator.lowest)
        chosen = comm.dealt(_best_fibres, [(sketch / symbol**smoothing, a, count) for a in axes])
        columns = []
        for axis, through in enumerate(chosen):
            shifts = sum(level[i] for level, i in zip(without(levels, axis), through, strict=True))
            shifts = np.maximum(shifts, operator.lowest - levels[axis][0])
            fibres = self._fibres(axis, len(operator.chains[axis].mass), through, rows, terms)
            columns.append(operator.chains[axis].solved(comm, fibres, shifts))
        energy, correction = (dense.norm(sketch / symbol**power) for power in (0.5, 1.0))
        # That norm is weighted by the masses. The columns show where the correction lies in them.
        for chain, part in zip(operator.chains, columns, strict=True):
            squares = np.einsum("ij,ij->i", part, part)
            mass = chain.mass[own_rows(comm, len(chain.mass))]
            plain, weighted = comm.sum(np.array([squares.sum(), mass @ squares]))
            correction *= math.sqrt(plain / weighted if weighted else 1 / chain.mass.min())
        return Sketch(columns, *comm.broadcast((energy, correction)))

    def sketch_over(
        self, operators: Sequence[Separable], count: int, seed: int, smoothing: float
    ) -> Sketch:
        """For operators that each live on a part of the grid, with `count` columns for each."""
        parts = [self.sketch(operator, count, seed, smoothing) for operator in operators]
        columns, energies, corrections = zip(*parts, strict=True)
        joined = list(map(np.hstack, zip(*columns, strict=True)))
        return Sketch(joined, math.hypot(*energies), math.hypot(*corrections))

    def _fibres(
        self,
        axis: int,
        length: int,
        through: Sequence[Indices],
        rows: Sequence[list[Array]],
        terms: Sequence[list[Kronecker]],
    ) -> Array:
        total = np.zeros((len(own_indices(self.comm, length)), len(through[0])), order="F")
        for load, own in zip(self.loads, rows, strict=True):
            weights = dense.fibre_coefficients(
                load.tensor.core, other_rows(own, axis, through), axis
            )
            part, stencil = load.tensor.factors[axis] @ weights, load.test[axis]
            total += stencil.transposed(part) if stencil else part
        for action, products in zip(self.actions, terms, strict=True):
            others = [other_rows(term, axis, through) for term in products]
            total -= action.form.fibres(axis, action.core, action.trials, others)
        return total


def _best_fibres(sketch: Array, axis: int, count: int) -> tuple[Indices, ...]:
    _, _, order = dense.pivoted_qr(dense.unfold(sketch, axis))
    return np.unravel_index(order[:count], without(sketch.shape, axis))
