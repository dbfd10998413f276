"""The small problem's preconditioner, whose range is the flows with no divergence.

Such a flow is a sum of plane flows, each from a stream function for one pair of axes, and of flows
straight through the box. For each kind, and each separable bound on the medium, Stokes's operator
is nearly diagonal in a product of eigenvectors. The preconditioner adds up those inverses.
Among solids it does so for each passage, and adds that of the network.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.linalg

from mpilr.arrays import Array
from mpilr.engines.adaptive.flow.drag import Medium
from mpilr.engines.adaptive.flow.modes import PairedModes, Span
from mpilr.engines.adaptive.flow.network import Network
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.operators.coefficients import quotient
from mpilr.operators.stencil import weighted_product
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered, map_across
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.tucker import summed

T = TypeVar("T")


class Eigenpairs(NamedTuple):
    values: Array
    vectors: Array


class StreamModes(NamedTuple):
    """Profiles of a stream function along one axis, with what each costs."""

    vectors: Array
    bending: Array  # the energy of its slope, which is a sliding component
    pushing: Array  # the energy of its values, as the component along the axis
    squares: Array  # of its slope


class Family(NamedTuple):
    """Flows `u_c = weights[c] * potential`, with about that `symbol` in those vectors."""

    weights: dict[int, Array]
    vectors: list[Array]
    symbol: list[list[Array]]  # a sum of products of one vector for each axis


def modes_within(span: Array, operator: Array) -> Eigenpairs:
    """Of an operator, among orthonormal columns. Local."""
    values, vectors = np.linalg.eigh(span.T @ operator @ span)
    return Eigenpairs(np.maximum(values, 0.0), span @ vectors)


class Projected(NamedTuple):
    """A medium along one axis, in its modes."""

    sliding: Array  # the energy of a component along the others
    drags: Sequence[Array]  # on the centres, and on the nodes
    viscosities: Sequence[Array] = ()  # the same, if it varies


def _orthonormal(span: Array, mass: Array) -> Array:
    """The same columns, with respect to that matrix. Local."""
    root = np.linalg.cholesky(span.T @ mass @ span)
    return scipy.linalg.solve_triangular(root, span.T, lower=True).T if span.size else span


def _stream_modes(
    span: Span, differences: Array, medium: Projected, wavenumber: float, reach: float
) -> tuple[Eigenpairs, StreamModes]:
    """From square roots, since the fourth difference spans more digits than a double has. Local."""
    centres, nodes = span.centres, span.nodes
    if medium.viscosities:
        centres, nodes = map(_orthonormal, (centres, nodes), medium.viscosities)
    pairs, slopes = modes_within(centres, medium.sliding), differences[:, None] * nodes
    slopes = pairs.vectors.T @ (medium.viscosities[0] @ slopes if medium.viscosities else slopes)
    bending = np.sqrt(pairs.values)[:, None] * slopes
    values, vectors = np.linalg.eigh(nodes.T @ medium.drags[1] @ nodes)
    pushing = np.vstack([slopes, (vectors * np.sqrt(np.maximum(values, 0.0))).T])
    turn = vectors[:, values - values[:1] <= reach]
    if turn.size:
        turn = turn @ dense.svd(np.vstack([bending, wavenumber * pushing]) @ turn)[2].T
    costs = (np.square(root @ turn).sum(axis=0) for root in (bending, pushing, slopes))
    return pairs, StreamModes(nodes @ turn, *costs)


def for_each_span(
    space: FlowSpace, task: Callable[..., T], job: Callable[[int, Span], Any]
) -> list[list[T]]:
    """For each passage and axis, what `task` makes of the arguments from `job`. Collective."""
    jobs = {id(span): job(a, span) for spans in space.passages for a, span in enumerate(spans)}
    found = dict(zip(jobs, space.comm.dealt(task, list(jobs.values())), strict=True))
    return [[found[id(span)] for span in spans] for spans in space.passages]


class Potentials:
    """Construction is collective, and calls are collective over the space's team."""

    def __init__(
        self, space: FlowSpace, media: Sequence[Medium], is_singular: Sequence[bool]
    ) -> None:
        self.space, self.families, self._is_singular = space, list[Family](), is_singular
        self._wavenumber = math.pi / (2 * max(axis.line.axis.length for axis in space.modes))
        self._networks: list[Network] = []
        projected: dict[int, list[Projected]] = {}
        for medium in media:
            if id(medium.profiles) not in projected:
                projected[id(medium.profiles)] = [_projected(space, a, medium) for a in space.axes]
            self._add_families(medium, projected[id(medium.profiles)])
        if media[0].viscosity and (network := space.network()):
            self._networks.append(network)
        self._inverse_symbols = functools.cache(
            lambda team: [self._inverse_symbol(team, family) for family in self.families]
        )

    def _add_families(self, medium: Medium, along: Sequence[Projected]) -> None:
        space, has_through_flows = self.space, medium.reach == math.inf and not medium.is_transverse

        def job(a: int, span: Span) -> tuple[Any, ...]:
            own = along[a]
            if medium.is_transverse:
                own = own._replace(drags=[np.zeros_like(own.sliding)] * 2)
            return span, space.modes[a].slopes, own, self._wavenumber, medium.reach

        for spans, found in zip(
            space.passages, for_each_span(space, _stream_modes, job), strict=True
        ):
            sliding, stream = zip(*found, strict=True)
            for a, b in itertools.combinations(space.axes, 2):
                if stream[a].vectors.size and stream[b].vectors.size:
                    self.families.append(self._plane_flows(a, b, sliding, stream))
            for a in space.axes:
                if has_through_flows and spans[a].is_whole and not space.modes[a].fixed:
                    self.families.append(self._through_flows(a, sliding, along[a]))
        drags = [own.drags for own in along]
        if has_through_flows and not medium.viscosity and (network := space.network(drags)):
            self._networks.append(network)

    def _plane_flows(
        self, a: int, b: int, sliding: Sequence[Eigenpairs], stream: Sequence[StreamModes]
    ) -> Family:
        vectors = [(stream if k in (a, b) else sliding)[k].vectors for k in self.space.axes]
        terms: list[dict[int, Array]] = []
        for one, other in ((a, b), (b, a)):
            own = stream[one]
            terms.append({one: own.bending + self._wavenumber**4 / 100})
            terms.append({one: own.squares, other: stream[other].pushing})
            terms += [{one: own.squares, k: sliding[k].values} for k in self._besides(a, b)]
        slopes = self.space.slopes
        return Family({a: slopes[b], b: -slopes[a]}, vectors, _products(terms, vectors))

    def _through_flows(self, a: int, sliding: Sequence[Eigenpairs], own: Projected) -> Family:
        """Those along axis `a` that do not vary along it."""
        pairs, mass = list(sliding), own.viscosities[1][0, 0] if own.viscosities else 1.0
        uniform = np.eye(self.space.shape[a], 1) / math.sqrt(mass)
        pairs[a] = Eigenpairs(own.drags[1][0, :1] / mass, uniform)
        terms = [{k: pair.values} for k, pair in enumerate(pairs)]
        if self._is_singular[a]:  # The mean is left alone.
            first = {k: np.eye(len(pair.values))[0] for k, pair in enumerate(pairs)}
            terms.append(first | {a: np.array([1e200])})
        vectors = [pair.vectors for pair in pairs]
        return Family({a: np.ones([1] * len(pairs))}, vectors, _products(terms, vectors))

    def _besides(self, *axes: int) -> list[int]:
        return [k for k in self.space.axes if k not in axes]

    @staticmethod
    def _inverse_symbol(team: Comm, family: Family) -> Array:
        """A row for each mode of the first axis, and own columns for those of the others."""
        columns = own_rows(team, math.prod(x.shape[1] for x in family.vectors[1:]))
        terms = (
            np.outer(first, functools.reduce(np.multiply.outer, others).ravel()[columns])
            for first, *others in family.symbol
        )
        return 1 / functools.reduce(np.add, terms)

    def __call__(self, part: Array) -> Array:
        """`part` has own rows of the first axis, and the components along the second."""
        team, count = self.space.team.comm, self.space.shape[0]
        forces, rows = part.swapaxes(0, 1), own_rows(team, count)
        total = np.zeros_like(part)
        for family, inverse in zip(self.families, self._inverse_symbols(team), strict=True):
            weights = {c: w[rows] if len(w) == count else w for c, w in family.weights.items()}
            load = functools.reduce(np.add, (w * forces[c] for c, w in weights.items()))
            potential = _potential(team, family.vectors, inverse, load)
            for c, w in weights.items():
                total[:, c] += w * potential
        for network in self._networks:
            total[:, : len(self.space.axes)] += np.stack(
                network.driven(team, forces[: len(self.space.axes)]), axis=1
            )
        return total


