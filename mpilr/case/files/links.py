"""Where the numbers of an HDF5 dataset lie: behind links, or in the parts of a virtual one."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

import h5py
from h5py import h5s

from mpilr import fileformat
from mpilr.errors import InputError

DEEPEST_NESTING = 16


def follow(file: h5py.File, name: str) -> h5py.Dataset | h5py.Group | None:
    """The object of that name, or None. A link that leads nowhere is an error."""
    steps = [step for step in name.split("/") if step]
    item = file
    for step in steps:
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if link is None:
            return None
        if (item := item.get(step)) is None:
            home = f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
            raise InputError(
                f"{file.filename}: {step!r} is a link to {link.path!r}{home}, which is absent"
            )
    return item


def parts(dataset: h5py.Dataset, depth: int = 0) -> Iterator[h5py.Dataset]:
    """`dataset`, and all that it is made of. HDF5 would read an absent part as zeros."""
    yield dataset
    if not dataset.is_virtual:
        return
    label = f"{dataset.file.filename}: the virtual dataset {dataset.name}"
    if depth > DEEPEST_NESTING:
        raise InputError(f"{label} is a part of itself")
    sources = dataset.virtual_sources()
    for source in sources:
        absent = f"{label} lacks its part {source.dset_name!r} in {source.file_name}"
        path = _source_path(Path(dataset.file.filename), source.file_name)
        if path is None:
            raise InputError(f"{absent}: there is no such file")
        with fileformat.open_hdf5(path) as file:
            part = follow(file, source.dset_name)
            if not isinstance(part, h5py.Dataset):
                raise InputError(f"{absent}: the file has no such dataset")
            if not _is_large_enough(part, source.src_space, source.vspace):
                raise InputError(f"{absent}: its shape {part.shape} is too small")
            yield from parts(part, depth + 1)
    if (gap := _first_gap(dataset, [source.vspace for source in sources])) is not None:
        raise InputError(f"{label} has no part that covers its entry {list(gap)}")


def files_behind(dataset: h5py.Dataset) -> Iterator[tuple[Path, str]]:
    """(file, name in it) for everything that the values of `dataset` depend on."""
    for part in parts(dataset):
        yield Path(part.file.filename).resolve(), part.name
        prefix = os.fsdecode(part.id.get_access_plist().get_efile_prefix())
        for name, _, _ in part.external or ():
            yield Path(prefix, name).resolve(), ""


def _source_path(parent: Path, name: str) -> Path | None:
    """The file that HDF5 opens for a part, by the order of its search."""
    if name == ".":
        return parent
    given = Path(name.replace("%%", "%"))
    relative = Path(given.name) if given.is_absolute() else given
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(parent.parent))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(parent.parent), "."]
    candidates = [Path(folder, relative) for folder in folders]
    if given.is_absolute():
        candidates.insert(0, given)
    return next((path for path in candidates if path.is_file()), None)


def _is_unlimited(space: h5s.SpaceID) -> bool:
    if space.get_select_type() != h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, count, block = space.get_regular_hyperslab()
    return h5s.UNLIMITED in (*count, *block)


def _is_large_enough(part: h5py.Dataset, chosen: h5s.SpaceID, target: h5s.SpaceID) -> bool:
    if _is_unlimited(chosen) or _is_unlimited(target):
        return True
    if chosen.get_select_type() == h5s.SEL_ALL:
        return bool(part.size >= target.get_select_npoints())
    last = chosen.get_select_bounds()[1]
    return len(last) == part.ndim and all(i < n for i, n in zip(last, part.shape, strict=True))


def _hyperslabs(space: h5s.SpaceID) -> Iterator[tuple[tuple[int, ...], ...]]:
    """(start, count, stride, block) of each. h5py 3.12 cannot subtract a whole selection."""
    if space.is_regular_hyperslab():
        start, stride, count, block = space.get_regular_hyperslab()
        yield start, count, stride, block
        return
    for first, last in space.get_select_hyper_blocklist():
        ones = (1,) * len(first)
        yield tuple(first.tolist()), ones, ones, tuple((last - first + 1).tolist())


def _first_gap(dataset: h5py.Dataset, covered: list[h5s.SpaceID]) -> tuple[int, ...] | None:
    left = h5s.create_simple(dataset.shape)
    left.select_hyperslab((0,) * dataset.ndim, dataset.shape)
    for space in covered:
        if space.get_select_type() == h5s.SEL_ALL or _is_unlimited(space):
            return None
        for start, count, stride, block in _hyperslabs(space):
            left.select_hyperslab(start, count, stride, block, h5s.SELECT_NOTB)
        if left.get_select_npoints() == 0:
            return None
    return tuple(left.get_select_hyper_blocklist()[0][0].tolist())
