"""How accurate the fields of a result are, stored and derived.

Release 1.0 stored one relative bound for each field, and gave every velocity component that of
the whole velocity. Later releases add absolute bounds. Both are understood here.
"""

from __future__ import annotations

import math

import numpy as np

from mpilr.control.run import ROUND_OFF
from mpilr.fields.collection import Collection
from mpilr.grid.axis import COMPONENTS

# Points along each axis from which the size of a field is estimated.
SIZE_SAMPLE = 33


def accuracy(result: Collection, name: str, width: float = 0.0) -> float:
    """A bound on a field's root mean square error; the stream function's, across a `width`."""
    velocity = [component for component in COMPONENTS if component in result.stored]
    if name in result.stored:
        return _bounds(result, name)[0]
    part = result._catalogue.part_with(name)
    if name.startswith(part.gradient_name):
        return _bounds(result, part.scalar)[1]
    values, gradient = np.linalg.norm([_bounds(result, c) for c in velocity], axis=0).tolist()
    return {"speed": values, "streamfunction": values * width}.get(name, 2 * gradient)


def bound_text(result: Collection, name: str) -> str:
    """A stored field's error bound, in words that are true of that field."""
    attributes = result.stored[name]
    if (relative := attributes.get("error_estimate")) is None:
        return "no error bound"
    if "rms_error_bound" not in attributes:
        reference = " of the whole velocity" if len(_group(result, name)) > 1 else ""
        reference = " of what the data could drive" if _vanishes(result, name) else reference
        return f"error bound {relative:.1e}{reference}"
    if relative >= 1:
        return f"may be zero; rms error at most {_rounded_up(attributes['rms_error_bound'])}"
    return f"error bound {_rounded_up(relative)}"


def _rounded_up(number: float) -> str:
    shown = f"{number:.1e}"
    return shown if float(shown) >= number else f"{float(shown) + 10 ** (int(shown[4:]) - 1):.1e}"


def _group(result: Collection, name: str) -> list[str]:
    """The stored fields that the promise takes as one with `name`."""
    velocity = [other for other in result.stored if other in tuple(COMPONENTS)]
    return velocity if name in velocity else [name]


def _vanishes(result: Collection, name: str) -> bool:
    return f"the {'pressure' if name == 'p' else 'velocity'} vanishes" in result.attrs["notes"]


def _bounds(result: Collection, name: str) -> tuple[float, float]:
    """On the root mean square error of a stored field, and of its gradient."""
    attributes = result.stored[name]
    if "rms_error_bound" in attributes:
        return attributes["rms_error_bound"], attributes["gradient_rms_error_bound"]
    axes = [np.linspace(low, high, 2 * SIZE_SAMPLE + 1)[1::2] for low, high in result.box]
    squares = [np.mean(result[other].on_grid(*axes) ** 2) for other in _group(result, name)]
    error = math.sqrt(sum(squares)) * (
        2 if _vanishes(result, name) else attributes.get("error_estimate", ROUND_OFF)
    )
    steps = np.ptp(result.box, axis=1) / result.attrs["cells"]
    return error, error * math.hypot(*(2 / steps))
