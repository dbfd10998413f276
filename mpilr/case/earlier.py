"""A field of an earlier result, as data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr import fileformat
from mpilr.arrays import spans
from mpilr.case.model import DataFile
from mpilr.case.spelling import match, suggestion
from mpilr.errors import InputError, prefixed
from mpilr.grid.axis import AXIS_NAMES, Points
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS, own_indices
from mpilr.tensor.tucker import Tensor


def earlier_field(
    comm: Comm, key: str, data: DataFile, points: Sequence[Points]
) -> tuple[Tensor, bool]:
    """(a stored field interpolated to `points`, whether its solve converged). Collective."""
    with comm.together(), prefixed(key), fileformat.open_own(data.path) as file:
        with fileformat.reading(data.path):
            names, converged = list(file["fields"]), file.attrs["status"] == "converged"
        name = match(data.field, names)
        if name is None:
            raise InputError(
                f"{data.path} stores no field {data.field!r}{suggestion(data.field, names)}"
            )
        core, stored = fileformat.read_field(file, name)
        if len(stored) != len(points):
            raise InputError(f"{data.path} has {len(stored)} axes, but this case has {len(points)}")
        factors = []
        for letter, factor, target, rank in zip(
            AXIS_NAMES, stored, points, core.shape, strict=False
        ):
            axis = factor.points.axis
            if not axis.holds(target.at(np.array([0, target.count - 1]))).all():
                raise InputError(
                    f"{data.path} covers only {letter} from {axis.start:g} to {axis.stop:g}"
                )
            coordinates = target.at(own_indices(comm, target.count))
            factors.append(np.empty((len(coordinates), rank), order="F"))
            for rows in spans(len(coordinates), 8 * BLOCK_ROWS):
                factors[-1][rows] = factor.points.interpolate(factor.rows, coordinates[rows])
    return Tensor(comm, tuple(p.count for p in points), core, tuple(factors)), converged
