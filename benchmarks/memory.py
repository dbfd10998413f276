"""Peak memory, beside the estimate of `mpilr check`."""

from benchmarks.harness import cavity, example, figure, measure, publish, solve
from mpilr.case.load import load_case
from mpilr.parallel.comm import SERIAL
from mpilr.solvers.resources import estimate


def main():
    bump = {
        "equation": "poisson",
        "grid": {"cells": [65536] * 3},
        "source": {"f": "1/(0.01 + x^2 + (y - 0.5)^2 + z^2)"},
    }
    cases = {
        "Poisson, 65,536³, a smooth source": bump,
        "Poisson, 65,536³, three point charges": example("charges", [65536] * 3),
        "Poisson, 1,048,576², the heated plate": example("heat", [2**20] * 2),
        "Poisson, 65,536², the same by `expsum`": example("heat", [65536] * 2, method="expsum"),
        "Poisson, 4,096², the same by `full`": example("heat", [4096] * 2, method="full"),
        "cavity, 131,072²": cavity(2**17),
        "cavity, 16,384², `gmres`": cavity(2**14, method="gmres"),
        "cavity, 2,048², `full`": cavity(2048, method="full"),
        "cavity, 16,384³": cavity(2**14, 3),
    }
    rows = []
    for label, case in cases.items():
        run, expected = measure(solve, case), estimate(load_case(SERIAL, case), 1)
        rows.append(
            [
                label,
                figure(run["seconds"]),
                figure(run["peaks"][0] / 1e6),
                figure(expected.bytes_per_rank / 1e6),
            ]
        )
    publish("memory", ["case, on one rank", "seconds", "peak, MB", "estimate, MB"], rows)
