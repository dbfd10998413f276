"""Operators that are a sum over the axes, and so can be inverted: the loop's preconditioners."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from mpilr.arrays import EPSILON, Array
from mpilr.operators.stencil import Bases, Stencil, weighted_product
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered, summed_rows
from mpilr.parallel.rows import map_numbered_columns, own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.quotient import random_signs
from mpilr.tensor.tucker import summed

# The ratio of neighbouring bands of eigenvalues, and what makes their filters' squares add to one.
BAND_RATIO = 4.0
BAND_GAIN = math.sqrt(6 * math.log(BAND_RATIO))


@dataclass(frozen=True, eq=False)
class Chain:
    """Along one axis, `A = Dᵀ diag(links) D + diag(sinks)` and `M = diag(mass)`.

    `D` is the `difference` of neighbours, over `step`. Round a periodic axis, the first link
    joins the last point to the first. Every process has these vectors whole.
    """

    difference: Stencil
    step: float
    links: Array
    sinks: Array
    mass: Array
    drift: float = 0.0  # a velocity along the axis, which `solved` and a `Drift` know of
    support: Array | None = None  # the points that count, if not all do

    def scaled(self, factor: float) -> Chain:
        """Both `A` and `M`, and so any operator that it is part of."""
        links, sinks, mass = (factor * x for x in (self.links, self.sinks, self.mass))
        return replace(self, links=links, sinks=sinks, mass=mass, drift=factor * self.drift)

    def within(self, is_inside: Array, wall: float) -> Chain:
        """On those points alone, with zero `1 / wall` steps beyond them."""
        if is_inside.all():
            return self
        ends = abs(self.difference.matrix).sign()
        is_cut = ends @ is_inside.astype(int) == 1
        pulls = wall * (ends.T @ (self.links * is_cut)) + np.where(is_inside, 0.0, 1.0)
        links, sinks = np.where(is_cut, 0.0, self.links), self.sinks + pulls / self.step**2
        return replace(self, links=links, sinks=sinks, support=is_inside)

    @functools.cached_property
    def _matrix(self) -> tuple[Array, Array, float]:
        """(the diagonal and the off-diagonal without the link round the axis, that link)."""
        links = self.links / self.step**2
        wrap, links = (links[0], links[1:]) if len(links) == len(self.mass) else (0.0, links)
        diagonal = self.sinks + np.append(links, 0.0) + np.append(0.0, links)
        # A little more, so that an insulated axis can be solved with no shift.
        return diagonal * (1 + 8 * EPSILON), -links, float(wrap)

    @functools.cached_property
    def highest(self) -> float:
        diagonal, _, wrap = self._matrix
        return float(2 * (diagonal / self.mass).max() + 2 * wrap / self.mass[[0, -1]].min())

    @functools.cached_property
    def lowest(self) -> float:
        """About the least eigenvalue, by inverse iteration."""
        if self.support is not None and not self.support.any():
            return self.highest
        vector = np.ones((len(self.mass), 1))
        for _ in range(3):
            vector = self.solve(0.0, vector * self.mass[:, None])
            vector /= np.abs(vector).max()
        slopes, squares = self.difference.matrix @ vector[:, 0], vector[:, 0] ** 2
        return float((self.links @ slopes**2 + self.sinks @ squares) / (self.mass @ squares))

    def solve(self, shift: float, columns: Array) -> Array:
        """With `A + shift M`, for whole columns. Local."""
        diagonal, off_diagonal, wrap = self._matrix
        diagonal = diagonal + shift * self.mass
        if self.support is not None:
            columns = columns * self.support[:, None]
        if len(diagonal) == 1:
            return columns / diagonal
        ends = np.zeros((len(diagonal), int(wrap > 0)))
        ends[0], ends[-1] = 1.0, -1.0
        rhs = np.hstack([columns, ends]) if wrap else columns
        *_, solved, _ = lapack.dptsv(diagonal, off_diagonal, rhs, overwrite_d=True)
        if not wrap:
            return solved
        jumps = solved[0] - solved[-1]  # By the formula of Sherman and Morrison.
        return solved[:, :-1] - solved[:, -1:] * (jumps[:-1] / (1 / wrap + jumps[-1]))

    def _solve_drifting(self, shift: float, columns: Array) -> Array:
        """As `solve`, with central differences for the drift. The axis is not periodic."""
        diagonal, off_diagonal, _ = self._matrix
        diagonal, carried = diagonal + shift * self.mass, self.drift / (2 * self.step)
        across = np.where(off_diagonal, carried, 0.0)
        for end, inward in ((0, across[0]), (-1, -across[-1])):
            is_held = self.sinks[end] * self.step**2 > self.links[end]
            diagonal[end] += inward if is_held else -inward
        if self.support is not None:
            columns = columns * self.support[:, None]
        return lapack.dgtsv(off_diagonal - across, diagonal, off_diagonal + across, columns)[3]

    def solved(self, comm: Comm, part: Array, shifts: Array) -> Array:
        """Own rows of each column, solved with its own shift. Collective."""

        solve = self._solve_drifting if self.drift else self.solve

        def operator(columns: Array, numbers: slice) -> Array:
            return np.array(list(map(solve, shifts[numbers], columns.T[..., None])))[..., 0].T

        return map_numbered_columns(comm, part, len(self.mass), operator, len(self.mass))

    def filtered_noise(self, comm: Comm, shifts: Array, seed: Sequence[int]) -> Array:
        """Own rows of a random vector for each shift `s`, times `s λ / (λ + s)²`. Collective.

        The lowest band takes all below it too. They are the same on any number of processes.
        """
        mass = self.mass[:, None]
        root = np.sqrt(mass)

        def column(number: int) -> Array:
            shift, random = shifts[number], np.random.default_rng([*seed, number])
            once = shift * self.solve(shift, random_signs(random, len(mass))[:, None] * root)
            twice = shift * self.solve(shift, once * mass)
            return (twice if shift == shifts[0] else BAND_GAIN * (once - twice)).ravel()

        def operator(_: Array, numbers: slice) -> Array:
            return np.array([column(number) for number in range(numbers.start, numbers.stop)]).T

        nothing = np.empty((int(comm.is_root), len(shifts)))
        return map_numbered_columns(comm, nothing, 1, operator, len(mass))

    def projected(self, bases: Bases, axis: int) -> list[Array]:
        """`A` and `M` in a basis. Collective."""
        comm, values = bases.comm, bases.columns[axis]
        slopes, rows = bases.under(axis, self.difference), own_rows(comm, len(self.mass))
        stiffness = weighted_product(slopes, self.links[own_rows(comm, len(self.links))], slopes)
        stiffness += weighted_product(values, self.sinks[rows], values)
        if np.ptp(self.mass) == 0:
            return [comm.sum(stiffness), self.mass[0] * np.eye(len(stiffness))]
        return summed(comm, [stiffness, weighted_product(values, self.mass[rows], values)])


class Separable:
    """`Σ_a A_a ⊗ (the other axes' M)`, with no eigenvalue taken to be below `floor`. Collective."""

    def __init__(self, comm: Comm, chains: Sequence[Chain], floor: float = 0.0) -> None:
        self.comm, self.chains = comm, chains
        self._lowest, self._highest = comm.broadcast(
            np.array([(chain.lowest, chain.highest) for chain in chains]).T
        )
        self.lowest = max(float(self._lowest.sum()), floor)

    def drifting(self, velocity: Sequence[float] | Array) -> Separable:
        """With `velocity·∇` added, along the axes that have ends. Local."""
        other, masses = copy.copy(self), [np.median(chain.mass) for chain in self.chains]
        other.chains = [
            replace(chain, drift=speed * mass / math.prod(masses))
            if len(chain.links) < len(chain.mass)
            else chain
            for chain, speed, mass in zip(self.chains, velocity, masses, strict=True)
        ]
        return other

    def probes(self, axis: int, count: int, seed: int) -> tuple[Array, Array]:
        """(own rows of about `count` random vectors, the eigenvalue that each stands for).

        Each lies in one band of the spectrum. The squares of their products with a vector add up
        to about its squared norm in `M⁻¹`.
        """
        chain, lowest = self.chains[axis], self._lowest[axis]
        first = 3 * max(lowest, (len(chain.mass) * chain.step) ** -2.0)
        bands = 1 + max(math.ceil(math.log(self._highest[axis] / first, BAND_RATIO)), 1)
        each = max(-(-count // bands), 2)
        shifts = np.repeat(first * BAND_RATIO ** np.arange(bands), each)
        probes = chain.filtered_noise(self.comm, shifts, [seed, axis])
        probes /= math.sqrt(each)
        return probes, np.where(shifts == first, lowest, shifts)

    def in_bases(self, bases: Bases) -> SmallInverse:
        matrices = [chain.projected(bases, axis) for axis, chain in enumerate(self.chains)]
        pairs = self.comm.dealt(scipy.linalg.eigh, matrices)
        values = [np.maximum(v, low) for (v, _), low in zip(pairs, self._lowest, strict=True)]
        inverses = [
            vectors.T @ mass for (_, vectors), (_, mass) in zip(pairs, matrices, strict=True)
        ]
        return SmallInverse(values, [vectors for _, vectors in pairs], inverses, self.lowest)


@dataclass(frozen=True, eq=False)
class SmallInverse:
    """The inverse of a separable operator in the bases, from each axis's eigenpairs."""

    values: list[Array]
    vectors: list[Array]
    inverses: list[Array]  # of the vectors
    lowest: float
    _symbols: dict[Comm, Array] = field(default_factory=dict)

    def symbol(self, team: Comm) -> Array:
        if team not in self._symbols:
            first, *others = self.values
            sums = functools.reduce(np.add.outer, others, first[own_rows(team, len(first))])
            self._symbols[team] = np.maximum(sums, self.lowest)
        return self._symbols[team]

    def padded(self, counts: Sequence[int]) -> SmallInverse:
        """For bases with so many empty columns first."""
        vectors = [np.pad(x, (count, 0)) for x, count in zip(self.vectors, counts, strict=True)]
        values = [np.pad(x, (count, 0)) for x, count in zip(self.values, counts, strict=True)]
        inverses = [np.pad(x, (count, 0)) for x, count in zip(self.inverses, counts, strict=True)]
        return SmallInverse(values, vectors, inverses, self.lowest)

    def energy(self, team: Comm, part: Array) -> float:
        """The norm in the operator itself."""
        modes = cores.multiply_all(team, part, self.inverses)
        return cores.norm(team, modes * np.sqrt(self.symbol(team)))


def sum_of_inverses(team: Comm, inverses: Sequence[SmallInverse], part: Array) -> Array:
    """Applied to an array in slabs, with two messages for them all. Collective."""
    whole = gathered(team, part)
    rows = own_rows(team, len(whole))
    modes = np.empty((len(inverses), *part.shape))
    for own, inverse in zip(modes, inverses, strict=True):
        first, *others = inverse.vectors
        spectrum = dense.multiply_axis(whole, first.T[rows], 0)
        spectrum = dense.multiply_axes(spectrum, [None, *(vectors.T for vectors in others)])
        spectrum /= inverse.symbol(team)
        own[...] = dense.multiply_axes(spectrum, [None, *others])
    firsts = np.hstack([inverse.vectors[0][:, rows] for inverse in inverses])
    shares = firsts @ modes.reshape(firsts.shape[1], whole[0].size)
    return summed_rows(team, shares).reshape(part.shape)
