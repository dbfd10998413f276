"""Cases and comparisons that several test files use."""

import assembled
import lattice
import newton
import numpy as np
from assembled import FACES

import mpilr


def cavity(cells, layout="staggered", box=None, **solver):
    cells = [cells] * 2 if np.isscalar(cells) else list(cells)
    boundary = {name: "no-slip" for pair in FACES[: len(cells)] for name in pair}
    boundary["ymax"] = {"velocity": [1] + [0] * (len(cells) - 1)}
    grid = {"cells": cells, "layout": layout} | ({"box": box} if box else {})
    return {"equation": "stokes", "grid": grid, "boundary": boundary, "solver": solver}


def with_solver(case, **solver):
    return {**case, "solver": {**case.get("solver", {}), **solver}}


def arrays(solution):
    return {name: solution[name].to_array() for name in solution}


def distance(fields, reference):
    """The larger relative error of the pressure and of the velocity as one field."""
    groups = [[name for name in reference if name != "p"], ["p"] * ("p" in reference)]
    errors = [
        np.sqrt(
            sum(np.sum((fields[n] - reference[n]) ** 2) for n in group)
            / sum(np.sum(reference[n] ** 2) for n in group)
        )
        for group in groups
        if group
    ]
    return np.max(errors)


def assembled_distance(case, solution=None):
    fields = arrays(solution or mpilr.solve(case))
    if case["equation"] == "poisson":
        reference = lattice if "unbounded" in case["boundary"].values() else assembled
        return distance(fields, reference.poisson(case))
    walls = [fields[name] for name in fields if name != "p"]
    return distance(fields, assembled.stokes(case, walls))


def orders(errors):
    """Of convergence, from errors on grids that double."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def random_function(random, box, zero_mean=False):
    """Smooth, and neither separable nor symmetric. With `zero_mean`, so too on every face."""
    waves, phase = random.uniform(0.5, 3, len(box)), random.uniform(0, 6)
    size = random.uniform(0.5, 2)

    def function(*x):
        unit = [(xi - low) / (high - low) for xi, (low, high) in zip(x, box, strict=True)]
        if not zero_mean:
            return size * np.sin(
                sum(k * t for k, t in zip(waves, unit, strict=True)) + phase + unit[0] * unit[-1]
            )
        return size * np.prod(
            [np.cos(2 * np.pi * t + k) + (t - 0.5) for k, t in zip(waves, unit, strict=True)],
            axis=0,
        )

    return function


def random_poisson(random, cells, kinds, layout="cell", shift=0.0, box=None):
    """`kinds` has a pair of words for each axis."""
    box = box or [[-0.5, 1.0], [0.0, 0.8], [1.0, 2.2]][: len(cells)]
    balanced = not shift and not any({"dirichlet", "unbounded"} & set(pair) for pair in kinds)
    boundary = {
        name: kind
        if kind in ("periodic", "unbounded")
        else {kind: random_function(random, box, balanced)}
        for names, pair in zip(FACES, kinds, strict=False)
        for name, kind in zip(names, pair, strict=True)
    }
    grid = {"cells": list(cells), "box": box, "layout": layout}
    source = {"f": random_function(random, box, balanced)}
    return {
        "equation": "poisson",
        "shift": shift,
        "grid": grid,
        "source": source,
        "boundary": boundary,
    }


def random_stokes(random, cells, kinds, layout="staggered", box=None, shift=0.0):
    """Every force, divergence and wall velocity is in play, with inflow and outflow."""
    box = box or [[-0.5, 1.0], [0.0, 0.8], [1.0, 2.2]][: len(cells)]
    axes = range(len(cells))
    is_held = any("velocity" in pair for pair in kinds)
    boundary = {
        name: {"velocity": [random_function(random, box, c == axis) for c in axes]}
        if kind == "velocity"
        else {"pressure": random_function(random, box, not is_held)}
        if kind == "pressure"
        else kind
        for axis, pair in enumerate(kinds)
        for name, kind in zip(FACES[axis], pair, strict=True)
    }
    source = {
        "force": [random_function(random, box, not is_held) for _ in axes],
        "divergence": random_function(random, box, True),
    }
    grid = {"cells": list(cells), "box": box, "layout": layout}
    return {
        "equation": "stokes",
        "viscosity": 0.7,
        "shift": shift,
        "grid": grid,
        "source": source,
        "boundary": boundary,
    }


def axis_kinds(*kinds):
    """Every combination along one axis."""
    return [(low, high) for low in kinds for high in kinds] + [("periodic",) * 2]


def random_medium(random, box, contrast):
    """Smooth, layered or in blocks, from one up to `contrast` or down from it."""
    kind, smooth = random.choice(["smooth", "layers", "blocks"]), random_function(random, box)
    blocks = [
        np.sort(random.uniform(-0.2, 1.2, (len(box), 2))) for _ in range(random.integers(1, 4))
    ]
    levels, is_inverted = contrast ** np.append(1, random.random(3)), random.random() < 0.3
    axes = [random.integers(len(box))] if kind == "layers" else range(len(box))

    def function(*x):
        values = contrast ** (0.5 + smooth(*x) / 4) if kind == "smooth" else np.ones(x[0].shape)
        unit = [(xi - low) / (high - low) for xi, (low, high) in zip(x, box, strict=True)]
        for block, level in zip(blocks * (kind != "smooth"), levels, strict=False):
            is_in = np.all(
                [(block[a, 0] < unit[a]) & (unit[a] < block[a, 1]) for a in axes], axis=0
            )
            values = np.where(is_in, level, values)
        return contrast / values if is_inverted else values

    return function


def random_transport(random, cells):
    """Any coefficients, faces and units. Something holds `u`, so that a solution exists."""
    length, k, size = 10 ** random.uniform([-4, -3, -6], [4, 3, 6])
    box = [[0.3 * length, length * (0.3 + 10 ** random.uniform(-0.5, 0.5))] for _ in cells]
    level, peclet = size * random.choice([0, 0, 300]), random.choice([0, 0, 0, 10, 100, 1000])
    peclet = min(peclet, 2 * min(cells))

    def scaled(function, factor, offset=0.0):
        return lambda *x: offset + factor * function(*x)

    def data(factor, offset=0.0):
        return scaled(random_function(random, box), factor, offset)

    def face(kind):
        transfer = k / length * 10 ** random.uniform(-2, 4)
        robin = {"transfer": data(0.4 * transfer, transfer), "ambient": data(size, level)}
        values = {"dirichlet": data(size, level), "neumann": data(size / length), "robin": robin}
        return kind if kind == "periodic" else {kind: values[kind]}

    pairs = axis_kinds("dirichlet", "robin", "neumann")
    kinds = [pairs[i] for i in (random.integers(8), *random.integers(10, size=len(cells) - 1))]
    if peclet > 10:  # Where a flow enters and nothing holds u, the problem is ill-posed.
        kinds = [pairs[9 * (pair == pairs[9])] for pair in kinds]
    case = {
        "equation": "poisson",
        "grid": {"cells": list(cells), "box": box},
        "conductivity": scaled(
            random_medium(random, box, 10.0 ** random.choice([0.3, 1, 3, 6])), k
        ),
        "source": {"f": data(size * k / length**2)},
        "boundary": {
            name: face(kind)
            for names, pair in zip(FACES, kinds, strict=False)
            for name, kind in zip(names, pair, strict=True)
        },
    }
    if strength := random.choice([0, 0, 1e2, 1e6]):
        case["shift"] = scaled(
            random_medium(random, box, strength), k / length**2, -k / length**2 * 0.999
        )
    if peclet:  # Each component is uniform along its own axis, so the flow has no divergence.
        parts = [data(peclet * k / length / 2) for _ in cells]
        case["velocity"] = [
            lambda *x, a=a: parts[a](*(0 * c + box[a][0] if b == a else c for b, c in enumerate(x)))
            for a in range(len(cells))
        ]
    return case


def transport_miss(seed, most_cells=(60, 14), **solver):
    """A random problem's error in `u` less its mean, over the tolerance; and its solution."""
    random = np.random.default_rng(seed)
    ndim, tolerance = 2 + (seed % 4 == 3), random.choice([1e-3, 1e-6, 1e-8, 1e-9])
    case = random_transport(random, random.integers(2, most_cells[ndim - 2], ndim).tolist())
    solution = mpilr.solve(with_solver(case, tolerance=tolerance, **solver))
    exact, _ = assembled.transport(case)
    error = np.linalg.norm(solution["u"][...] - exact) / np.linalg.norm(exact - exact.mean())
    return error / tolerance, solution


