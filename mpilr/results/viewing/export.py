"""A result, resampled on a regular grid, as VTKHDF image data for ParaView."""

from __future__ import annotations

import functools
import math
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np

from mpilr.arrays import Array, spans
from mpilr.errors import InputError
from mpilr.fileformat import open_hdf5
from mpilr.grid.axis import AXIS_NAMES, COMPONENTS
from mpilr.parallel.machine import readable_size
from mpilr.results.atomic import replacing
from mpilr.results.result import Result
from mpilr.values.medium import Medium, numbered
from mpilr.values.places import CellMap, Places

DEFAULT_POINTS = {2: 1025, 3: 129}
BLOCK_ENTRIES = 2**21

Window = Sequence[Sequence[float]]


def export(
    result: Result,
    path: Path,
    window: Window,
    resolution: int | None,
    times: Array | tuple[()] = (),
) -> list[int]:
    """Write `resolution` points along each axis of `window`, and return the counts.

    With `times`, those snapshots make one series.
    """
    if path.exists() and path.stat().st_size and not _is_export(path):
        raise InputError(
            f"{path} is not an earlier export, and this would destroy it; choose another name"
        )
    counts = [resolution] * len(window) if resolution else _default_counts(result, window)
    arrays = _arrays(result)
    size = 8 * math.prod(counts) * sum(len(components) for components in arrays.values())
    size *= max(len(times), 1)
    free = shutil.disk_usage(
        next(parent for parent in path.resolve().parents if parent.exists())
    ).free
    if size > free:
        raise InputError(
            f"--resolution: the export would take {readable_size(size)}, "
            f"but the disk has {readable_size(free)} free"
        )
    axes = [
        np.linspace(low, high, count) for (low, high), count in zip(window, counts, strict=True)
    ]
    missing = 3 - len(axes)

    with replacing(path) as pending, h5py.File(pending, "w") as file:
        file.attrs["status"] = result.attrs["status"]
        image = file.create_group("VTKHDF")
        image.attrs["Version"] = (2, 0) if len(times) else (1, 0)
        image.attrs["Type"] = np.bytes_("ImageData")
        image.attrs["WholeExtent"] = [
            end for count in counts + [1] * missing for end in (0, count - 1)
        ]
        image.attrs["Origin"] = [x[0] for x in axes] + [0.0] * missing
        image.attrs["Spacing"] = [(x[-1] - x[0]) / (len(x) - 1) for x in axes] + [1.0] * missing
        image.attrs["Direction"] = np.eye(3).ravel()
        cells = image.create_group("CellData")
        if medium := result._catalogue.conducting.medium:
            _write_cells(cells, medium, result._catalogue.left_out, axes, len(times), pending.check)
        data = image.create_group("PointData")
        for name, components in arrays.items():
            # VTK's x varies fastest, and a scalar has no axis of components.
            shape = counts[::-1] + ([len(components)] if len(components) > 1 else [])
            if not len(times):
                dataset = data.create_dataset(name, shape, float)
                _write_points(dataset, (), result, components, axes, pending.check)
                continue
            dataset = data.create_dataset(name, [len(times), *shape], float)
            for number, time in enumerate(times):
                snapshot = result.snapshot(time)
                _write_points(dataset, (number,), snapshot, components, axes, pending.check)
        if len(times):
            _write_steps(image, np.array(times))
    return counts


