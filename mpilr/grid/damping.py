"""Compression of data by their effect on the solution, which is far smoother than they are.

A mode with eigenvalue Λ reaches the solution as `Λ ** -power`. With `Λ = Σ μ_a` over `d` axes,
`Λ ≥ d Π μ_a^(1/d)`, so a weight of rank one bounds that effect. The weighted data need about the
rank of the solution, and a randomised range finder takes the weight into its test vectors.
A second, independent sketch measures the true effect of what was left out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import EPSILON, Array
from mpilr.grid.space import Space
from mpilr.parallel.comm import SERIAL
from mpilr.parallel.rows import map_columns, mix
from mpilr.tensor import cores, dense
from mpilr.tensor.compress import range_bases
from mpilr.tensor.quotient import divide, random_signs
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.stream import Sketchable, Totals, gaussian
from mpilr.tensor.tucker import Tensor, summed

FIRST_COLUMNS = 32
# Across a stratum of the check, an eigenvalue changes by twice this.
CHECK_GROWTH = 0.12
# The check is an estimate; this multiple of it is taken as the bound.
CHECK_MARGIN = 2.0
# What the sketches leave of exact data, relative to the weighted data.
SKETCH_ROUND_OFF = 40 * EPSILON
# The error is taken to fall as a power of the columns, within this range.
SLOWEST_DECAY, FASTEST_DECAY = 0.7, 4.0
MOST_GROWTH = 5
# Entries from which a pass takes many seconds.
COSTLY_PASS = 2**28


@dataclass(frozen=True)
class Compressed:
    tensor: Tensor
    effect: float  # a bound on the 2-norm of `Λ ** -power` times what was left out
    smoothed: float  # the same with a power of one
    totals: Totals  # of the data themselves


class Damping:
    """The operator `gain * (shift - Δ) ** -power` on a space. All methods are collective.

    `share` times the tolerance is how much of a source's effect a solve can expect to do without.
    """

    def __init__(
        self, space: Space, power: float, share: float, shift: float = 0.0, gain: float = 1.0
    ) -> None:
        self.space, self.comm = space, space.comm
        self.power, self.share, self.shift, self.gain = power, share, shift, gain

    def largest(self) -> float:
        """The most that it makes of an error of norm one."""
        return self.gain * self.space.smallest_eigenvalue(self.shift) ** -self.power

    def compress(
        self, data: Sketchable, relative: float, absolute: float, most: int, is_hasty: bool
    ) -> Compressed:
        """Leave out the smaller of an `absolute` effect and a share `relative` of the data's own.

        Raises `RankExceeded` if that takes over `most` columns. A caller that `is_hasty` has
        another way, and is told as soon as the errors so far point beyond that.
        """
        comm, modes = self.comm, self.space.modes
        weights, constant = self._weights()
        probes, middles = self._probes()
        ranges = [np.empty((len(weight), 0)) for weight in weights]
        columns, truth = min(FIRST_COLUMNS, most), None
        while True:
            done = ranges[0].shape[1]
            tests = [gaussian(comm, n, columns - done, [a, done]) for a, n in enumerate(modes)]
            new = self._to_modes(data.ranges(self._as_tests(_rows_times(tests, weights))))
            ranges = [
                np.hstack(pair) for pair in zip(ranges, _rows_times(new, weights), strict=True)
            ]
            bases = range_bases(comm, modes, ranges)
            projection = self._as_tests(_rows_times(bases, weights))
            if truth is None:
                (core, truth), totals = data.cores(projection, self._as_tests(probes))
            else:
                (core,), totals = data.cores(projection)
            spectra = _rows_times(bases, [1 / weight for weight in weights])
            sketches = summed(comm, [p.T @ s for p, s in zip(probes, spectra, strict=True)])
            size, half, error = comm.on_root(self._errors, truth, middles, core, sketches)
            noise = SKETCH_ROUND_OFF * constant * comm.broadcast(dense.norm(core))
            allowed = max(min(relative * size, absolute) / self.gain, noise)
            if error <= allowed or columns >= max(modes):
                break
            decay = float(np.clip(math.log2(half / error), SLOWEST_DECAY, FASTEST_DECAY))
            needed = 1.1 * columns * (error / allowed) ** (1 / decay)
            # A flat start may end in a cliff, so go on unless every pass is costly.
            is_hopeless = (
                done and min(needed, max(modes)) > 4 * most and math.prod(modes) > COSTLY_PASS
            )
            if columns >= most or is_hopeless or (is_hasty and needed > most):
                raise RankExceeded(error / allowed * (columns / most) ** min(decay, 1.5))
            columns = min(math.ceil(min(max(needed, 1.3 * columns), MOST_GROWTH * columns)), most)

        def truncated() -> tuple[Array, list[Array], float, float]:
            # Data of low rank stay exact: this costs at most as much again as the sketch has.
            spare = max(min(math.sqrt(max(allowed**2 - error**2, 0.0)), 2 * error), noise / 20)
            small, kept, lost = cores.truncate(SERIAL, core, spare / constant, most)
            rows = [sketch @ k for sketch, k in zip(sketches, kept, strict=True)]
            missed = divide(truth - dense.multiply_axes(small, rows), middles)
            return (
                small,
                kept,
                math.hypot(error, constant * lost),
                CHECK_MARGIN * dense.norm(missed),
            )

        core, kept, effect, smoothed = comm.on_root(truncated)
        factors = self._to_values([mix([s], k) for s, k in zip(spectra, kept, strict=True)])
        tensor = Tensor(comm, data.shape, core, tuple(factors))
        return Compressed(tensor, self.gain * effect * (effect > noise), smoothed, totals)

    def _weights(self) -> tuple[list[Array], float]:
        """(own rows of a weight for each axis, a constant): their product bounds the symbol."""
        space, ndim = self.space, self.space.ndim
        lowest, _ = space.ratio_range(self.shift)
        weights = []
        for axis, line in enumerate(space.lines):
            modes, first = space.own_modes(axis), np.array([line.first_mode])
            # The least eigenvalue is shared out evenly, which also keeps a zero mode finite.
            share = 1 + ndim * np.maximum(line.ratio(modes) - line.ratio(first), 0.0) / lowest
            weights.append((line.mass(modes) * share ** (1 / ndim)) ** -self.power)
        is_singular = space.has_constant and not self.shift
        return weights, (lowest / (1 + is_singular)) ** -self.power

    def _probes(self) -> tuple[list[Array], list[Array]]:
        """For each axis: (own rows of random signs on each stratum of modes, the symbol's rows)."""
        symbol, probes, middles = self.space.laplacian(self.shift), [], []
        for axis, length in enumerate(self.space.modes):
            edges, modes = symbol.strata(axis, CHECK_GROWTH), self.space.own_modes(axis)
            signs = random_signs(np.random.default_rng([axis, length]), length)[modes]
            probe = np.zeros((len(modes), len(edges) - 1), order="F")
            probe[np.arange(len(modes)), np.searchsorted(edges, modes, side="right") - 1] = signs
            probes.append(probe)
            middles.append(symbol.profiles[axis]((edges[:-1] + edges[1:] - 1) // 2))
        return probes, middles

    def _errors(
        self, truth: Array, middles: list[Array], core: Array, sketches: list[Array]
    ) -> tuple[float, float, float]:
        """The effects: of all the data, of what half the columns miss, and of what all miss."""
        damped = divide(np.ones(truth.shape), middles) ** self.power
        halves = [slice(0, -(-length // 2)) for length in core.shape]
        half = dense.multiply_axes(
            core[tuple(halves)],
            [rows[:, part] for rows, part in zip(sketches, halves, strict=True)],
        )
        missed = [truth - half, truth - dense.multiply_axes(core, sketches)]
        half_error, error = (CHECK_MARGIN * dense.norm(damped * part) for part in missed)
        return dense.norm(damped * truth), max(half_error, error), error

    def _to_values(self, spectra: Sequence[Array]) -> list[Array]:
        return [
            map_columns(self.comm, part, line.modes, line.inverse, line.points.count)
            for part, line in zip(spectra, self.space.lines, strict=True)
        ]

    def _as_tests(self, spectra: Sequence[Array]) -> list[Array]:
        """Vectors whose products with values are those of `spectra` with their modes."""
        return [
            map_columns(self.comm, part, line.modes, line.adjoint, line.points.count)
            for part, line in zip(spectra, self.space.lines, strict=True)
        ]

    def _to_modes(self, values: Sequence[Array]) -> list[Array]:
        return [
            map_columns(self.comm, part, line.points.count, line.forward, line.modes)
            for part, line in zip(values, self.space.lines, strict=True)
        ]


def _rows_times(matrices: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
    return [matrix * weight[:, None] for matrix, weight in zip(matrices, weights, strict=True)]
