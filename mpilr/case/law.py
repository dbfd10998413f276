"""A viscosity that depends on the state of the fluid."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpilr.arrays import Array
from mpilr.case.formulas.expression import STATE, Node, evaluate, substitute
from mpilr.errors import InputError

# A temperature and a shear rate at which no term of a law is likely to vanish.
SOME_STATE = 0.618


def at_some_state(formula: Node) -> Node:
    for variable in STATE.values():
        formula = substitute(formula, variable, SOME_STATE)
    return formula


@dataclass(frozen=True, eq=False)
class Law:
    key: str
    function: Node | Callable[..., Any]
    fields: tuple[str, ...]  # those of `STATE` that it depends on

    def uses_axis(self, axis: int) -> bool:
        return not isinstance(self.function, Node) or axis in self.function.axes

    def __call__(self, coordinates: Sequence[Array], state: Mapping[str, Array]) -> Array:
        """All arrays broadcast. The result may hold NaN or infinity. Local."""
        own = {name: state[name] for name in self.fields}
        if isinstance(self.function, Node):
            variables = dict(enumerate(coordinates)) | {STATE[name]: x for name, x in own.items()}
            in_order = [variables.get(k, np.zeros(())) for k in range(max(STATE.values()) + 1)]
            return evaluate(self.function, in_order)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(*coordinates, **own), dtype=float)
            return values + np.zeros(np.broadcast(*coordinates, *own.values()).shape)
        except Exception as error:
            raise InputError(f"{self.key}: the callable failed: {error!r}") from error
