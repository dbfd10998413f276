"""Poisson's equation with unbounded faces: a product in the padded lines' frequency space."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import EPSILON, Array, replaced
from mpilr.case.model import Case
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import PROMISE, Run
from mpilr.engines.fullgrid import kept
from mpilr.engines.spectral.expsum import scaled_sum
from mpilr.engines.spectral.solver import AIM, OFFSET_ROUND_OFF, VARIATION_FLOOR, Found, Poisson
from mpilr.grid.axis import face_name
from mpilr.grid.damping import Damping
from mpilr.grid.green import Green
from mpilr.grid.line import End
from mpilr.grid.space import Space
from mpilr.grid.unbounded import UnboundedLine
from mpilr.parallel.rows import unit_vector
from mpilr.tensor import rounding, slabs
from mpilr.tensor.product import Product
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Approximation, Tensor, contracted

# The padded solution is usually larger than the box's by less than this factor.
PADDED_SIZE = 3.0
# Shares of the tolerance: for the quadrature in time, and for rounding the solution in the box.
QUADRATURE_SHARE, ROUNDING_SHARE = 0.01, 0.3
# Wall data that are smaller at the rim, relative to their largest, count as having died away.
DIED_AWAY = 1e-3


class UnboundedPoisson(Poisson):
    """All is collective."""

    def __init__(self, case: Case, sampler: Sampler) -> None:
        super().__init__(case, sampler)
        self.is_singular = False
        self._aim(AIM * case.solver.tolerance / PADDED_SIZE)
        gain, shift = self.comm.broadcast(self.green.envelope(self.case.shift))
        self.damping = Damping(self.space, 1.0, self.damping.share, shift, gain)
        lines = (
            replace(line, margin=1) if isinstance(line, UnboundedLine) else line
            for line in self.space.lines
        )
        self.with_margin = Space(self.comm, tuple(lines))

    def _aim(self, relative: float) -> None:
        self._relative = relative
        self.green = Green(self.space, self.case.shift, QUADRATURE_SHARE * relative)
        self.symbol = self.green.symbol

    def right_hand_side(self, source: Data, run: Run) -> list[Term]:
        for (axis, side), data in self.faces.items():
            if any(self._reaches_rim(data, a) for a in range(self.case.ndim) if a != axis):
                run.note(
                    f"{data.value.key}: the wall at {face_name(axis, side)} goes on beyond the "
                    "unbounded faces, and there its data are taken as zero"
                )
        return super().right_hand_side(source, run)

    def _reaches_rim(self, data: Data, axis: int) -> bool:
        line, nothing = self.space.lines[axis], [None] * self.case.ndim
        rims = (
            contracted(
                term, replaced(nothing, axis, unit_vector(self.comm, line.axis.cells, -side))
            )
            for term in data.tensors
            for side in (0, 1)
            if line.ends[side] is End.UNBOUNDED
        )
        return any(rim.magnitude() > DIED_AWAY * data.magnitude for rim in rims)

    def _entries(self, terms: Sequence[Tensor]) -> Product:
        return Product(terms, self.symbol)

    def _kept(self, spectrum: Slabs) -> Approximation:
        """Any compression waits until the padding is gone."""
        norm = spectrum.norm()
        return Approximation(spectrum, norm, 4 * EPSILON * norm)

    def _by_exponentials(self, terms: Sequence[Tensor], size: float) -> Approximation:
        profiles = [
            np.vstack([rows for _, rows in self.green.symbol.blocks(axis)]).T
            for axis in range(self.case.ndim)
        ]
        return scaled_sum(
            terms,
            zip(*profiles, strict=True),
            len(profiles[0]),
            self._relative,
            size,
            self._accuracy().max_rank,
        )

    def _accuracy(self) -> Accuracy:
        """The padding needs columns of its own, which the box can do without."""
        accuracy = super()._accuracy()
        return replace(accuracy, max_rank=accuracy.max_rank * 5 // 4 + 32)

    def level(self, terms: Sequence[Term]) -> float:
        """The mean of the padded right-hand side, where there is a constant mode."""
        if not (terms and self.space.has_constant):
            return 0.0
        return slabs.dot(terms, self.space.first_mode()) / math.sqrt(math.prod(self.space.modes))

    def _finished(
        self, spectra: list[Approximation], size: float, mean: float, source: Data, run: Run
    ) -> Found:
        tolerance, offset = self.case.solver.tolerance, self.green.level * mean
        with run.phase("transforms"):
            padded = spectra[0].norm
            found = self._in_box(spectra.pop(), offset)
        # The promise is for the box, and for u less its mean there; both may be far smaller.
        scale = min(found.norm, max(found.variation, VARIATION_FLOOR * padded))
        if found.error > min(tolerance * found.norm, PROMISE / 4 * tolerance * scale):
            del found
            with run.phase("division"):
                self._aim(max(AIM * tolerance * scale / padded, EPSILON))
                spectra.append(self.divide(self.spectra(source)))
            with run.phase("transforms"):
                found = self._in_box(spectra.pop(), offset)
        root_count = math.sqrt(math.prod(self.space.modes))
        noise = OFFSET_ROUND_OFF * (abs(offset) + abs(self.green.cancelled * mean)) * root_count
        noise += self._data_effect(replace(source, error=0.0))
        return replace(found, size=found.norm or size, round_off=noise, source=source)

    def _in_box(self, spectrum: Approximation, offset: float) -> Found:
        settings, error = self.case.solver, spectrum.error + self.green.accuracy * spectrum.norm
        wide, lost = self.with_margin.inverse(spectrum.tensor), 0.0
        del spectrum
        if isinstance(wide, Tensor):
            whole = rounding.Sum([wide])
            norm, variation, _ = self._sizes(wide, whole.norm, offset)
            aim = (
                ROUNDING_SHARE * settings.tolerance * min(norm, variation or VARIATION_FLOOR * norm)
            )
            if emphasis := self._accuracy().emphasis:  # Rounding must not undo it.
                aim /= emphasis(np.array(self.space.modes)).max()
            cut = whole.rounded(aim, settings.max_rank - 1 if offset else settings.max_rank)
            wide, lost = cut.tensor, cut.error
            del whole
        values = self.without_margin(wide)
        norm, variation, level = self._sizes(values, slabs.norm([values]), offset)
        if isinstance(values, Slabs):
            stored = kept(
                values, settings, absolute=ROUNDING_SHARE * settings.tolerance * variation
            )
            values, lost = stored.tensor, stored.error
        if offset:
            values = slabs.total([values], offset)
        return Found(self, values, wide, norm, norm, variation, level, error, lost)

    def without_margin(self, wide: Term, skip: int | None = None) -> Term:
        for axis, line in enumerate(self.with_margin.lines):
            if isinstance(line, UnboundedLine) and axis != skip:
                inside = functools.partial(_rows, line.margins[0], line.axis.cells)
                wide = wide.mapped(axis, inside, line.axis.cells)
        return wide

    def _sizes(self, values: Term, norm: float, offset: float) -> tuple[float, float, float]:
        """Of `values + offset`: (its norm, its variation as `Found` has that, its mean)."""
        count = math.prod(values.shape)
        mean = slabs.mean(values)
        squared = max(norm**2 - count * mean**2, 0.0)
        variation = math.sqrt(squared) if squared > (VARIATION_FLOOR * norm) ** 2 else 0.0
        return math.sqrt(squared + count * (mean + offset) ** 2), variation, mean + offset


def _rows(first: int, count: int, columns: Array) -> Array:
    return columns[first : first + count]
