"""Cases and comparisons that several test files use."""

import assembled
import lattice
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
