"""The regions and materials in a result file, as docs/results.md lays them out."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import h5py
import numpy as np

from mpilr.control.run import SolvedMedium
from mpilr.grid.axis import AXIS_NAMES
from mpilr.parallel.comm import Comm
from mpilr.tensor.piecewise import Map, Piecewise
from mpilr.tensor.slabs import Slabs, Term

# Smaller arrays take less room as they are than with an index of chunks.
COMPRESSED_BYTES = 4096
DESCRIPTION = (
    "the regions, and a scalar's heat balance and conductivity. A group with cuts_x is constant in "
    "boxes: `values` has an entry for each, and the cuts are the cells at which they start"
)


@dataclass(frozen=True)
class _Planes:
    """A map on the whole grid, with each plane across x compressed; only the root has them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    compressed: list[bytes]


class MediumWriter:
    """`tensors` go into the file as fields do, and `describe` adds the rest on the root."""

    def __init__(
        self,
        comm: Comm,
        group: str,
        medium: SolvedMedium,
        surfaces: Mapping[str, Mapping[str, Map]],
    ) -> None:
        """All goes into that group. Collective."""
        self._group, self._medium = group, medium
        materials = {"conductivity": medium.conductivity[0]} if medium.conductivity else {}
        if len(set(map(id, medium.conductivity))) > 1:
            pairs = zip(AXIS_NAMES, medium.conductivity, strict=False)
            materials = {f"conductivity_{letter}": part for letter, part in pairs}
        masks = {} if medium.left_out is None else {"left_out": medium.left_out}
        rises: dict[str, Map] = {}  # They are zero but on a surface, and so compress as masks do.
        for number, (name, region) in enumerate(medium.regions.items()):
            masks[f"regions/{number}"] = region.cells
            for key, part in surfaces[name].items():
                home = rises if key in region.rises else materials
                home[f"regions/{number}/{key}"] = part
        self.tensors = {
            f"{group}/{path}": part for path, part in materials.items() if isinstance(part, Term)
        }
        self._small: dict[str, Piecewise | _Planes] = {
            path: part for path, part in materials.items() if isinstance(part, Piecewise)
        }
        for path, mask in masks.items():
            if isinstance(mask, Slabs):
                self._small[path] = _collected(
                    comm, replace(mask, values=(mask.values > 0.5).astype(np.uint8))
                )
            else:
                self._small[path] = Piecewise(mask.cuts, (mask.values > 0.5).astype(np.uint8))
        collected = {id(part): part for part in rises.values() if isinstance(part, Slabs)}
        planes = {key: _collected(comm, part) for key, part in collected.items()}
        self._small |= {path: planes[id(part)] for path, part in rises.items()}

    def describe(self, file: h5py.Group) -> None:
        medium, group = self._medium, file.require_group(self._group)
        group.attrs.update(
            medium.balance.entries if medium.balance else {}, description=DESCRIPTION
        )
        for path, part in self._small.items():
            if isinstance(part, Piecewise):
                _write_boxes(group.require_group(path), part.simplified())
            else:
                _write_planes(group.require_group(path), part)
        # Groups are numbered, since HDF5 sorts their names and takes a "/" for a path.
        for number, (name, region) in enumerate(medium.regions.items()):
            group[f"regions/{number}"].attrs.update(
                name=name, flux=region.flux, source=region.source, held=int(region.is_held)
            )
            if region.force:
                group[f"regions/{number}"].attrs["force"] = region.force


def _collected(comm: Comm, mask: Slabs) -> _Planes:
    planes = [zlib.compress(plane.tobytes()) for plane in mask.values]
    if not comm.is_root:
        comm.send(planes, 0)
        return _Planes(mask.shape, mask.values.dtype, [])
    for rank in range(1, comm.size):
        planes += comm.receive(rank)
    return _Planes(mask.shape, mask.values.dtype, planes)


def _write_boxes(group: h5py.Group, field: Piecewise) -> None:
    for letter, cuts in zip(AXIS_NAMES, field.cuts, strict=False):
        group[f"cuts_{letter}"] = cuts.astype(np.int64)
    compression = "gzip" if field.values.nbytes > COMPRESSED_BYTES else None
    group.create_dataset("values", data=field.values, compression=compression)


def _write_planes(group: h5py.Group, mask: _Planes) -> None:
    plane = mask.shape[1:]
    dataset = group.create_dataset(
        "values", mask.shape, mask.dtype, chunks=(1, *plane), compression="gzip"
    )
    for index, chunk in enumerate(mask.compressed):
        dataset.id.write_direct_chunk((index, *[0] * len(plane)), chunk)
