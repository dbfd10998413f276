"""The profiles that the data of a run have had so far along one axis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array
from mpilr.parallel.comm import Comm
from mpilr.tensor import dense
from mpilr.tensor.basis import extension

# A profile is known if the old ones give it with weights of no more than this length.
MOST_WEIGHT = 4.0
NOISE = 1e-13


@dataclass(frozen=True)
class Profiles:
    """Own rows of orthonormal `columns`, and their `sizes`. What is `negligible` is dropped."""

    comm: Comm
    columns: Array
    sizes: Array
    negligible: float

    @property
    def scaled(self) -> Array:
        return self.columns * self.sizes

    def joined(self, more: Array) -> Profiles:
        """The same object, if those columns are known. Collective."""
        comm, lengths = self.comm, np.sqrt(self.comm.sum(np.einsum("ij,ij->j", more, more)))
        if not lengths.any():
            return self
        negligible = max(self.negligible, NOISE * lengths.max())
        new, coordinates = extension(
            comm, self.columns, more, np.ones(len(lengths)), negligible / 9
        )
        sizes = np.append(self.sizes, np.zeros(new.shape[1]))
        weights = coordinates / np.maximum(sizes, negligible)[:, None]
        if comm.broadcast(bool((np.linalg.norm(weights, axis=0) <= MOST_WEIGHT).all())):
            return self
        turn, sizes, _ = comm.on_root(dense.svd, np.hstack([np.diag(sizes), coordinates]))
        is_kept = sizes > negligible / 3
        columns = np.hstack([self.columns, new]) @ turn[:, is_kept]
        return Profiles(comm, columns, sizes[is_kept], self.negligible)
