"""Poisson against pyMOR's low-rank ADI and PyAMG. Both come with the `bench` extra."""

import time

import numpy as np
import scipy.sparse as sparse

import mpilr
from benchmarks.harness import figure, measure, publish, size

ADI_CELLS, AMG_CELLS = 65536, 1024


def bumps(n):
    """B, for the right-hand side B Bᵀ of rank 10."""
    x = (np.arange(n) + 0.5) / n
    return np.exp(-(((x[:, None] - np.linspace(0.05, 0.95, 10)) / 0.05) ** 2))


def second_difference(n):
    diagonal = np.full(n, 2.0)
    diagonal[[0, -1]] = 3
    return n**2 * sparse.diags(
        [diagonal, -np.ones(n - 1), -np.ones(n - 1)], [0, 1, -1], format="csc"
    )


def solution(n, tolerance):
    return mpilr.PoissonSolver([n, n], tolerance=tolerance).solve(
        mpilr.Tucker.from_factors([bumps(n)] * 2)
    )


def scored(n, start, values):
    """`values` gives the answer on a product of rows, here a thousand evenly spaced ones."""
    seconds = time.perf_counter() - start
    rows = np.unique(np.linspace(0, n - 1, 1024).astype(int))
    reference = solution(n, 1e-12)[np.ix_(rows, rows)]
    return {
        "seconds": seconds,
        "error": np.linalg.norm(values(rows) - reference) / np.linalg.norm(reference),
    }


def own(n, tolerance):
    solution(8, 1e-8)  # Loads the modules.
    start = time.perf_counter()
    u = solution(n, tolerance)
    return scored(n, start, lambda rows: u[np.ix_(rows, rows)])


def adi(n, tolerance, knows_spectrum):
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    class WithKnownSpectrum(ADILyapunovSolver):
        """Geometric shifts over the exact spectrum: close to Wachspress's optimal ones."""

        def wachspress_shifts_init(self, *_):
            low, high = np.pi**2, 4.0 * n**2
            count = np.ceil(np.log(4 * high / low) * np.log(4 / tolerance) / np.pi**2)
            return -np.geomspace(high, low, int(count))

    solver = (
        WithKnownSpectrum(tolerance, adi_shifts="wachspress_shifts")
        if knows_spectrum
        else ADILyapunovSolver(tolerance)
    )
    set_log_levels({"pymor": "ERROR"})
    operator = NumpyMatrixOperator(-second_difference(n))
    equation = LyapunovEquation(operator, None, operator.source.from_numpy(bumps(n)))
    start = time.perf_counter()
    factor = solver.solve(equation).to_numpy()
    return scored(n, start, lambda rows: factor[rows] @ factor[rows].T)


def multigrid(n):
    import pyamg

    matrix, rhs = sparse.kronsum(*[second_difference(n)] * 2, format="csr"), bumps(n) @ bumps(n).T
    start = time.perf_counter()
    u = pyamg.ruge_stuben_solver(matrix).solve(rhs.ravel(), tol=1e-7, accel="cg")
    return scored(n, start, lambda rows: u.reshape(n, n)[np.ix_(rows, rows)])


def main():
    peers = [
        (label, ADI_CELLS, measure(adi, ADI_CELLS, 1e-8, knows_spectrum))
        for label, knows_spectrum in [
            ("pyMOR, its own shifts", False),
            ("pyMOR, given the spectrum", True),
        ]
    ]
    peers.append(
        ("PyAMG, Ruge–Stüben with CG", AMG_CELLS, measure(multigrid, AMG_CELLS, repeats=2))
    )
    rows = []
    for label, n, peer in peers:
        ours = measure(own, n, max(peer["error"], 1e-12), repeats=3)
        rows.append(
            [
                label,
                size(n),
                figure(peer["seconds"]),
                f"{peer['error']:.0e}",
                figure(ours["seconds"]),
                f"{ours['error']:.0e}",
                figure(peer["seconds"] / ours["seconds"]),
            ]
        )
    publish(
        "peers",
        ["peer", "grid", "its seconds", "its error", "mpilr's seconds", "mpilr's error", "ratio"],
        rows,
    )
