"""Random fields, and their comparison with dense arrays."""

import numpy as np

from mpilr import Tucker


def close(found, expected, tolerance=1e-11):
    assert np.shape(found) == np.shape(expected)
    assert np.linalg.norm(found - np.asarray(expected)) <= tolerance * np.linalg.norm(expected)


def random_field(random, solver, kind):
    """(a field on the solver's points, its array)."""
    mesh = np.ix_(*solver.coordinates)
    centre = [random.choice(x.ravel()) for x in mesh]
    if kind == "noise":
        core = random.standard_normal(random.integers(2, 4, len(mesh)))
        factors = [
            random.standard_normal(size) for size in zip(solver.shape, core.shape, strict=True)
        ]
        field = solver.sample(Tucker.from_factors(factors, core))
    else:
        width = 10 ** random.uniform(*{"smooth": (-0.5, 0), "peak": (-2.5, -1.5)}[kind])
        squares = "+".join(f"({x} - {c})^2" for x, c in zip("xyz", centre, strict=False))
        field = solver.sample(f"1/({width**2} + {squares})") * 10 ** random.uniform(-20, 20)
    return field, field.to_array()