def random_flow(random, cells, reynolds, drag=0.0, kinds=None):
    """Any faces and data, at about that Reynolds number, with blocks or patches of drag."""
    pairs = axis_kinds("velocity", "pressure", "free-slip")
    kinds = kinds or [pairs[i] for i in random.integers(len(pairs), size=len(cells))]
    case = random_stokes(random, cells, kinds)
    box, case["equation"] = case["grid"]["box"], "navier-stokes" if reynolds else "stokes"
    if drag:
        medium = random_medium(random, box, drag)
        case["shift"] = lambda *x: medium(*x) - 0.999
    is_held = any("velocity" in pair for pair in kinds)
    if not is_held:  # Nothing else would fix the mean flow.
        case["shift"] = (lambda *x: medium(*x) + 10) if drag else 10.0
    if reynolds:
        flow = assembled.stokes(case)
        speed = max(np.abs(flow[name]).max() for name in flow if name != "p")
        case["density"] = reynolds * case["viscosity"] / speed
    return case


def flow_miss(seed, most_cells=(40, 10), **solver):
    """A random flow's error, over the tolerance; and its solution."""
    random = np.random.default_rng(seed)
    ndim, tolerance = 2 + (seed % 4 == 3), random.choice([1e-3, 1e-6, 1e-8, 1e-9])
    cells = random.integers(2, most_cells[ndim - 2], ndim).tolist()
    drag = random.choice([0, 0, 1e2, 1e4, 1e6])
    reynolds = min(random.choice([0.1, 3, 10, 30] if not drag else [0, 0, 3, 20]), min(cells))
    case = random_flow(random, cells, reynolds, drag)
    exact = newton.navier_stokes(case)
    solution = mpilr.solve(with_solver(case, tolerance=tolerance, **solver))
    return distance(arrays(solution), exact) / tolerance, solution
