"""What a flow through the box adds to a separable preconditioner in the bases.

With `D` the separable operator and `C` a uniform drift along one axis, the preconditioner is to be
`(D + C)⁻¹`. GMRES needs a symmetric one for its norm, so it keeps `D⁻¹`, and solves for `y` in
`A Q y = b`, where `Q = (D + C)⁻¹ D`.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import sparse

from mpilr.arrays import Array, without
from mpilr.linear.krylov import Operator, Solved, gmres
from mpilr.linear.separable import Chain, Separable, SmallInverse
from mpilr.operators.stencil import Bases, Stencil
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import map_across
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores

# Below this Péclet number, it does not spare enough iterations.
LEAST_PECLET = 20.0
# Modes of the other axes share a matrix if their eigenvalues lie within this ratio.
BAND_RATIO = 1.5


class Drift:
    """`Q`, for arrays in slabs. Construction is collective, and calls are so over a team."""

    def __init__(self, operator: Separable, inverse: SmallInverse, bases: Bases, axis: int) -> None:
        self._inverse, self._axis, comm = inverse, axis, bases.comm
        columns, vectors = bases.columns[axis], inverse.vectors[axis]
        carried = Stencil(comm, _advection(operator.chains[axis]))(columns)
        drift = vectors.T @ comm.sum(columns.T @ carried) @ vectors
        others = functools.reduce(np.add.outer, without(inverse.values, axis))
        shifts = np.maximum(others, inverse.lowest)
        self._bands = comm.broadcast(np.rint(np.log(shifts) / math.log(BAND_RATIO)))
        bands = np.unique(self._bands).tolist()
        diagonals = (np.diag(inverse.values[axis] + BAND_RATIO**band) for band in bands)
        matrices = comm.dealt(np.linalg.solve, [(own + drift, own) for own in diagonals])
        self._matrices = dict(zip(bands, matrices, strict=True))

    def __call__(self, team: Comm, part: Array) -> Array:
        modes, axis = cores.multiply_all(team, part, self._inverse.inverses), self._axis
        length = len(self._inverse.values[axis])
        if axis:
            turned = np.moveaxis(modes, axis, 0)
            bands = self._bands[own_rows(team, len(self._bands))].ravel()
            turned[...] = self._swept(bands, turned.reshape(length, -1)).reshape(turned.shape)
        else:
            modes = np.ascontiguousarray(modes)
            flat = modes.reshape(len(modes), self._bands.size)
            bands = self._bands.ravel()[own_rows(team, self._bands.size)]
            map_across(team, flat, flat, (length, length), functools.partial(self._swept, bands))
        return cores.multiply_all(team, modes, self._inverse.vectors)

    def _swept(self, bands: Array, columns: Array) -> Array:
        swept = np.empty_like(columns)
        for band, matrix in self._matrices.items():
            swept[:, bands == band] = matrix @ columns[:, bands == band]
        return swept


def drift_of(operator: Separable, inverse: SmallInverse, bases: Bases) -> Drift | None:
    """Along the axis of the operator's strongest, unless that is weak. Collective."""
    peclets = [
        abs(chain.drift) * len(chain.mass) * chain.step / np.median(chain.links)
        for chain in operator.chains
    ]
    axis, peclet = bases.comm.broadcast((int(np.argmax(peclets)), max(peclets)))
    return Drift(operator, inverse, bases, axis) if peclet > LEAST_PECLET else None


def swept_gmres(
    sweep: Operator,
    team: Comm,
    apply: Operator,
    precondition: Operator,
    rhs: Array,
    relative: float,
    most: int,
) -> Solved:
    """`gmres`, with `sweep` as `Q`."""
    found = gmres(team, lambda part: apply(sweep(part)), precondition, rhs, relative, most)
    return found._replace(solution=sweep(found.solution))


def _advection(chain: Chain) -> sparse.sparray:
    """Central, and with zero where the drift enters."""
    difference, inflow = chain.difference.matrix, np.zeros(len(chain.mass))
    inflow[0 if chain.drift > 0 else -1] = abs(chain.drift) / chain.step
    return abs(difference).T @ difference * (chain.drift * chain.step / 2) + sparse.diags_array(
        inflow
    )
