"""Peak memory and file size, beside the forecast of `mpilr check`."""

import tempfile
from pathlib import Path

import mpilr
from benchmarks.harness import cavity, example, figure, measure, peak_bytes, publish
from benchmarks.rough import SHAPES, sinker_case, source
from mpilr.case.document.load import load_case
from mpilr.control.run import Run
from mpilr.driver.forecast import forecast, pilot_ranks, plan_within_memory
from mpilr.parallel.comm import SERIAL


def stored(case):
    """A measurement: a solve, and its file."""
    solution = mpilr.solve(case)
    with tempfile.TemporaryDirectory() as folder:
        solution.save(Path(folder, "a.h5"))
        size = Path(folder, "a.h5").stat().st_size
    return {"peak": peak_bytes(), "file": size}


def expected(case):
    """A measurement: the forecast."""
    loaded = load_case(SERIAL, case)
    found = forecast(plan_within_memory(SERIAL, loaded), Run(), pilot_ranks(loaded)).estimate
    return {"peak": found.bytes_per_rank, "file": found.file_bytes}


def poisson(f, n, ndim, tolerance=1e-8):
    return {
        "equation": "poisson",
        "grid": {"cells": [n] * ndim},
        "source": {"f": f},
        "solver": {"tolerance": tolerance},
    }


def charges(n, ndim, tolerance=1e-8):
    table = source("30 charges", n, ndim)[0]["points"]
    return poisson({"points": table.tolist()}, n, ndim, tolerance)


CASES = {
    "Poisson, 65,536³, a smooth source": poisson("1/(0.01 + x^2 + (y - 0.5)^2 + z^2)", 65536, 3),
    "Poisson, 65,536³, three charges": example("charges", [65536] * 3),
    "Poisson, 1,048,576², the heated plate": example("heat", [2**20] * 2),
    "Poisson, 65,536², the same by `expsum`": example("heat", [65536] * 2, method="expsum"),
    "Poisson, 4,096², the same by `full`": example("heat", [4096] * 2, method="full"),
    "Poisson, 65,536³, free space": example("free-space", [65536] * 3),
    "cavity, 131,072²": cavity(2**17),
    "cavity, 16,384², `gmres`": cavity(2**14, method="gmres"),
    "cavity, 2,048², `full`": cavity(2048, method="full"),
    "cavity, 16,384³": cavity(2**14, 3),
    "30 charges, 256³ (dense)": charges(256, 3),
    "30 charges, 1,024³ at 1e-3": charges(1024, 3, 1e-3),
    "30 charges, 65,536²": charges(65536, 2),
    "a disc, 8,192² at 1e-6": poisson(SHAPES["disc"][0], 8192, 2, 1e-6),
    "`abs(x - y)`, 4,096²": poisson("abs(x - y)", 4096, 2),
    "a ball, 512³ at 1e-5": poisson(SHAPES["ball"][0], 512, 3, 1e-5),
    "a sinking disc, 512² at 1e-4": sinker_case(512, 2, "no-slip", tolerance=1e-4),
    "a sinking disc, 4,096² at 1e-4": sinker_case(4096, 2, "no-slip", tolerance=1e-4),
    "a sinking disc, 2,048² (dense)": sinker_case(2048, 2, "free-slip"),
    "a sinking ball, 128³ at 1e-3": sinker_case(128, 3, "no-slip", tolerance=1e-3),
    "a sinking ball, 160³": sinker_case(160, 3, "free-slip"),
}


def main():
    rows = []
    for label, case in CASES.items():
        run, told = measure(stored, case), measure(expected, case)
        sizes = (figure(found[key] / 1e6) for key in ("peak", "file") for found in (run, told))
        rows.append([label, *sizes])
    header = ["case, on one process", "peak, MB", "forecast", "file, MB", "forecast"]
    publish("memory", header, rows)
