"""A viscosity that varies: in space, by region, or with the state of the fluid."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.case.sampling.data import Data
from mpilr.case.value import Value
from mpilr.equations.overlay import Overlay
from mpilr.errors import InputError
from mpilr.grid.axis import described_place
from mpilr.nonlinear.newton import Diverged
from mpilr.operators.coefficients import SCANNED_ENTRIES, Coefficient, approximated, checked
from mpilr.parallel.rows import own_indices
from mpilr.tensor import slabs
from mpilr.tensor.piecewise import Mask
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Tensor, constant
from mpilr.values.extrema import extremum
from mpilr.values.shared import shared_term
from mpilr.values.terms import TermSum

# A law gets no shear rate below this share of its root mean square: a power law is infinite at 0.
LEAST_RATE = 1e-10
# The relative step of the differences that give a law's slopes.
NUDGE = 1e-5
# The first approximation of a law shows its contrast, which decides how accurate it must be.
SURVEY_ACCURACY = 1e-5
# A law counts as infinite from here on, where its square would be.
OVERFLOW = 1e140
RATES = np.logspace(-30, 30, 241)


class FluidState(NamedTuple):
    """On the cells. The squares of the `strains` add up to that of the shear rate."""

    temperature: Term
    strains: Sequence[Term]


class Entries(NamedTuple):
    """Of a `FluidState` on some cells, and the viscosity there for any such entries."""

    temperature: Array
    strains: Sequence[Array]
    rate: Array
    law: Callable[[Array, Array], Array]  # from the temperature and the shear rate

    @property
    def viscosity(self) -> Array:
        return self.law(self.temperature, self.rate)

    @property
    def thickening(self) -> Array:
        """The slope of the viscosity's logarithm in that of the shear rate."""
        low, high = (self.law(self.temperature, self.rate * (1 + x)) for x in (-NUDGE, NUDGE))
        return _log_slope(low, high, NUDGE)

    def warming(self, span: float) -> Array:
        """Its slope in a temperature which has about that range."""
        low, high = (self.law(self.temperature + x * span, self.rate) for x in (-NUDGE, NUDGE))
        return _log_slope(low, high, NUDGE * span)


def _log_slope(low: Array, high: Array, step: float) -> Array:
    is_sound = (low > 0) & (high > 0)
    return np.where(is_sound, (high - low) / np.where(is_sound, high + low, 1.0) / step, 0.0)


