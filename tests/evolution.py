"""Linear problems in time, by the matrix exponential of assembled systems.

Their data are `steady + signal(t) * varied`, where the signal is a pulse plus a sine wave.
"""

from typing import NamedTuple

import assembled
import numpy as np
import scipy.linalg
from assemblies import Assembly, sound_assembly
from cases import axis_kinds, random_function, random_medium, random_stokes, random_transport
from scipy import sparse
from scipy.sparse.linalg import splu

import mpilr

CONTOUR_POINTS = 20


class Signal(NamedTuple):
    start: float
    stop: float
    amplitude: float
    frequency: float

    @classmethod
    def random(cls, random, end):
        start, stop = np.sort(random.uniform(-0.3, 1.3, 2)) * end
        return cls(start, stop, random.choice([0, 1]), random.uniform(1, 25) / end)

    def __call__(self, t):
        return (self.start < t < self.stop) + self.amplitude * np.sin(self.frequency * t)

    @property
    def formula(self):
        return "({!r} < t < {!r}) + {!r} * sin({!r} * t)".format(*map(float, self))


def exponential(mass, matrix, load, start, time):
    """`mass du/dt + matrix u = load`, by Talbot's contour as Weideman (2006) has tuned it.

    The spectrum must be real, but the mass may be singular.
    """
    angles = (np.arange(CONTOUR_POINTS // 2) + 0.5) * 2 * np.pi / CONTOUR_POINTS
    turned, total = 0.6407 * angles, 0
    points = CONTOUR_POINTS * (0.5017 * angles / np.tan(turned) - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 * (1 / np.tan(turned) - turned / np.sin(turned) ** 2) + 0.2645j
    for s, slope in zip(points / time, slopes, strict=True):
        transform = solve(matrix + sparse.diags(s * mass), mass * start + load / s)
        total = total + np.exp(s * time) * transform * slope
    return 2 * total.imag / time


def dense_exponential(mass, matrix, load, start, time):
    """The same for any spectrum."""
    generator = np.zeros((len(mass) + 1,) * 2)
    generator[:-1] = np.column_stack([-matrix.toarray(), load]) / mass[:, None]
    return (scipy.linalg.expm(time * generator) @ np.append(start, 1))[:-1]


def solve(matrix, rhs):
    factors = splu(sparse.csc_matrix(matrix, dtype=complex))
    x = factors.solve(rhs.astype(complex))
    return x + factors.solve(rhs - matrix @ x)


def evolved(mass, matrix, steady, varied, signal, start, times, advance=exponential):
    """The state at each of the times."""
    wave = signal.amplitude * solve(matrix + sparse.diags(1j * signal.frequency * mass), varied)
    jumps = [time for time in signal[:2] if 0 < time < times[-1]]
    rest, now, found = start - wave.imag, 0.0, []
    for time in sorted([*times, *jumps]):
        is_on = signal.start < (now + time) / 2 < signal.stop
        rest, now = advance(mass, matrix, steady + is_on * varied, rest, time - now), time
        if time in times:
            found.append(rest + (wave * np.exp(1j * signal.frequency * time)).imag)
    return found


def scaled(value, factor):
    """A number or a callable, times a number or a function of `t`."""

    def at(*x):
        return value(*x) if callable(value) else value + 0 * x[0]

    if callable(factor):
        return lambda *x, t: factor(t) * at(*x)
    return lambda *x: factor * at(*x)


def timing(random, end):
    count = int(random.choice([1, 3, 6]))
    return {"end": end, "snapshots": count, "tolerance": float(random.choice([1e-3, 1e-4, 1e-6]))}


def miss(solution, exact, initial, counts=...):
    """The largest error of a snapshot, over what the tolerance is relative to."""
    errors = []
    for time, field in zip(solution.times[1:], exact, strict=True):
        snapshot = solution.snapshot(time)
        scale = max(
            np.linalg.norm(x[counts]) for x in (field - initial, field - field[counts].mean())
        )
        if "nearly back at its start" in snapshot.attrs["notes"]:
            scale = max(scale, snapshot.attrs["peak_change"] / 100)
        errors.append(np.linalg.norm(snapshot["u"][...] - field) / (scale or 1.0))
    return max(errors) / solution.attrs["time_tolerance"]


def assembly_miss(seed, most_cells=(40, 10), **solver):
    """(a random assembly's error in time, over the tolerance; its solution)."""
    random, (case, _) = np.random.default_rng(seed), sound_assembly(seed, most_cells=most_cells)
    box, case["capacity"] = case["grid"]["box"], 10 ** random.uniform(3, 7)
    for region in case["regions"].values():
        if "conductivity" in region:
            region["capacity"] = case["capacity"] * 10 ** random.uniform(-3, 1)
    diffusion = case["capacity"] * max(high for _, high in box) ** 2 / np.max(case["conductivity"])
    time = timing(random, diffusion * 10 ** random.uniform(-4, 1))
    signal, wave = Signal.random(random, time["end"]), random_function(random, box)
    level = round(float(np.median(Assembly(case).u)), 2)
    initial = (lambda *x: level + wave(*x)) if random.random() < 0.5 else level

    def with_sources(factor):
        regions = {name: dict(region) for name, region in case["regions"].items()}
        for region in regions.values():
            if "total" in region and callable(factor):
                region["total"] = f"{float(region['total'])!r} * ({signal.formula})"
            elif "total" in region:
                region["total"] *= factor
        return case | {"regions": regions, "source": {"f": scaled(case["source"]["f"], factor)}}

    solution = mpilr.solve(
        with_sources(signal) | {"time": time, "initial": {"u": initial}, "solver": solver}
    )
    off, on = Assembly(with_sources(0)), Assembly(with_sources(1))
    free, counts = off.is_free, off.is_free | off.is_held
    start = np.where(free, assembled.on(initial, off.grid.centres), off.held_value * off.is_held)
    # Less the level, since the contour leaves eleven digits.
    loads = off.loads - level * off.sinks
    system = off.capacity[free], off.matrix, loads, on.loads - off.loads
    exact = [start.astype(float) for _ in solution.times[1:]]
    states = evolved(*system, signal, exact[0][free] - level, list(solution.times[1:]))
    for field, state in zip(exact, states, strict=True):
        field[free] = state + level
    return miss(solution, exact, start, counts), solution


def transport_miss(seed, most_cells=(24, 8), **solver):
    """The same with smooth media, or with advection, and with data on the faces that change."""
    random = np.random.default_rng(seed)
    ndim = 2 + (seed % 4 == 3)
    case = random_transport(random, random.integers(3, most_cells[ndim - 2], ndim).tolist())
    if np.prod(case["grid"]["cells"]) > 600:  # The dense exponential would be slow.
        case.pop("velocity", None)
    grid, box = assembled.Grid(case), case["grid"]["box"]
    case["capacity"] = random_medium(random, box, random.choice([1.5, 30]))
    least = assembled.on(case["conductivity"], grid.centres).min()
    time = timing(random, (box[0][1] - box[0][0]) ** 2 / least * 10 ** random.uniform(-3.5, -0.5))
    signal, steady = Signal.random(random, time["end"]), assembled.transport(case)[0]
    level, wave = steady.mean(), random_function(random, box)

    def initial(*x):
        return level + steady.std() * wave(*x)

    def with_data(factor):
        faces = {
            name: {"neumann": scaled(face["neumann"], factor)} if "neumann" in face else face
            for name, face in case["boundary"].items()
        }
        return case | {"boundary": faces, "source": {"f": scaled(case["source"]["f"], factor)}}

    solution = mpilr.solve(
        with_data(signal) | {"time": time, "initial": {"u": initial}, "solver": solver}
    )
    (matrix, off, sinks, _), (_, on, *_) = (
        assembled.transport_system(with_data(x)) for x in (0, 1)
    )
    loads = ((off - level * sinks).ravel().astype(float), (on - off).ravel().astype(float))
    mass, start = (assembled.on(value, grid.centres) for value in (case["capacity"], initial))
    states = evolved(
        *(mass.ravel(), matrix.astype(float), *loads, signal, start.ravel() - level),
        list(solution.times[1:]),
        dense_exponential if "velocity" in case else exponential,
    )
    return miss(solution, [level + x.reshape(start.shape) for x in states], start), solution


def flow_system(case):
    """(the mass, the matrix, the right-hand side, what makes the fields, the initial state)."""
    matrix, rhs, kernel, fields_of = assembled.saddle_point(case)
    grid, masses, start = assembled.Grid(case), [], []
    for c, (*_, inner) in enumerate(assembled.stokes_system(case)[-1]):
        weights = np.ones(inner.shape)
        for side in () if grid.periodic[c] else (0, 1):
            weights[assembled.layer(c, side)] = 0.5
        masses.append(weights[inner] * case.get("density", 1) / case["viscosity"])
        points = [(grid.nodes if a == c else grid.centres)[a] for a in range(grid.ndim)]
        start.append(assembled.on(case["initial"]["velocity"][c], points)[inner])
    pressures = np.zeros(np.prod(grid.cells))
    is_closed = any(vector[-1] for vector in kernel)
    if is_closed:  # The data balance, so the last cell's pressure can be tied to zero.
        matrix = matrix + sparse.csr_matrix(([1.0], ([len(rhs) - 1],) * 2), matrix.shape)

    def fields(x):
        found = fields_of(x)
        return found | {"p": found["p"] - is_closed * found["p"].mean()}

    return (
        np.concatenate([*masses, pressures]),
        matrix,
        rhs,
        fields,
        np.concatenate([*start, pressures]),
    )


def random_unsteady_flow(random, cells):
    pairs = axis_kinds("velocity", "pressure", "free-slip")
    case = random_stokes(
        random, cells, [pairs[i] for i in random.integers(len(pairs), size=len(cells))]
    )
    box = case["grid"]["box"]
    if drag := random.choice([0, 0, 1e2, 1e4]):
        medium = random_medium(random, box, drag)
        case["shift"] = lambda *x: medium(*x) - 0.999
    initial = [random_function(random, box) if random.random() < 0.5 else 0 for _ in cells]
    return case | {"density": 10 ** random.uniform(-1, 1), "initial": {"velocity": initial}}


def stokes_miss(seed, most_cells=(30, 8), **solver):
    """The same for Stokes's flow, in which all data change. The pressure counts too."""
    random = np.random.default_rng(seed)
    ndim = 2 + (seed % 4 == 3)
    case = random_unsteady_flow(random, random.integers(3, most_cells[ndim - 2], ndim).tolist())
    time = timing(random, case["density"] * 10 ** random.uniform(-3, 0))
    signal = Signal.random(random, time["end"])

    def with_data(factor):
        def changed(value):
            return list(map(changed, value)) if isinstance(value, list) else scaled(value, factor)

        faces = {
            name: face if isinstance(face, str) else {k: changed(x) for k, x in face.items()}
            for name, face in case["boundary"].items()
        }
        return case | {
            "boundary": faces,
            "source": {k: changed(x) for k, x in case["source"].items()},
        }

    solution = mpilr.solve(with_data(lambda t: 2.5 + signal(t)) | {"time": time, "solver": solver})
    mass, matrix, rhs, _, start = flow_system(case)
    states = evolved(mass, matrix, 2.5 * rhs, rhs, signal, start, list(solution.times[1:]))
    errors, names = [], list(solution.snapshot(0))
    first = np.concatenate([solution.snapshot(0)[name][...].ravel() for name in names[:-1]])
    for t, state in zip(solution.times[1:], states, strict=True):
        exact, snapshot = flow_system(with_data(2.5 + signal(t)))[3](state), solution.snapshot(t)
        *velocity, pressure = (exact[name] for name in names)
        *misses, missed = (np.linalg.norm(snapshot[name][...] - exact[name]) for name in names)
        change = np.linalg.norm(np.concatenate([x.ravel() for x in velocity]) - first)
        variation = np.linalg.norm([np.linalg.norm(x - x.mean()) for x in velocity])
        errors += [
            np.linalg.norm(misses) / max(change, variation),
            missed / np.linalg.norm(pressure),
        ]
    return max(errors) / time["tolerance"], solution
