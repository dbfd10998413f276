"""The outward derivative on a face, as weights of the cells nearest to it, the first one first."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array
from mpilr.grid.axis import Axis


def extrapolated(axis: Axis) -> Array:
    """From the differences inside, at second order."""
    return np.array([2.0, -3.0, 1.0] if axis.cells > 2 else [1.0, -1.0]) / axis.step


def dirichlet(axis: Axis) -> Array:
    """The scheme's own, over half a cell. The wall's value has the opposite weight."""
    return np.array([-2 / axis.step])


def is_dirichlet_better(axes: Sequence[Axis], axis: int, shift: float, error: float) -> bool:
    """Whether that stencil is nearer its true value than extrapolation is, for a relative `error`.

    A field's error does not vanish on the wall, so the stencil magnifies it by the cells in a
    wavelength. Extrapolation differs from the stencil by the inverse square of that number.
    """
    wavenumber = math.sqrt(shift + (math.pi / min(a.length for a in axes)) ** 2)
    return error < (wavenumber * axes[axis].step) ** 3
