"""`shift u - Δu = f`: transform the factors, divide in frequency space, transform back."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import EPSILON, Array, Indices
from mpilr.case.equations import SEMI_STAGGERED
from mpilr.case.model import Case
from mpilr.case.sampling.data import Data, refuse_extreme_scale, refuse_overflow
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import CHECK_MARGIN, PROMISE, ROUND_OFF, Outcome, Run
from mpilr.control.verdict import direct_failure, offset_note, solved_field
from mpilr.engines.finishing import finished
from mpilr.engines.fullgrid import kept
from mpilr.engines.spectral.expsum import divide_by_sum
from mpilr.engines.spectral.faces import solved_faces
from mpilr.equations.balance import require_balance
from mpilr.equations.nodal import walls as node_walls
from mpilr.grid.damping import Damping
from mpilr.grid.line import End, Line
from mpilr.grid.space import Space
from mpilr.grid.unbounded import UnboundedLine
from mpilr.parallel.comm import Comm
from mpilr.tensor import rounding, slabs
from mpilr.tensor.cross import cross, sampled_ranks
from mpilr.tensor.product import Product
from mpilr.tensor.quotient import Quotient, Symbol
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Approximation, Tensor, constant

# The share of the tolerance that the division aims for.
AIM = 0.5
# From this mode on, errors count in proportion to the wavenumber, up to a limit.
WALL_LAYER_MODE, MOST_EMPHASIS = 2048, 30.0
# The share of the promise that may go to what was left out of a streamed source.
DATA_SHARE = 0.8
# A solution seldom has more than this multiple of its data's rank.
RANK_GROWTH = 10
# Below this fraction of a field, its norm and its mean no longer tell its variation.
VARIATION_FLOOR = 1e-5
# What holding a field on top of a constant costs, relative to that constant.
OFFSET_ROUND_OFF = 3 * EPSILON


def poisson_space(comm: Comm, case: Case) -> Space:
    lines = []
    for a, (low, high) in enumerate(case.boundaries):
        ends = End(low.kind), End(high.kind)
        kind = UnboundedLine if End.UNBOUNDED in ends else Line
        line = kind(
            case.axes[a],
            ends,
            on_nodes=case.layout != "cell",
            averaged=case.layout == SEMI_STAGGERED,
            conductivity=case.conductivity[a] / max(case.conductivity),
        )
        lines.append(line)
    return Space(comm, tuple(lines))


@dataclass(frozen=True)
class Found:
    """A solution on its points, before it is judged. Sizes and errors are in the 2-norm."""

    problem: Poisson  # the one that was solved last, which may be for `u` less a constant
    values: Term
    wide: Term  # with a cell beyond each unbounded face; then it may lack a constant
    size: float  # its norm; if that is zero, what the data could drive
    norm: float
    variation: float  # the norm of `u` less its mean, or zero where cancellation hides it
    level: float  # the constant that was kept apart from the variation, if any
    error: float  # as it was checked in frequency space
    lost: float  # by rounding afterwards
    round_off: float = 0.0
    source: Data | None = None  # of `problem`


class Poisson:
    """The operator and the boundary data of a case, ready for any source. All is collective.

    It solves the equation divided by the largest conductivity.
    """

    def __init__(self, case: Case, sampler: Sampler) -> None:
        self.conductivity = max(case.conductivity)
        self.case = case = replace(case, shift=case.shift / self.conductivity)
        self.comm = sampler.comm
        self.space = space = poisson_space(self.comm, case)
        self.with_margin = space  # with a cell beyond each unbounded face
        self.divisor = space.laplacian(case.shift)
        self.symbol: Symbol = self.divisor  # what takes the right-hand side to the solution
        self._relative = AIM * case.solver.tolerance
        # Where nothing cancels, u less its mean is about half of what the source drives.
        self.damping = Damping(space, 1.0, 0.45 * DATA_SHARE * PROMISE, case.shift)
        self.is_singular = space.has_constant and case.shift == 0
        self.faces: dict[tuple[int, int], Data] = {}
        self.walls: list[Tensor] = []  # the values on boundary nodes
        self.lifts: list[Tensor] = []  # the spectra of what the faces add to the right-hand side
        self._set_faces(
            {
                (axis, side): sampler.face(value, space.points, axis, side)
                for axis, pair in enumerate(case.boundaries)
                for side, boundary in enumerate(pair)
                for value in boundary.values
            }
        )
        self._ones = space.forward(constant(self.comm, [p.count for p in space.points], 1.0))
        self._unknowns = math.prod(p.count - 2 if p.has_walls else p.count for p in space.points)

    def _set_faces(self, faces: dict[tuple[int, int], Data]) -> None:
        case, space, self.faces = self.case, self.space, faces
        self.walls = [] if case.layout == "cell" else node_walls.scalar_walls(space, faces)
        if case.layout == SEMI_STAGGERED:
            self.lifts = [
                t for a in range(case.ndim) for t in node_walls.averaged_lift(self.walls, space, a)
            ]
        else:
            self.lifts = [
                space.face_spectrum(term, axis, space.lines[axis].lift(side, space.own_modes(axis)))
                for (axis, side), data in faces.items()
                for term in data.tensors
            ]

    def for_one_solve(self) -> Poisson:
        """A copy, since a solve may tighten its aim."""
        return copy.copy(self)

    def right_hand_side(self, source: Data, run: Run) -> list[Term]:
        """Its spectrum, as terms: rounding a lift and the source together erases the source."""
        inputs = [source, *self.faces.values()]
        refuse_extreme_scale(inputs)
        if self.space.has_constant and not self.is_singular:
            refuse_overflow("shift", self.damping.shift * self.conductivity, inputs)
        terms = self.spectra(source * (1 / self.conductivity))
        if self.is_singular and terms:
            fluxes = [(self.case.conductivity[a], data) for (a, _), data in self.faces.items()]
            parts = [(1.0, source), *fluxes]
            advice = (
                "With no Dirichlet face and shift = 0, sources and boundary fluxes must balance."
            )
            what = "the integral of f plus that of the Neumann flux"
            if mean := require_balance(self.comm, parts, what, advice):
                run.corrections["source"] = -mean
                run.note(f"a uniform {-mean:.3g} was added to f, to balance the sampled data")
            mode = self.space.first_mode()
            terms.append(mode * -slabs.dot(terms, mode))
        return terms

    def spectra(self, source: Data) -> list[Term]:
        """Those of the source and of the boundary data."""
        return [*map(self.space.forward, source.terms), *self.lifts]

    def solve(self, source: Data, terms: list[Term], run: Run) -> Outcome:
        """`terms` is the right-hand side that `source` gave. It is spent."""
        settings, source = self.case.solver, source * (1 / self.conductivity)
        run.safe_point(lambda: run.state(run.resumed.fields))
        with run.phase("division"):
            level = self.level(terms)
            resumed = self._resumed(terms, run)
            is_new = resumed is None and not (settings.is_whole_grid and run.resumed.fields)
            spectra = [resumed or self.divide(terms)]  # In a list, so that it can be let go of.
            size = spectra[0].norm or slabs.filtered_size(terms, self.symbol) or 1.0
            del resumed
            terms.clear()
        if is_new:
            run.record(spectra[0].error / size, max(spectra[0].tensor.ranks))
            run.safe_point(functools.partial(run.state, {"u": spectra[0].tensor}))
        run.forget_state()  # The transforms overwrite it.
        return self._judged(self._finished(spectra, size, level, source, run), source, run)

    def _finished(
        self, spectra: list[Approximation], size: float, level: float, source: Data, run: Run
    ) -> Found:
        """The promise holds for u less its mean too, which a large `level` would swamp."""
        settings, problem, spectrum = self.case.solver, self, spectra.pop()
        limit, variation = PROMISE * settings.tolerance, self._variation(spectrum)
        if (
            spectrum.error + self._data_effect(source)
            > limit * variation
            < limit * spectrum.norm / 2
        ):
            with run.phase("division"):
                problem, source = self.less(level, source)
                del spectrum
                spectrum = problem.divide(problem.spectra(source))
                variation = self._variation(spectrum)
        if problem is self:
            level = 0.0
        with run.phase("transforms"):
            values, lost = finished(
                spectrum, self.space, problem.walls, settings.max_rank, self.is_singular, level
            )
        round_off = problem._data_effect(replace(source, error=0.0))
        if level:
            round_off += OFFSET_ROUND_OFF * size
        norm, errors = size if level else spectrum.norm, (spectrum.error, lost, round_off)
        return Found(problem, values, values, size, norm, variation, level, *errors, source)

    def _judged(self, found: Found, source: Data, run: Run) -> Outcome:
        settings, variation, round_off = self.case.solver, found.variation, found.round_off
        limit, truncation = PROMISE * settings.tolerance, found.error + found.lost
        error, residual = truncation + source.error + round_off, found.error / found.size
        failure = direct_failure(settings, residual, error / found.size)
        is_cut = residual > settings.tolerance or truncation > max(limit * variation, round_off)
        if is_cut and max(found.values.ranks) >= settings.max_rank:
            failure = settings.rank_failure
        if not failure and found.level and error > limit * variation:
            run.note(offset_note("u", found.level, variation, error, self._unknowns))
        allowed = max(DATA_SHARE * limit * min(variation, found.size), round_off)
        excess = source.error / allowed if source.is_streamed else 0.0

        error += (CHECK_MARGIN - 1) * found.error + ROUND_OFF * found.norm
        field = solved_field(found.values, self.space, found.norm, error, self.is_singular)
        outcome = Outcome({"u": field}, residual, failure, settings, excess)
        if self.case.layout != "cell":
            return outcome
        if slabs.low_rank([*source.terms, found.wide]) is None:
            found = replace(found, source=None)
        return replace(outcome, faces=functools.partial(solved_faces, self, found, error))

    def ranks(self, terms: Sequence[Term]) -> tuple[int, ...]:
        """About those of the solution."""
        if not (tensors := slabs.low_rank(terms)):
            return (1,) * self.case.ndim
        return sampled_ranks(self._entries(tensors), self._accuracy())

    def without_margin(self, wide: Term, skip: int | None = None) -> Term:
        return wide

    def _entries(self, terms: Sequence[Tensor]) -> Quotient | Product:
        return Quotient(terms, self.divisor)

    def _variation(self, spectrum: Approximation) -> float:
        """The norm of a field less its mean, or zero where cancellation hides it."""
        squared = spectrum.norm**2 - slabs.dot([spectrum.tensor], self._ones) ** 2 / self._unknowns
        return math.sqrt(squared) if squared > (VARIATION_FLOOR * spectrum.norm) ** 2 else 0.0

    def level(self, terms: Sequence[Term]) -> float:
        """The mean of `u`, weighted by its lowest mode, which one division gives to round-off."""
        modes = [np.array([int(points.has_walls)]) for points in self.space.points]
        *entries, one = (slabs.entries(term, modes).item() for term in [*terms, self._ones])
        eigenvalue = float(np.prod(self.divisor.at(modes), axis=0).sum())
        return self.comm.broadcast(math.fsum(entries) / (eigenvalue * one)) if eigenvalue else 0.0

    def less(self, offset: float, source: Data) -> tuple[Poisson, Data]:
        """The same operator, with the boundary data and the source of `u - offset`."""
        problem = copy.copy(self)
        problem._set_faces(
            {
                (axis, side): data.less(self.comm, offset)
                if self.space.lines[axis].ends[side] is End.DIRICHLET
                else data
                for (axis, side), data in self.faces.items()
            }
        )
        return problem, source.less(self.comm, self.case.shift * offset)

    def _checked(self, terms: Sequence[Tensor], tensor: Tensor, norm: float) -> Approximation:
        error, _ = self._entries(terms).check(tensor, math.inf, np.random.default_rng(0))
        return Approximation(tensor, norm, error)

    def _resumed(self, terms: Sequence[Term], run: Run) -> Approximation | None:
        spectrum, tensors = run.resumed.fields.get("u"), slabs.low_rank(terms)
        if not (isinstance(spectrum, Tensor) and tensors):
            return None
        found = self._checked(tensors, spectrum, rounding.norm([spectrum]))
        return found if found.error <= self.case.solver.tolerance * found.norm else None

    def _accuracy(self) -> Accuracy:
        settings = self.case.solver
        is_sharpened = self.lifts and "max_rank" not in settings.named
        emphasis = _wall_layer_emphasis if is_sharpened else None
        return Accuracy(
            self._relative, 0.0, settings.max_rank, math.inf, settings.gives_up, emphasis
        )

    def _kept(self, spectrum: Slabs) -> Approximation:
        return kept(spectrum, self.case.solver, self._relative)

    def _by_exponentials(self, terms: Sequence[Tensor], size: float) -> Approximation:
        case = self.case
        return divide_by_sum(
            terms, self.space, case.shift, self._relative, size, case.solver.max_rank
        )

    def divide(self, terms: Sequence[Term]) -> Approximation:
        """The spectrum of the solution, by the method of the case, with its checked error.

        A first term on the whole grid is overwritten.
        """
        settings, accuracy, tensors = self.case.solver, self._accuracy(), slabs.low_rank(terms)
        if not terms:
            return Approximation(constant(self.comm, self.space.modes, 0.0), 0.0, 0.0)
        if settings.is_whole_grid or tensors is None:
            return self._kept(slabs.filtered(terms, self.symbol, overwrite=True))
        rank = sum(max(term.ranks) for term in tensors)
        if settings.gives_up and self.case.ndim == 3 and RANK_GROWTH * rank > settings.max_rank:
            self.ranks(tensors)  # It raises long before the cross would.
        if settings.method == "cross":
            return cross(self._entries(tensors), accuracy)
        size = slabs.filtered_size(tensors, self.symbol)
        while True:
            found = self._by_exponentials(tensors, size)
            if not 0 < 2 * found.norm < size:
                return self._checked(tensors, found.tensor, found.norm)
            size = found.norm  # The terms cancel, so the sums on the way were rounded too coarsely.

    def _data_effect(self, source: Data) -> float:
        """A bound on what errors in the data do to the solution, in the 2-norm."""
        space, effect, gain = self.space, source.error, self.damping.gain
        # A transform spreads round-off over all modes, the least damped one too.
        lowest = space.ratio_range(self.damping.shift)[0] / gain
        effect += EPSILON * source.norm / (lowest * math.sqrt(min(space.modes)))
        for (axis, side), data in self.faces.items():
            line = space.lines[axis]
            if line.ends[side] is End.DIRICHLET:
                effect += data.error * math.sqrt(line.axis.cells)
            else:
                noise = data.error + EPSILON * data.norm / math.sqrt(min(space.modes))
                inflow = line.conductivity * noise * math.sqrt(line.axis.cells)
                effect += inflow / (lowest * line.axis.length)
        return effect


def _wall_layer_emphasis(modes: Indices) -> Array:
    """Wall data leave thin layers, which hardly count in the 2-norm but set the wall's gradient."""
    return np.clip(modes / WALL_LAYER_MODE, 1.0, MOST_EMPHASIS)
