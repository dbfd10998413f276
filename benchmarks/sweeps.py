"""Long runs of the tests' random problems, each against its assembled system."""

import sys
from importlib import import_module

import mpilr
from benchmarks.harness import ROOT, measure, publish


def sweep(name, problems):
    """A measurement, which fails on any miss. `name` is that of a function in tests/."""
    sys.path.insert(0, str(ROOT / "tests"))
    misses, dense, refused = [], 0, 0
    module, function = name.split(".")
    for seed, *more in problems:
        try:
            miss, solution = getattr(import_module(module), function)(seed, *more)
        except mpilr.NotConverged:
            refused += 1
            continue
        except ArithmeticError as error:  # The reference has found no solution to compare with.
            assert type(error) is ArithmeticError, seed
            continue
        assert miss < 10, seed
        misses.append(miss)
        dense += solution.attrs["method"] == "full"
    return {
        "row": [len(misses) + refused, len(misses) - dense, dense, refused, f"{max(misses):.2f}"]
    }


def publish_sweep(table, name, problems):
    header = ["problems", "in low rank", "on the dense path", "exit 3"]
    row = measure(sweep, name, problems)["row"]
    publish(table, [*header, "worst error over the tolerance"], [row])
