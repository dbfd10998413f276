"""TIFF, PNG and raw bytes, as arrays that are indexed [x, y, z]."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mpilr.arrays import Array
from mpilr.case.files.stored import LazyArray, StoredArray
from mpilr.errors import InputError

PNG = b"\x89PNG\r\n\x1a\n"
TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Of a compressed stack, a process keeps so many pixels between two passes over its pages.
KEPT_PIXELS = 2**25
UPRIGHT = 1  # TIFF's orientation tag
PALETTE_NOTE = "its values are the numbers of the colours in its palette"
COLOUR_NOTE = "a colour's value is its code, such as 0xFF0000 for red"


def _library(name: str, path: Path) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        advice = "`pip install pillow tifffile imagecodecs`, or the `images` extra"
        raise InputError(f"{path} is an image, which needs {advice} ({error})") from None


def png_array(path: Path) -> StoredArray:
    # The plugin itself has no limit on the pixels, as `Image.open` has.
    plugin = _library("PIL.PngImagePlugin", path)
    try:
        with plugin.PngImageFile(path) as image:
            pixels, mode, frames = np.asarray(image), image.mode, image.n_frames
    except SyntaxError as error:
        raise InputError(f"{path} is a damaged PNG: {error}") from None
    if frames > 1:
        raise InputError(f"{path} is an animation; save its frames as a TIFF stack")
    notes = [PALETTE_NOTE] if mode == "P" else []
    if pixels.ndim > 2:
        pixels, notes = _from_channels(pixels)
    return _as_seen(pixels[None], notes)


def tiff_array(path: Path, stack: ExitStack) -> StoredArray:
    file = stack.enter_context(_library("tifffile", path).TiffFile(path))
    pages = [page for page in file.pages if not page.is_reduced]
    if not pages:
        raise InputError(f"{path} is a damaged TIFF: it has no page")
    first, series = pages[0], file.series[0]
    if len({(page.shape, page.dtype) for page in pages}) > 1:
        raise InputError(f"{path} has pages of different sizes or types")
    if first.tags.valueof("Orientation", UPRIGHT) != UPRIGHT:
        raise InputError(f"{path} is stored turned or mirrored; save it upright")
    if sum(axis not in "YXS" for axis in series.axes) > 1:
        raise InputError(f"{path} has the axes {series.axes}; save one channel at one time")
    if first.samplesperpixel > 1:
        channels = [np.moveaxis(page.asarray(), page.axes.index("S"), -1) for page in pages]
        return _as_seen(*_from_channels(np.stack(channels)))
    notes, plane = [] if first.colormap is None else [PALETTE_NOTE], first.shape[-2:]
    if len(file.series) == 1 and series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(file.byteorder)
        mapped = np.memmap(path, dtype, "r", series.dataoffset, series.shape)
        return _as_seen(mapped.reshape(-1, *plane), notes)
    shape = (*plane[::-1], len(pages))
    read = _ColumnCache(shape, lambda z: pages[z].asarray()[::-1].T)
    return StoredArray(LazyArray(shape, read), notes=notes, is_image=True)


class _ColumnCache:
    """Decodes whole pages, and keeps only the columns that are asked for, and the next few."""

    def __init__(self, shape: tuple[int, ...], page: Callable[[int], Array]) -> None:
        self._shape, self._page = shape, page
        self._start, self._kept = 0, np.empty(0)

    def __call__(self, key: tuple[slice, ...]) -> Array:
        start, stop, _ = key[0].indices(self._shape[0])
        if start < self._start or stop > self._start + len(self._kept):
            end = max(stop, start + KEPT_PIXELS // math.prod(self._shape[1:]))
            parts = [self._page(z)[start:end].copy() for z in range(self._shape[2])]
            self._start, self._kept = start, np.stack(parts, axis=-1)
        return self._kept[(slice(start - self._start, stop - self._start), *key[1:])]


def _as_seen(pages: Array, notes: Sequence[str]) -> StoredArray:
    """The first row of a page is at the top."""
    return StoredArray(pages[:, ::-1].T, notes=notes, is_image=True)


def _from_channels(pixels: Array) -> tuple[Array, list[str]]:
    """(one number for each pixel, notes). What is transparent lies on white."""
    count = pixels.shape[-1]
    if count > 4 or pixels.dtype.kind != "u":
        raise InputError(f"the image has {count} channels of type {pixels.dtype}; save just one")
    white = np.iinfo(pixels.dtype).max
    if count in (2, 4):
        cover = pixels[..., -1:] / white
        pixels = np.rint(cover * pixels[..., :-1] + (1 - cover) * white).astype(pixels.dtype)
    if (pixels == pixels[..., :1]).all():
        return pixels[..., 0], []
    red, green, blue = np.moveaxis(pixels // (white // 255), -1, 0).astype(np.int32)
    return red << 16 | green << 8 | blue, [COLOUR_NOTE]


def raw_type(name: str) -> np.dtype[Any]:
    """Little-endian, unless the name begins with `>`."""
    try:
        dtype = np.dtype(name)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "biuf":
        raise InputError(f'dtype {name!r} is not a type of number such as "uint8" or ">u2"')
    return dtype if name.startswith(">") else dtype.newbyteorder("<")


def raw_array(path: Path, name: str, shape: Sequence[int]) -> StoredArray:
    """With x fastest."""
    dtype, size = raw_type(name), path.stat().st_size
    count, rest = divmod(size, dtype.itemsize)
    if rest or count != math.prod(shape):
        raise InputError(
            f"{path} has {size:,} bytes, but {' x '.join(map(str, shape))} values of type {name} "
            f"take {math.prod(shape) * dtype.itemsize:,}{'' if rest else _fitting(count, shape)}"
        )
    return StoredArray(np.memmap(path, dtype, "r", shape=tuple(shape), order="F"))


def _fitting(count: int, shape: Sequence[int]) -> str:
    """A hint at the shapes that have so many entries: a cube, or this with other layers."""
    cube = [round(count ** (1 / len(shape)))] * len(shape)
    layers = [*shape[:-1], count // math.prod(shape[:-1])]
    fits = [cells for cells in (cube, layers) if math.prod(cells) == count and min(cells) > 1]
    return f"; grid.cells = {fits[0]} would fit" if fits else ""
