"""The commands that read a result, on the largest ones."""

import contextlib
import io
import tempfile
import time
from pathlib import Path

import mpilr
from benchmarks.harness import cavity, figure, measure, peak_bytes, publish, size
from mpilr.cli.main import main as command_line


def save(case, path):
    mpilr.solve(case).save(path)
    return {}


def command(*words):
    with contextlib.redirect_stdout(io.StringIO()):
        assert command_line(words) == 0
    return {"peak": peak_bytes()}


def main():
    rows = []
    for n, ndim in [(2**20, 2), (65536, 3)]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "result.h5")
            measure(save, cavity(n, ndim), str(path), ranks=2)
            line = ["speed", "--from", ",".join("0" * ndim), "--to", ",".join("1" * ndim)]
            rows.append([size(n, ndim), f"{figure(path.stat().st_size / 1e6)} MB"])
            for name, flags in [("info", []), ("probe", line), ("plot", []), ("export", [])]:
                start = time.perf_counter()  # Around the whole process: start-up counts.
                peak = measure(command, name, str(path), *flags)["peak"]
                rows[-1].append(f"{figure(time.perf_counter() - start)} s, {figure(peak / 1e6)} MB")
    publish("postprocessing", ["result", "file", "`info`", "`probe`", "`plot`", "`export`"], rows)