class Viscosity:
    """In the case's units. All is collective, unless it says otherwise."""

    def __init__(self, overlay: Overlay, is_wet: Mask | None) -> None:
        case, self._maps, self.is_wet = overlay.case, overlay.maps, is_wet
        self.comm, self._points, self._cells = overlay.comm, overlay.space.points, case.cells
        own, top = [region.viscosity for region in case.regions], case.coefficient("viscosity")
        self.given = overlay.overlaid(own, top)  # one wherever a law holds
        self.laws = case.laws
        self._coefficient = overlay.coefficient(self.given, "viscosity", "viscosity")
        self._overlay, self._values = overlay, [*(value or top for value in own), top]
        if self._coefficient.least <= self._coefficient.noise:
            least, place = self._least(self._coefficient.term)
            least = least if abs(least) > self._coefficient.noise else 0.0
            raise InputError(
                f"{self._value_at(place).key}: must be positive, but is {least:.6g} at "
                f"{described_place(self._points, place)}"
            )
        self.typical = {"T": 0.0, "shear_rate": 1.0}

    def depends_on(self, field: str) -> bool:
        """Local."""
        return any(field in law.fields for law in self.laws)

    def _least(self, term: Term) -> tuple[float, Sequence[int]]:
        values = TermSum([shared_term(term, self._points)])
        return extremum(self.comm, values, -1, SCANNED_ENTRIES)

    def _value_at(self, place: Sequence[int]) -> Value:
        owner, indices = self._overlay.owner, [np.array([index]) for index in place]
        return self._values[round(owner.entries(indices).item())]

    def find_typical_state(self, temperature: float, imposed: float, stress: float) -> None:
        """Its shear rate is the larger of an `imposed` one, and that which a `stress` drives."""
        middle = [np.array([(x.axis.start + x.axis.stop) / 2]) for x in self._points]
        state = {"T": np.array([temperature]), "shear_rate": RATES}
        with self.comm.together(), np.errstate(all="ignore"):
            is_enough = np.any([law(middle, state) * RATES >= stress for law in self.laws], axis=0)
        driven = RATES[is_enough.argmax()] if stress and is_enough.any() else 0.0
        self.typical = {"T": temperature, "shear_rate": max(imposed, driven) or 1.0}

    def typical_state(self, temperature: float) -> FluidState:
        """With that temperature. Local."""
        level = functools.partial(constant, self.comm, self._cells)
        return FluidState(level(temperature), [level(self.typical["shear_rate"])])

    def at(self, state: FluidState, accuracy: float) -> Coefficient:
        """Each entry to about that relative accuracy. Raises `Diverged` unless all are positive."""
        if not self.laws:
            return self._coefficient
        found = self._checked(state, max(accuracy, SURVEY_ACCURACY))
        doubt = 10 * SURVEY_ACCURACY * found.most
        if isinstance(found.term, Tensor) and found.least > -doubt:
            least = max(found.least, SURVEY_ACCURACY**2 * found.most)
            found = self._checked(state, accuracy * least / found.most)
        if found.least <= found.noise:
            raise Diverged(cause=self._fault(found, state))
        return found

    def _fault(self, found: Coefficient, state: FluidState) -> str:
        """Of a viscosity whose least entry is not above its noise."""
        _, place = self._least(found.term)
        indices, operands = [np.array([index]) for index in place], self._operands(state)
        entries = self._entries(0.0, *(slabs.entries(term, indices) for term in operands))
        key, where = self._value_at(place).key, described_place(self._points, place)
        if self.depends_on("T"):
            where += f", where T = {entries.temperature.item():.6g}"
        if (value := self.comm.broadcast(entries.viscosity.item())) > 0:
            return (
                f"{key}: its contrast is too high for doubles, from {found.most:.3g} down to "
                f"{value:.3g} at {where}; bound it with min"
            )
        shown = f"{value:.3g}" if value else "zero, or not finite,"
        return f"{key}: must be positive, but is {shown} at {where}"

    def _checked(self, state: FluidState, accuracy: float) -> Coefficient:
        term = self.function_of(lambda entries: entries.viscosity, state, accuracy)
        return checked(Data(Value("viscosity", term), self._points), term, is_signed=True)

    def function_of(
        self, function: Callable[[Entries], Array], state: FluidState, accuracy: float
    ) -> Term:
        """On the cells, to that relative accuracy in the 2-norm."""
        size = math.hypot(*(slabs.norm([strain]) for strain in state.strains))
        rate = size / math.sqrt(math.prod(self._cells)) or self.typical["shear_rate"]

        def of_entries(*operands: Array) -> Array:
            return function(self._entries(LEAST_RATE * rate, *operands)) + np.zeros_like(
                operands[0]
            )

        return approximated(of_entries, self._operands(state), accuracy, "viscosity")

    def _operands(self, state: FluidState) -> list[Term]:
        return [state.temperature, *self._places, *state.strains]

    def _entries(self, least_rate: float, temperature: Array, *others: Array) -> Entries:
        """From those of the `_operands`. Local."""
        places, strains = others[: len(self._places)], others[len(self._places) :]
        rate = np.sqrt(sum(map(np.square, strains), least_rate**2))
        return Entries(temperature, strains, rate, functools.partial(self._law, places))

    @functools.cached_property
    def _places(self) -> list[Term]:
        """What the laws need besides the state."""
        ones = constant(self.comm, self._cells, 1.0)
        coordinates = [
            ones.with_factor(a, points.at(own_indices(self.comm, points.count))[:, None])
            if any(law.uses_axis(a) for law in self.laws)
            else ones
            for a, points in enumerate(self._points)
        ]
        maps = self._overlay.owner, self.is_wet or ones, self.given
        return [*map(self._maps.compact, maps), *coordinates]

    def _law(self, places: Sequence[Array], temperature: Array, rate: Array) -> Array:
        """Zero where it fails, or is not finite. A solid has the typical state. Local."""
        owner, is_wet, found, *coordinates = places
        state = {"T": temperature, "shear_rate": rate}
        if self.is_wet:
            state = {
                name: np.where(is_wet > 0.5, x, self.typical[name]) for name, x in state.items()
            }
        numbers = np.array([self.laws.index(x.law) if x.law else -1 for x in self._values])
        ruling = numbers[np.rint(owner).astype(int)]
        for number, law in enumerate(self.laws):
            if (is_ruled := ruling == number).any():
                try:
                    found = np.where(is_ruled, law(coordinates, state), found)
                except InputError:
                    found = np.where(is_ruled, 0.0, found)
        return np.where(np.abs(found) < OVERFLOW, found, 0.0)
