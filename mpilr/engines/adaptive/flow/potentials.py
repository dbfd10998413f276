"""The small problem's preconditioner, whose range is the flows with no divergence.

Such a flow is a sum of plane flows, each from a stream function for one pair of axes, and of flows
straight through the box. For each kind, and each separable bound on the drag, Stokes's operator is
nearly diagonal in a product of eigenvectors. The preconditioner adds up those inverses.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.adaptive.flow.drag import Medium
from mpilr.engines.adaptive.flow.modes import PairedModes
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.operators.stencil import weighted_product
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered, summed_rows
from mpilr.parallel.rows import own_rows
from mpilr.tensor import dense
from mpilr.tensor.tucker import summed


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


def sliding_modes(modes: PairedModes, operator: Array) -> Eigenpairs:
    """Of an operator on the centres. Local."""
    values, vectors = np.linalg.eigh(operator[modes.spare :, modes.spare :])
    return Eigenpairs(np.maximum(values, 0.0), np.pad(vectors, [(modes.spare, 0), (0, 0)]))


def _stream_modes(
    modes: PairedModes, sliding: Array, drag: Array, wavenumber: float, reach: float
) -> tuple[Eigenpairs, StreamModes]:
    """From square roots, since the fourth difference spans more digits than a double has. Local."""
    pairs, free = sliding_modes(modes, sliding), modes.is_free
    slopes = np.diag(modes.slopes)[:, free]
    bending = (pairs.vectors * np.sqrt(pairs.values)).T @ slopes
    values, vectors = np.linalg.eigh(drag[np.ix_(free, free)])
    pushing = np.vstack([slopes, (vectors * np.sqrt(np.maximum(values, 0.0))).T])
    turn = vectors[:, values - values[:1] <= reach]
    if turn.size:
        turn = turn @ dense.svd(np.vstack([bending, wavenumber * pushing]) @ turn)[2].T
    costs = (np.square(root @ turn).sum(axis=0) for root in (bending, pushing, slopes))
    return pairs, StreamModes(np.eye(modes.count)[:, free] @ turn, *costs)


class Potentials:
    """Construction is collective, and calls are collective over the space's team."""

    def __init__(
        self, space: FlowSpace, media: Sequence[Medium], is_singular: Sequence[bool]
    ) -> None:
        self.space, self.families, self._is_singular = space, [], is_singular
        self._wavenumber = math.pi / (2 * max(axis.line.axis.length for axis in space.modes))
        projected: dict[int, list[list[Array]]] = {}
        for profiles, reach, is_transverse in media:
            if id(profiles) not in projected:
                projected[id(profiles)] = list(map(_projected_drag, space.modes, profiles))
            drags = [
                (on_centres, np.zeros_like(on_nodes) if is_transverse else on_nodes)
                for on_centres, on_nodes in projected[id(profiles)]
            ]
            jobs = [
                (modes, stiffness + on_centres, on_nodes, self._wavenumber, reach)
                for modes, stiffness, (on_centres, on_nodes) in zip(
                    space.modes, space.stiffness, drags, strict=True
                )
            ]
            sliding, stream = zip(*space.comm.dealt(_stream_modes, jobs), strict=True)
            for a, b in itertools.combinations(space.axes, 2):
                if stream[a].vectors.size and stream[b].vectors.size:
                    self.families.append(self._plane_flows(a, b, sliding, stream))
            for a in space.axes:
                if not space.modes[a].fixed and reach == math.inf and not is_transverse:
                    self.families.append(self._through_flows(a, sliding, drags[a][1][0, 0]))
        self._inverse_symbols = functools.cache(
            lambda team: [self._inverse_symbol(team, family) for family in self.families]
        )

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

    def _through_flows(self, a: int, sliding: Sequence[Eigenpairs], drag: float) -> Family:
        """Those along axis `a` that do not vary along it."""
        pairs = list(sliding)
        pairs[a] = Eigenpairs(np.array([drag]), np.eye(self.space.shape[a], 1))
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
        rows = own_rows(team, family.vectors[0].shape[1])
        terms = (functools.reduce(np.multiply.outer, t[1:], t[0][rows]) for t in family.symbol)
        return 1 / functools.reduce(np.add, terms)

    def __call__(self, part: Array) -> Array:
        """`part` has own rows of the first axis, and the components along the second."""
        team = self.space.team.comm
        whole = gathered(team, part)
        total = np.zeros_like(whole)
        for family, inverse in zip(self.families, self._inverse_symbols(team), strict=True):
            first, *others = family.vectors
            first = first[:, own_rows(team, first.shape[1])]
            load = functools.reduce(np.add, (w * whole[:, c] for c, w in family.weights.items()))
            spectrum = dense.multiply_axes(load, [first.T, *(vectors.T for vectors in others)])
            spectrum *= inverse
            potential = dense.multiply_axes(spectrum, [first, *others])
            for c, weights in family.weights.items():
                total[:, c] += weights * potential
        return summed_rows(team, total.reshape(len(total), -1)).reshape(part.shape)


def _projected_drag(modes: PairedModes, profile: Array) -> list[Array]:
    """On the centres, and on the nodes. Collective."""
    comm, line = modes.comm, modes.line
    if np.ptp(profile) == 0:
        return [profile[0] * np.eye(modes.count)] * 2
    pairs = (modes.centres, profile), (modes.nodes, line.to_nodes.matrix @ profile)
    return summed(comm, [weighted_product(x, s[own_rows(comm, len(s))], x) for x, s in pairs])


def _products(terms: Sequence[dict[int, Array]], vectors: Sequence[Array]) -> list[list[Array]]:
    return [[term.get(k, np.ones(v.shape[1])) for k, v in enumerate(vectors)] for term in terms]