def _write_points(
    dataset: h5py.Dataset,
    place: tuple[int, ...],
    result: Result,
    components: Sequence[str],
    axes: Sequence[Array],
    check: Callable[[], None],
) -> None:
    counts = list(map(len, axes))
    for part in spans(counts[-1], max(1, BLOCK_ENTRIES // math.prod(counts[:-1]))):
        block = np.zeros((part.stop - part.start, *counts[-2::-1], len(components)))
        for column, field in enumerate(components):
            if field:
                block[..., column] = result[field].on_grid(*axes[:-1], axes[-1][part]).T
        dataset[(*place, part)] = block.reshape(-1, *dataset.shape[len(place) + 1 :])
        check()


def _write_steps(image: h5py.Group, times: Array) -> None:
    """Every step reads the same cells, since the materials never change."""
    steps = image.create_group("Steps")
    steps.attrs["NSteps"], steps["Values"] = len(times), times
    for kind, offsets in (("Point", np.arange(len(times))), ("Cell", np.zeros(len(times), int))):
        group = steps.create_group(f"{kind}DataOffsets")
        for name in image[f"{kind}Data"]:
            group[name] = offsets


def _write_cells(
    group: h5py.Group,
    medium: Medium,
    masks: Mapping[str, CellMap],
    nodes: Sequence[Array],
    steps: int,
    check: Callable[[], None],
) -> None:
    """Each cell of the export has the material at its centre, so that none is smeared."""
    middles = [(x[:-1] + x[1:]) / 2 for x in nodes]
    counts = [len(x) for x in middles]
    step = min(max(1, BLOCK_ENTRIES // math.prod(counts[:-1])), counts[-1])
    lead = [1] if steps else []
    for name, (kind, read) in _cell_arrays(medium, masks).items():
        dataset = group.create_dataset(
            name,
            [*lead, *counts[::-1]],
            kind,
            chunks=(*lead, step, *counts[-2::-1]),
            compression="gzip",
        )
        for part in spans(counts[-1], step):
            places = Places.holding(medium.axes, [*middles[:-1], middles[-1][part]])
            dataset[(0, part) if steps else part] = read(places).T
            check()


def _cell_arrays(
    medium: Medium, masks: Mapping[str, CellMap]
) -> dict[str, tuple[type, Callable[[Places], Array]]]:
    arrays: dict[str, tuple[type, Callable[[Places], Array]]] = {}
    if not medium.is_uniform:
        arrays["conductivity"] = float, medium.mean_conductivity
    if not (medium.is_uniform or medium.is_isotropic):
        for letter, part in zip(AXIS_NAMES, medium.conductivity, strict=False):
            arrays[f"conductivity_{letter}"] = float, functools.partial(Places.read, source=part)
    for name, mask in masks.items():
        arrays[name] = np.uint8, functools.partial(Places.inside, mask=mask)
    if regions := list(medium.regions.values()):
        arrays["region"] = np.int32, functools.partial(numbered, regions=regions)
    for name, region in medium.regions.items():
        escaped = name.replace("%", "%25").replace("/", "%2F")  # HDF5 takes a "/" for a path.
        arrays[f"region_{escaped}"] = np.uint8, functools.partial(Places.inside, mask=region.cells)
    return arrays


def _is_export(path: Path) -> bool:
    try:
        with open_hdf5(path) as file:
            return "VTKHDF" in file
    except InputError:
        return False


def _default_counts(result: Result, window: Window) -> list[int]:
    """The nodes of the solver's grid, unless they are too many."""
    return [
        max(2, min(round(cells * (high - low) / (stop - start)) + 1, DEFAULT_POINTS[len(window)]))
        for cells, (low, high), (start, stop) in zip(
            result.attrs["cells"], window, result.box, strict=True
        )
    ]


def _arrays(result: Result) -> dict[str, list[str]]:
    """The fields behind each component of each array; an empty name stands for zero."""
    names = result.keys()

    def vector(components: Sequence[str]) -> list[str]:
        return [name * (name in names) for name in components]

    of_scalar = {}
    for name in (result._catalogue.conducting.gradient_name, "heat_flux"):
        if any(components := vector([f"{name}_{letter}" for letter in AXIS_NAMES])):
            of_scalar[name] = components
    if "speed" not in result.derived:
        return {name: [name] for name in result.stored} | of_scalar
    velocity = list(COMPONENTS[: len(result.box)])
    return {
        "velocity": [*velocity, ""][:3],
        **{name: [name] for name in result.stored if name not in velocity},
        "vorticity": [name for name in names if name.startswith("vorticity")],
        **({"shear_rate": ["shear_rate"]} if "viscosity" in result.stored else {}),
        **of_scalar,
    }
