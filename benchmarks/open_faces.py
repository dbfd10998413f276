"""Free space against zero-padded FFTs; pressure faces and drag against the cavity."""

import time

import numpy as np
from scipy import fft, special

import mpilr
from benchmarks.harness import cavity, example, figure, measure, publish, size, solve

PADDED_CELLS = 256


def kernel_spectrum(n, step):
    """Of the lattice's Green function, as the integral over time of its heat kernel."""
    times, distances = np.exp(np.arange(-30, 55, 0.35)), np.arange(n + 1)[:, None]
    early = special.ive(distances, 2 * np.minimum(times, 1e8))
    late = np.exp(-(distances**2) / (4 * times)) / np.sqrt(4 * np.pi * times)
    half = fft.dct(np.where(times < 1e8, early, late), 1, axis=0)
    whole = np.vstack([half, half[-2:0:-1]])
    return np.array([(whole * row * (0.35 * step**2 * times)) @ half.T for row in whole])


def padded(f, kernel):
    n = len(f)
    spectrum = fft.rfftn(f, [2 * n] * 3)
    spectrum *= kernel
    return fft.irfftn(spectrum, overwrite_x=True)[:n, :n, :n]


def pruned(f, kernel):
    """The same, but no line of zeros is transformed, and none that is thrown away."""
    n = len(f)
    spectrum = fft.fft(fft.fft(fft.rfft(f, 2 * n), 2 * n, axis=1), 2 * n, axis=0)
    spectrum *= kernel
    spectrum = fft.ifft(spectrum, axis=0, overwrite_x=True)[:n]
    return fft.irfft(fft.ifft(spectrum, axis=1, overwrite_x=True)[:, :n])[..., :n]


def convolution(name):
    """A measurement, with kernel and source ready. It fails unless the answer is mpilr's."""
    case = example("free-space", [PADDED_CELLS] * 3)
    solution = mpilr.solve(case)
    x, y, z = np.ix_(*solution.coordinates("u"))
    clouds = [(-0.4, -0.2, 1), (0.4, -0.3, 1), (0.1, 0.4, -1)]
    f = sum(q * np.exp(-((x - a) ** 2 + (y - b) ** 2 + z**2) / 0.08**2) for a, b, q in clouds)
    f /= np.pi**1.5 * 0.08**3
    kernel, times = kernel_spectrum(PADDED_CELLS, 2 / PADDED_CELLS), []
    for _ in range(2):
        start = time.perf_counter()
        u = {"padded": padded, "pruned": pruned}[name](f, kernel)
        times.append(time.perf_counter() - start)
    assert np.linalg.norm(solution["u"][...] - u) < 1e-7 * np.linalg.norm(u)
    return {"seconds": min(times)}


def free_space_table():
    plain, fastest = (measure(convolution, name)["seconds"] for name in ("padded", "pruned"))
    rows = []
    for label, source in [("three Gaussians", "free-space"), ("three point charges", "charges")]:
        for n in (PADDED_CELLS, 65536):
            case = example(source, [n] * 3) | {"boundary": {"default": "unbounded"}}
            run = measure(solve, case, repeats=3 if n == PADDED_CELLS else 1)
            gains = [
                f"{figure(other)} s: {figure(other / run['seconds'])} ×" * (n == PADDED_CELLS)
                for other in (plain, fastest)
            ]
            peak = figure(max(run["peaks"]) / 1e6)
            rows.append([label, size(n, 3), figure(run["seconds"]), peak, *gains])
    header = ["`f`", "grid", "seconds", "peak, MB", "padded FFT", "pruned FFT"]
    publish("free-space", header, rows)


def flows(n, ndim):
    closed = cavity(n, ndim)
    drop = {"xmin": {"pressure": 1}, "xmax": {"pressure": 0}}
    return {
        "the cavity": closed,
        "a duct under a pressure drop": closed | {"boundary": drop},
        "the cavity with one side open": closed
        | {"boundary": closed["boundary"] | {"xmax": {"pressure": 0}}},
        **{f"the cavity with `shift` = 1e{k}": closed | {"shift": 10.0**k} for k in (2, 6, 10)},
    }


def flow_table():
    grids, columns = [(4096, 2), (65536, 2), (4096, 3)], []
    for n, ndim in grids:  # The cases take turns, as the machine drifts.
        turns = [[measure(solve, case) for case in flows(n, ndim).values()] for _ in range(3)]
        seconds = np.min([[run["seconds"] for run in turn] for turn in turns], axis=0)
        columns.append([f"{figure(own)} s: {own / seconds[0]:.2f}" for own in seconds])
    header = ["case", *(size(n, ndim) for n, ndim in grids)]
    publish("open-flows", header, list(zip(flows(2, 2), *columns, strict=True)))


def main():
    free_space_table()
    flow_table()
