"""A long sweep of random problems of conduction and transport."""

from benchmarks.sweeps import publish_sweep

SWEEP = 240


def main():
    publish_sweep(
        "materials-sweep",
        "cases.transport_miss",
        [(1000 + k, (150, 16) if (1000 + k) % 6 else (400, 16)) for k in range(SWEEP)],
    )
