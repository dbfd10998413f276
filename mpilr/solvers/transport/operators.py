"""A transport problem as the loop of growing bases takes it, with its preconditioners."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mpilr import limits
from mpilr.arrays import Array, without
from mpilr.case.model import Settings
from mpilr.solvers.growing.coefficients import separable_fit, shift_profiles
from mpilr.solvers.growing.forms import FEW_PRODUCTS, ExactForm, Form, exact_forms, product_count
from mpilr.solvers.growing.quadrature import EXACT_LENGTH
from mpilr.solvers.growing.scalar import LinearEquation
from mpilr.solvers.growing.separable import Chain, Separable
from mpilr.solvers.growing.stencil import neighbours
from mpilr.solvers.transport.problem import Transport
from mpilr.solvers.transport.walls import mean
from mpilr.tensor.function import is_jagged
from mpilr.tensor.skeleton import Accuracy, RankExceeded
from mpilr.tensor.tucker import Tensor

# A coefficient with jumps, which quadrature would smear, is projected exactly up to so many
# products; or up to the second number, if no dense path could take over.
JAGGED_PRODUCTS, MOST_PRODUCTS = 40, 400
FAR_FROM_SEPARABLE = 3.0


def linear_equation(problem: Transport, settings: Settings) -> LinearEquation:
    """With no loads yet. Collective."""
    exact: list[ExactForm] = []
    sampled: list[Form] = []
    is_short = max(problem.case.cells) <= EXACT_LENGTH[problem.case.ndim]
    for form in problem.inner_forms:
        coefficient = form.coefficient
        assert isinstance(coefficient, Tensor)
        count, is_symmetric = product_count(coefficient), form.test == form.trial
        if count <= FEW_PRODUCTS:
            exact += exact_forms(form)
        elif not (is_symmetric and is_jagged(coefficient)):
            sampled.append(form)
        elif is_short and (count <= JAGGED_PRODUCTS or not settings.has_dense_path):
            sampled.append(form)
        elif count <= (JAGGED_PRODUCTS if settings.has_dense_path else MOST_PRODUCTS):
            exact += exact_forms(form)
        else:
            excess = RankExceeded()
            excess.key = "shift" if coefficient is problem.shift.term else "conductivity"
            raise excess
    k, longest = problem.conductivity, max(axis.length for axis in problem.case.axes)
    profiles, spread, lines = separable_fit(k)
    typical = math.sqrt(k.least * k.most)
    shifts, is_seen = shift_profiles(problem.shift, typical / longest**2)
    # In the operator's own units, in which the conductivity is one.
    floor = longest**-2 if problem.is_singular else min(problem.softest / k.most, longest**-2)

    def separable(sinks: Sequence[Array]) -> Separable:
        chains = [
            _chain(problem, axis, profiles[axis], _typical(without(profiles, axis)), sink)
            for axis, sink in enumerate(sinks)
        ]
        return Separable(problem.comm, chains, floor)

    if problem.shift.least == problem.shift.most:
        # It goes with the axis along which the conductivity varies most, to be exact for layers.
        best = np.argmax([profile.max() / profile.min() for profile in profiles])
        shifts = [
            [np.full(len(p), problem.shift.most * (a == best)) for a, p in enumerate(profiles)]
        ]
    preconditioners = list(map(separable, shifts))
    least = [np.full(len(p), problem.shift.least / len(profiles)) for p in profiles]
    scouts = preconditioners + ([] if is_seen else [separable(least)])
    # A grid line meets no jump, or the whole of one, where the fit has only a share of it.
    along_lines = [
        Separable(
            problem.comm, [_chain(problem, a, p, 1.0, least[a]) for a, p in enumerate(line)], floor
        )
        for line in (lines if spread > FAR_FROM_SEPARABLE else [])
    ]
    peclet = max((part.peak for part in problem.velocity), default=0.0) * longest / k.least
    accuracy = 0.03 * settings.tolerance / (math.sqrt(k.most / k.least) * max(1.0, peclet / 10))
    return LinearEquation(
        exact,
        sampled,
        [(form, load) for form, load in problem.held_walls if isinstance(load, Tensor)],
        [],
        preconditioners,
        scouts,
        along_lines,
        not problem.advection,
        typical / longest**2 * problem.is_singular,
        Accuracy(max(accuracy, 1e-14), 0.0, limits.RANK),
        spread,
    )


def _typical(profiles: Sequence[Array]) -> float:
    return math.prod(math.sqrt(profile.min() * profile.max()) for profile in profiles)


def _chain(problem: Transport, axis: int, own: Array, others: float, sink: Array) -> Chain:
    """The conductivity is `own` times about `others`; sinks and transfers lack that factor."""
    line = problem.case.axes[axis]
    below, above = (matrix @ own for matrix in neighbours(line))
    sinks = sink / others
    for wall in problem.walls:
        if wall.axis == axis and wall.is_held:
            resistance = line.step / (2 * own[-wall.side])
            resistance += others / mean(wall.transfer.term) if wall.transfer else 0.0
            sinks[-wall.side] += 1 / (resistance * line.step)
    return Chain(
        problem.differences[axis], line.step, 2 * below * above / (below + above), sinks, own
    )
