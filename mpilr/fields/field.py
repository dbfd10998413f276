"""`mpilr.Field`: a field on disk, or a derived one, which is evaluated only where it is asked."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from mpilr.fields.base import FieldBase, Peak, Peaks, described
from mpilr.fields.tucker import Tucker
from mpilr.indexing import require_room, split_key
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import numerical_work
from mpilr.tensor.slabs import Slabs
from mpilr.values import shared
from mpilr.values.terms import Magnitude, Values

if TYPE_CHECKING:
    from mpilr.fields.collection import Collection

# A heat flux gets a warning if its error bound exceeds this share of its peak.
NOISY_SHARE = 0.1


class Field(FieldBase):
    """A stored or derived field. It reads only the rows that a request needs.

    Arithmetic, `derivative` and `on` load it, and give a `Tucker`.
    """

    def __init__(self, name: str, values: Values, peaks: Peaks, owner: Collection) -> None:
        """Not public: take it from a `Result` or a `Solution`."""
        self.name, self._values, self._comm = name, values, shared.comm_of(values)
        self._peaks, self._owner = peaks, owner
        self._medium = owner._catalogue.part_with(name).medium
        self._is_scalar = not self._medium or self._medium.leaves_out(name)

    def __repr__(self) -> str:
        return f"<mpilr.Field {self.name!r} on {described(self._values.points)}>"

    def __getitem__(self, key: Any) -> Any:
        """The values at the field's own points, indexed [x, y, z] as a NumPy array would be."""
        indices, inner = split_key(key, self.shape)
        with self._comm.together():
            require_room([len(chosen) for chosen in indices], self._values.columns)
        return self._values.block(indices)[inner]

    def norm(self) -> float:
        """The square root of the integral of the square."""
        return self._comm.broadcast(self._values.norm())

    def integral(self, region: str | None = None) -> float:
        """The integral over the box, or over a region's cells."""
        total = super().integral(region)
        # The errors of a component cancel in its sum, but those of a length do not.
        if self.name == "heat_flux" and total:
            self._warn_of_noise(region)
        return total

    def _peak(self, values: Values, sign: float, region: str | None) -> Peak:
        peak = super()._peak(values, sign, region)
        if self.name.startswith("heat_flux"):
            self._warn_of_noise(region)
        return peak

    def _warn_of_noise(self, region: str | None) -> None:
        """A good conductor magnifies the gradient's error, until that may be all of the flux."""
        owner = self._owner
        if "conductivity" not in owner.derived:
            return
        scalar = owner._catalogue.part_with(self.name).scalar
        slope = owner.stored[scalar]["gradient_rms_error_bound"]
        bound, length = slope * owner._field("conductivity").max(region), owner._field("heat_flux")
        peak = FieldBase._peak(length, length._values, 1.0, region)[0]
        if bound > NOISY_SHARE * peak > 0:
            where = "" if region is None else f" in {region!r}"
            warnings.warn(
                f"the heat flux{where} may be off by {bound:.1e}, beside a peak of {peak:.1e}; "
                "solve with a smaller solver.tolerance",
                RuntimeWarning,
                stacklevel=4,
            )

    def _content(self) -> Values:
        return self._values

    def _takes(self, other: object) -> bool:
        """With NumPy's scalars a `Field` gives arrays, as it does with NumPy's arrays."""
        return super()._takes(other) and not isinstance(other, np.generic)

    def _tucker(self, comm: Comm) -> Tucker:
        values, points = self._values, self._values.points
        shared.require_reach(comm, values)
        with numerical_work(comm):
            if not isinstance(values, Magnitude):
                return Tucker(shared.distributed(comm, values, points), points)._like(self)
            with comm.together():  # A length has kinks, so it is not of low rank.
                require_room([math.ceil(self.shape[0] / comm.size), *self.shape[1:]])
            stream = shared.streamed(comm, shared.local_copy(values), points)
            return Tucker(Slabs(comm, self.shape, stream.values()), points)
