"""Quotients, powers and magnitudes of fields."""

import numpy as np
import pytest
from cases import cavity
from fields import close, random_field

import mpilr
from mpilr import Tucker

NONLINEAR = [
    lambda a, b: a / b,
    lambda a, b: a / -b,
    lambda a, b: 3 / b,
    lambda a, b: abs(a),
    lambda a, b: abs(-b),
    lambda a, b: b**0.5,
    lambda a, b: b**-1.5,
    lambda a, b: (-b) ** -1,
    lambda a, b: a**0,
    lambda a, b: 2 ** (a / abs(a).max()),
]


@pytest.mark.parametrize(
    ("cells", "size"),
    [
        pytest.param((2, 3), 1, marks=pytest.mark.many_ranks),
        ((2, 2, 4), 1),
        ((301, 200), 1e-170),
        ((30, 41, 20), 1),
    ],
)
def test_quotients_and_powers_match_dense_arrays(random, cells, size):
    solver = mpilr.PoissonSolver(cells)
    a = random_field(random, solver, "noise")[0] * size
    b = solver.sample("1.2 + sin(5*x*y)" if len(cells) == 2 else "1.2 + sin(5*x*y + z)") * size
    for operation in NONLINEAR:
        found, expected = operation(a, b), operation(a[...], b[...])
        assert isinstance(found, Tucker)
        assert all(map(np.array_equal, found.coordinates, solver.coordinates))
        close(found[...] / abs(expected).max(), expected / abs(expected).max(), 1e-12)


def test_quotients_and_powers_of_fields_on_disk_and_on_the_whole_grid(shared_path):
    flow = mpilr.solve(cavity((21, 16)))
    flow.save(shared_path / "flow.h5")
    with mpilr.open(shared_path / "flow.h5") as result:
        for a, b in [(result["p"], flow["speed"]), (flow["p"], result["speed"])]:
            for operation in NONLINEAR:
                close(operation(a, b)[...], operation(a[...], b[...]), 1e-12)


def squared_distance(solver, centre):
    terms = [f"({x} - {c})^2" for x, c in zip("xyz", centre, strict=False)]
    return solver.sample("+".join(terms[: len(solver.shape)]))


def close_around(found, operation, operand, centres, tolerance=1e-12):
    """On a lattice over the whole grid, and on every entry near the centres."""
    near = np.arange(-12, 13)
    for rows in [
        [np.linspace(0, n - 1, 60).astype(int) for n in found.shape],
        *([int(c * n) + near for c, n in zip(p, found.shape, strict=False)] for p in centres),
    ]:
        errors = found[np.ix_(*rows)] - operation(operand[np.ix_(*rows)])
        assert np.linalg.norm(errors) <= tolerance * found.norm()


CENTRES = [(0.3, 0.6, 0.45), (0.71, 0.23, 0.8)]


@pytest.mark.parametrize("cells", [[2**15] * 2, [2**11] * 3])
def test_near_poles_and_straight_kinks_keep_low_rank_on_a_huge_grid(cells):
    solver = mpilr.PoissonSolver(cells)
    square = squared_distance(solver, CENTRES[0])
    for operation, operand, tolerance in [
        (abs, solver.sample("(x - 0.3)*exp(x*y)"), 1e-12),
        (lambda a: a**0.5, square, 1e-12),
        (lambda a: 1 / a, square + 1e-3, 1e-12),
        (lambda a: 1 / a, square + 1e-7, 1e-8),  # The round-off of the divisor, over 1e-7.
    ]:
        found = operation(operand)
        assert max(found.ranks) < 60
        close_around(found, operation, operand, CENTRES[:1], tolerance)


@pytest.mark.parametrize("cells", [[1500] * 2, [2**15] * 2, [2**12] * 3])
def test_abs_finds_dips_of_a_few_cells(cells):
    solver = mpilr.PoissonSolver(cells)
    first, second = (squared_distance(solver, centre) for centre in CENTRES)
    field = (first - (10 / cells[0]) ** 2) * (second - (5 / cells[0]) ** 2)
    close_around(abs(field), abs, field, CENTRES)


def test_a_curved_kink_takes_the_whole_grid_or_is_refused():
    field = squared_distance(mpilr.PoissonSolver([2100, 2000]), CENTRES[0]) - 0.2
    found = abs(field)
    assert found.ranks == found.shape
    close(found[...], abs(field[...]), 1e-14)
    with pytest.raises(mpilr.InputError, match=r"abs\(a\) is not of low rank"):
        abs(squared_distance(mpilr.PoissonSolver([2**15] * 3), CENTRES[0]) - 0.2)


def test_a_root_takes_round_off_below_zero_for_zero():
    solver = mpilr.PoissonSolver([200, 150])
    u, v = solver.sample("where(x < 0.5, 0, sin(x*y))"), solver.sample("where(y < 0.5, 0, x - y)")
    speed = (u * u + v * v - 1e-13) ** 0.5
    np.testing.assert_allclose(speed[...], np.hypot(u, v), atol=1e-6)


def test_an_undefined_quotient_or_power_is_refused_with_its_place():
    solver = mpilr.PoissonSolver([5, 5])
    bowl, slope = squared_distance(solver, (0.3, 0.7)), solver.sample("x + y - 0.95")
    for misuse, message in [
        (lambda: slope / bowl, "divisor is zero at x = 0.3, y = 0.7"),
        (lambda: 1 / -bowl, "divisor is zero at x = 0.3, y = 0.7"),
        (lambda: bowl**-0.5, "is zero at x = 0.3, y = 0.7"),
        (lambda: 1 / slope, "changes sign: it is -0.75 at x = 0.1, y = 0.1, and 0.85 at x = 0.9"),
        (lambda: slope**-2, "changes sign"),
        (lambda: slope**1.5, "is negative: it is -0.75 at x = 0.1, y = 0.1"),
        (lambda: 1 / Tucker.from_array([[1, 2], [0, 3]]), r"zero at the index \[1, 0\]"),
        (lambda: 1 / (0 * bowl), "divisor is zero"),
        (lambda: bowl / 0, "divisor is zero"),
        (lambda: (-2) ** bowl, "must be positive"),
        (lambda: 2 ** (1e4 * bowl), "leaves the finite numbers"),
        (lambda: bowl**np.nan, "exponent: expected a finite number"),
        (lambda: bowl / mpilr.PoissonSolver([5, 4]).sample(1), "different points"),
    ]:
        with pytest.raises(mpilr.InputError, match=message):
            misuse()
    with pytest.raises(TypeError, match="unsupported operand"):
        bowl**bowl
