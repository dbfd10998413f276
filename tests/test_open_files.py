"""Files that change while mpilr has them open, and files that others are still writing."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

import mpilr


def solve(f, cells=(8, 8)):
    """Then u = f / 1e20."""
    case = {"equation": "poisson", "shift": 1e20, "boundary": {"default": {"neumann": 0}}}
    return mpilr.solve(case | {"grid": {"cells": list(cells)}, "source": {"f": f}})


@pytest.fixture(params=["dense", "low rank"])
def two_results(request, random, tmp_path, monkeypatch):
    """Saves a.h5 and b.h5 in the working folder, and returns the values of the first."""
    monkeypatch.chdir(tmp_path)
    is_dense = request.param == "dense"
    for name in ("b.h5", "a.h5"):
        f = random.random((150, 140)) if is_dense else np.outer(*random.random((2, 140)))
        solution = solve(f, f.shape)
        solution.save(name)
    with h5py.File("a.h5") as file:
        assert bool(file["fields/u"].attrs.get("dense")) == is_dense
    return solution["u"].to_array()


@pytest.mark.parametrize(
    "change",
    [
        lambda: os.replace("b.h5", "a.h5"),
        lambda: os.remove("a.h5"),
        lambda: os.chdir(".."),
        lambda: os.utime("a.h5", (0, 0)),
    ],
    ids=["replaced", "removed", "chdir", "touched"],
)
def test_an_open_result_keeps_its_values(two_results, tmp_path, change):
    with mpilr.open("a.h5") as result:
        change()
        np.testing.assert_allclose(result["u"].to_array(), two_results, rtol=1e-10)


def test_a_result_may_be_annotated_but_not_written_over(two_results):
    os.utime("a.h5", (0, 0))  # File times are coarse.
    with mpilr.open("a.h5") as result:
        with h5py.File("a.h5", "r+") as file:
            file.attrs["remark"] = "mine"
        os.utime("a.h5", (1, 1))
        np.testing.assert_allclose(result["u"].to_array(), two_results, rtol=1e-10)
        shutil.copyfile("b.h5", "a.h5")
        with pytest.raises(mpilr.InputError, match="overwritten since it was opened"):
            result["u"].to_array()


@contextmanager
def writer(path, options, steps):
    """Another process, which has written `f` and keeps the file open."""
    program = (
        f"import h5py, numpy, sys; file = h5py.File({str(path)!r}, 'w', {options}); "
        f"file['f'] = numpy.full((8, 8), 3.0); {steps}; print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as process:
        assert process.stdout.readline()
        yield


@pytest.mark.parametrize(
    ("options", "steps", "dataset"),
    [
        ("", "pass", "f"),
        ("locking=False", "pass", "f"),
        ("libver='latest'", "file.flush()", "f"),
        ("libver='latest', locking=False", "file.flush()", "f"),
        ("", "file.flush(); file['g'] = numpy.ones((8, 8))", "g"),
    ],
    ids=["locked", "not flushed", "locked and flagged", "flagged", "dataset not flushed"],
)
def test_a_file_that_is_being_written_is_not_damaged(tmp_path, options, steps, dataset):
    with writer(tmp_path / "f.h5", options, steps):
        with pytest.raises(mpilr.InputError, match=r"source\.f: .*is being written"):
            solve({"file": tmp_path / "f.h5", "dataset": dataset})
        with pytest.raises(mpilr.InputError, match=r"is being written|of another program"):
            mpilr.open(tmp_path / "f.h5")


@pytest.mark.parametrize(
    ("options", "steps"), [("", "file.flush()"), ("libver='latest'", "file.swmr_mode = True")]
)
def test_what_a_writer_has_flushed_is_read_with_a_note(tmp_path, options, steps):
    with writer(tmp_path / "f.h5", options, steps):
        solution = solve({"file": tmp_path / "f.h5"})
    np.testing.assert_allclose(solution["u"].to_array(), 3e-20)
    assert "is writing" in solution.attrs["notes"]


@pytest.mark.parametrize(("libver", "swmr"), [(None, False), ("latest", False), ("latest", True)])
def test_a_file_that_this_process_is_writing_is_read(tmp_path, libver, swmr):
    with h5py.File(tmp_path / "f.h5", "w", libver=libver) as file:
        file["f"] = np.full((8, 8), 3.0)
        if swmr:
            file.swmr_mode = True
        solution = solve({"file": tmp_path / "f.h5"})
        assert file["f"][0, 0] == 3
    np.testing.assert_allclose(solution["u"].to_array(), 3e-20)
    assert "is writing" not in solution.attrs["notes"]
