"""What enters the cells of a scalar: `f`, the regions' sources, and the walls' given fluxes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import Case, Region
from mpilr.case.sampling.confinement import confined
from mpilr.case.sampling.data import Data, refuse_extreme_scale, refuse_overflow
from mpilr.case.sampling.functions import index_function
from mpilr.case.sampling.sampler import Sampler
from mpilr.case.value import Value
from mpilr.control.run import Run
from mpilr.equations.balance import THRESHOLD, array_allowance
from mpilr.equations.labels import Totals
from mpilr.equations.overlay import constant_of
from mpilr.equations.scalar.pores import FIRST_PORE, INSULATING
from mpilr.equations.scalar.problem import Transport
from mpilr.errors import InputError
from mpilr.grid.axis import described_place
from mpilr.operators.stencil import applied_transposed
from mpilr.operators.system import Load, Operand
from mpilr.tensor import slabs
from mpilr.tensor.piecewise import Map, Mask, Piecewise, box_count, combined, common_cuts
from mpilr.tensor.slabs import Term

# The uniform sources of regions are added up while that takes no more boxes than this.
SUMMED_BOXES = 2**15
# Less than this share of a source is the round-off of its low-rank form.
NEGLIGIBLE = 1e-12


class Sources:
    """Their terms reach into held and insulating cells too, where they do not count.

    Construction finds any fault with them. All is collective.
    """

    def __init__(self, problem: Transport, case: Case, sampler: Sampler, run: Run) -> None:
        self.problem, self.case, self.maps = problem, case, problem.maps
        f, space = case.sources["u"], problem.space
        # Behind an insulator or a contact, nothing bounds the effect of what compression loses.
        if problem.has_barriers:
            self.given = sampler.sample(f, space.points, space)
        else:
            self.given = sampler.source(f, problem.damping)
        self.regional = list(self._regional(sampler))
        data = [*self.inside, *(wall.given for wall in problem.walls)]
        refuse_extreme_scale(data, tiny=not case.unsteady)
        refuse_overflow(problem.holding_keys, problem.softest, self.inside)
        self.terms: list[Term] = [term for data in self.inside for term in data.terms]
        self.left_out: Mask | None = None  # the cells whose `u` means nothing
        if problem.has_barriers:
            self._check_paths(run)

    @property
    def inside(self) -> list[Data]:
        return [self.given, *self.regional]

    @property
    def inflows(self) -> list[Load]:
        """Through the walls that do not hold `u`."""
        pairs = ((wall, wall.terms[1]) for wall in self.problem.walls if wall.is_open)
        return [Load(Operand("u", wall.trace), load) for wall, load in pairs if load.magnitude()]

    @property
    def loads(self) -> list[Load]:
        """Of the equation for `u` less its level."""
        problem, terms = self.problem, list(self.terms)
        if problem.level and problem.shift.most:
            terms.append(problem.shift.term * -problem.level)
        if problem.has_barriers:
            terms = [self.maps.product(problem.pores.free, term) for term in terms]
        plain = Operand("u", (None,) * self.case.ndim)
        return [*(Load(plain, term) for term in terms), *self.inflows]

    def _regional(self, sampler: Sampler) -> Iterator[Data]:
        space, zero = self.problem.space, Piecewise.uniform(self.case.cells, 0.0)
        total, keys = zero, list[str]()
        for region in self.case.regions:
            key, cells = f"regions.{region.name}", self.problem.medium.cells[region.name]
            if region.f and math.isnan(constant_of(region.f)):
                data = sampler.sample(
                    confined(region.f, self.case.axes, cells), space.points, space
                )
                yield self._data([region.f.key], self.maps.product(cells, data.term(sampler.comm)))
            if not (density := self._density(region, cells)):
                continue
            if not isinstance(cells, Piecewise):
                yield self._data([key], cells * density)
                continue
            if keys and box_count(common_cuts([total, cells])) > SUMMED_BOXES:
                yield self._data(keys, total)
                total, keys = zero, []
            total = combined(np.add, total, Piecewise(cells.cuts, density * cells.values))
            keys.append(key)
        if keys:
            yield self._data(keys, total)

    def _density(self, region: Region, cells: Mask) -> float:
        """Of its uniform sources."""
        density = float(np.nan_to_num(constant_of(region.f)))
        if region.total:
            density += _number(region.total) / (self.maps.total(cells) * self.problem.cell_volume)
        if density and self.problem.has_barriers:
            insulating = self.problem.pores.cells_of([INSULATING])
            if self.maps.total(self.maps.mask(np.minimum, cells, insulating)):
                raise InputError(
                    f"regions.{region.name}: its source lies in cells that do not conduct, where "
                    "nothing can carry it away; put the insulator after it, or let them conduct"
                )
        return density

    def _data(self, keys: Sequence[str], field: Map) -> Data:
        term, key = self.maps.term(field), keys[0] if len(keys) == 1 else "regions"
        norm, points = slabs.norm([term]), self.problem.space.points
        return Data(Value(key, term), points, (term,) if norm else (), norm, term.magnitude())

    def _check_paths(self, run: Run) -> None:
        """Refuses what nothing can carry away, and evens out what nearly balances in a pore."""
        pores = self.problem.pores
        if pores.count == FIRST_PORE and not self.maps.total(pores.cells_of([INSULATING])):
            return
        by_key = [(d.value.key, pores.totals(term)) for d in self.inside for term in d.terms]
        for wall in self.problem.walls:
            if wall.is_open and wall.given.terms:
                inflow = applied_transposed(wall.trace, wall.conducted) * (1 / wall.step)
                by_key.append((wall.given.value.key, pores.totals(inflow)))
        net, gross = np.zeros((2, pores.count))
        for key, totals in by_key:
            _check_insulators(key, totals, run)
            counts = totals.gross > NEGLIGIBLE * totals.gross.sum()
            net, gross = (
                net + np.where(counts, totals.net, 0),
                gross + np.where(counts, totals.gross, 0),
            )
        labels = np.arange(pores.count)
        is_pore = labels >= FIRST_PORE
        self.left_out = pores.cells_of([INSULATING, *labels[is_pore & (gross == 0)]])
        allowed = THRESHOLD + array_allowance(min(self.case.cells))
        if self.case.velocity:  # A flow need not conserve what it carries.
            allowed = -1.0
        for label in labels[is_pore & (gross > 0) & (np.abs(net) > allowed * gross)]:
            keys = [key for key, x in by_key if x.gross[label] > NEGLIGIBLE * x.gross.sum()]
            raise self._sealed(keys, label, net[label])
        if net[is_pore].any():
            self._balance(np.where(is_pore, net, 0.0), gross, run)

    def _sealed(self, keys: Sequence[str], label: int, net: float) -> InputError:
        place = described_place(self.problem.space.points, self.problem.pores.first_cell(label))
        return InputError(
            f"{', '.join(dict.fromkeys(keys))}: a total of {net * self.problem.cell_volume:.6g} "
            f"goes into the part that holds the cell at {place}, and nothing can carry it away. "
            "Join that part to a Dirichlet or Robin face or to a held region, or give it a shift."
        )

    def _balance(self, net: Array, gross: Array, run: Run) -> None:
        pores = self.problem.pores
        added = -net / pores.sizes
        self.terms.append(self.maps.term(pores.spread(added)))
        if (np.abs(net) > self.case.solver.tolerance * gross).any():
            run.corrections["source"] = most = float(added[np.abs(added).argmax()])
            run.note(f"a uniform {most:.3g} was added to f in a pore, to balance the sampled data")


def _number(value: Value) -> float:
    """Of one that is the same at every place."""
    return float(index_function(value, [])([]))


def _check_insulators(key: str, totals: Totals, run: Run) -> None:
    whole, lost = totals.gross.sum(), totals.gross[INSULATING]
    if lost > (1 - 1e3 * NEGLIGIBLE) * whole:
        raise InputError(
            f"{key}: this lies wholly in cells that do not conduct, where nothing can carry it away"
        )
    if lost > NEGLIGIBLE * whole:
        run.note(
            f"{key}: {100 * lost / whole:.3g} % of this falls on cells that do not conduct, "
            "and is left out"
        )
