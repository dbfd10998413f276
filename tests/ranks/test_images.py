"""Images are read as they are seen, however they were saved."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import mpilr
from mpilr.case.files import images

WIDTH, HEIGHT, PAGES = 9, 7, 5


def regions_of(cells, labels, **file):
    """Solves with a region for each label; the first takes a source, so that place matters."""
    regions = {f"r{k}": {"where": file, "label": label} for k, label in enumerate(labels)}
    regions["r0"] |= {"conductivity": 20, "f": 1}
    return mpilr.solve({"equation": "poisson", "grid": {"cells": cells}, "regions": regions})


def assert_read(phases, labels, **file):
    """`phases` has 0, 1 or 2 for each pixel, indexed [row, column] or [page, row, column]."""
    seen = np.flip(phases, -2).T
    found = regions_of(list(seen.shape), labels, **file)
    regions = {"r0": {"where": seen == 0, "conductivity": 20, "f": 1}}
    case = {"equation": "poisson", "grid": {"cells": list(seen.shape)}, "regions": regions}
    expected = mpilr.solve(case)["u"].to_array()
    assert np.allclose(found["u"].to_array(), expected, rtol=0, atol=1e-7 * expected.max())
    assert found["u"].mean("r1") == pytest.approx(expected[seen == 1].mean(), 1e-6)


def paletted(phases):
    image = Image.fromarray(phases.astype(np.uint8))
    image.putpalette([200, 0, 0, 0, 90, 0, 5, 5, 5])
    return image


def picture(table, dtype=np.uint8):
    return lambda phases: Image.fromarray(np.array(table, dtype)[phases])


PICTURES = {
    "grey": (picture([0, 128, 255]), [0, 128]),
    "16 bits": (picture([40000, 300, 1], np.uint16), [40000, 300]),
    "palette": (paletted, [0, 1]),
    "grey as colour": (picture([[7] * 3, [99] * 3, [255] * 3]), [7, 99]),
    "colour": (picture([[255, 0, 0], [0, 128, 1], [0, 0, 0]]), [0xFF0000, 0x008001]),
    "transparent": (picture([[0, 0, 0, 255], [0, 0, 0, 0], [9, 9, 9, 255]]), [0, 255]),
}


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("kind", PICTURES)
def test_a_picture(comm, shared_path, random, kind, suffix):
    phases, path = random.integers(3, size=(HEIGHT, WIDTH)), shared_path / f"a.{suffix}"
    draw, labels = PICTURES[kind]
    comm.on_root(draw(phases).save, path)
    assert_read(phases, labels, file=path)


def page_by_page(path, stack):
    for page in stack:
        tifffile.imwrite(path, page, append=True)


STACKS = {
    "plain": tifffile.imwrite,
    "big-endian": lambda path, stack: tifffile.imwrite(path, stack, byteorder=">", bigtiff=True),
    "ImageJ": lambda path, stack: tifffile.imwrite(path, stack, imagej=True),
    "LZW": lambda path, stack: tifffile.imwrite(path, stack, compression="lzw"),
    "appended": page_by_page,
}


@pytest.mark.parametrize("kind", STACKS)
def test_a_stack(comm, shared_path, random, monkeypatch, kind):
    monkeypatch.setattr(images, "KEPT_PIXELS", 2 * HEIGHT * PAGES)
    phases, path = random.integers(3, size=(PAGES, HEIGHT, WIDTH)), shared_path / "a.tif"
    comm.on_root(STACKS[kind], path, (300 * phases).astype(np.uint16))
    assert_read(phases, [0, 300], file=path)


def test_a_compressed_stack_is_read_in_any_order(random, monkeypatch):
    monkeypatch.setattr(images, "KEPT_PIXELS", 3 * HEIGHT * PAGES)
    whole = random.random((WIDTH, HEIGHT, PAGES))
    read = images._ColumnCache(whole.shape, lambda z: whole[:, :, z])
    for start, stop in np.sort(random.integers(WIDTH, size=(20, 2))):
        key = slice(start, stop + 1), slice(2, 5), slice(None)
        assert np.array_equal(read(key), whole[key])


@pytest.mark.parametrize(("dtype", "stored"), [("uint8", "u1"), ("int16", "<i2"), (">u2", ">u2")])
def test_raw_bytes_have_x_fastest(comm, shared_path, random, dtype, stored):
    phases, path = random.integers(3, size=(PAGES, HEIGHT, WIDTH)), shared_path / "a.raw"
    comm.on_root(np.flip(phases, 1).astype(stored).tofile, path)
    assert_read(phases, [0, 1], file=path, dtype=dtype)


def cut_short(path):
    tifffile.imwrite(path, np.arange(6**3, dtype=np.uint16).reshape(6, 6, 6))
    path.write_bytes(path.read_bytes()[:400])


def stack_of(*shape, **options):
    return lambda path: tifffile.imwrite(path, np.zeros(shape, np.uint8), **options)


def bytes_of(content):
    return lambda path: path.write_bytes(content)


@pytest.mark.parametrize(
    ("write", "keys", "message"),
    [
        (stack_of(5, 7, 9), {}, r"9 x 7 x 5 pixels.* set grid\.cells = \[9, 7, 5\]"),
        (stack_of(7, 9), {}, r"set grid\.cells = \[9, 7\]"),
        (stack_of(6, 2, 6, 6, imagej=True), {}, "save one channel"),
        (stack_of(6, 6, 6), {"dataset": "a"}, "no datasets"),
        (cut_short, {}, "damaged"),
        (bytes_of(images.PNG + b"no more"), {}, "damaged"),
        (bytes_of(images.TIFF[0] + bytes(40)), {}, "damaged"),
        (bytes_of(bytes(512)), {"dtype": "uint8"}, r"grid\.cells = \[8, 8, 8\] would fit"),
        (bytes_of(bytes(216)), {"dtype": "text"}, "dtype 'text' is not a type"),
        (bytes_of(bytes(216)), {}, 'as in dtype = "uint8"'),
    ],
)
def test_a_fault_is_named(comm, shared_path, write, keys, message):
    comm.on_root(write, shared_path / "a")
    with pytest.raises(mpilr.InputError, match=f"regions.r0.where: .*{message}"):
        regions_of([6, 6, 6], [0], file=shared_path / "a", **keys)