def _potential(team: Comm, vectors: Sequence[Array], inverse: Array, load: Array) -> Array:
    """Own rows, from those of the load. Collective."""
    first, *others = vectors
    forth = [None, *(x.T for x in others)]
    if first.shape[1] == 1:  # A flow straight along the first axis takes just one plane.
        plane = team.sum(dense.multiply_axis(load, first[own_rows(team, len(first))].T, 0))
        spectrum = dense.multiply_axes(plane, forth)
        whole = gathered(team, inverse.T).reshape(spectrum.shape)
        return cores.expand(team, whole * spectrum, vectors)
    planes = dense.multiply_axes(load, forth)
    flat = planes.reshape(len(planes), math.prod(planes.shape[1:]))
    map_across(team, flat, flat, (len(first),) * 2, functools.partial(_solved, first, inverse))
    return dense.multiply_axes(planes, [None, *others])


def _solved(vectors: Array, inverse: Array, columns: Array) -> Array:
    spectrum = vectors.T @ columns
    return vectors @ np.multiply(spectrum, inverse, out=spectrum)


def _projected(space: FlowSpace, a: int, medium: Medium) -> Projected:
    """Collective."""
    modes, comm = space.modes[a], space.comm
    if not medium.viscosity:
        drags = _weighted(modes, medium.profiles[a])
        return Projected(space.stiffness[a] + drags[0], drags)
    line, viscosity = modes.line, medium.viscosity[a]
    drags, sides = _weighted(modes, viscosity * medium.profiles[a]), abs(line.shear.matrix).sign()
    on_edges = quotient(sides @ np.ones(line.cells), sides @ (1 / viscosity))
    shears = line.shear(modes.centres)
    sliding = comm.sum(weighted_product(shears, on_edges[own_rows(comm, len(on_edges))], shears))
    on_nodes = 1 / (line.mean_of_sides.matrix @ (1 / viscosity))
    return Projected(sliding + drags[0], drags, _weighted(modes, viscosity, on_nodes))


def _weighted(modes: PairedModes, profile: Array, on_nodes: Array | None = None) -> list[Array]:
    """On the centres, and on the nodes. Collective."""
    comm, line = modes.comm, modes.line
    if np.ptp(profile) == 0:
        return [profile[0] * np.eye(modes.count)] * 2
    on_nodes = line.to_nodes.matrix @ profile if on_nodes is None else on_nodes
    pairs = (modes.centres, profile), (modes.nodes, on_nodes)
    return summed(comm, [weighted_product(x, s[own_rows(comm, len(s))], x) for x, s in pairs])


def _products(terms: Sequence[dict[int, Array]], vectors: Sequence[Array]) -> list[list[Array]]:
    return [[term.get(k, np.ones(v.shape[1])) for k, v in enumerate(vectors)] for term in terms]
