"""A flow's temperature, split over the processes and in a file."""

import pytest

import mpilr

# Nothing moves, so the heat of the wall is conducted straight to the lid.
CASE = {
    "equation": "stokes",
    "temperature": {
        "conductivity": "2 + (y < 0.25) * y",
        "boundary": {"default": {"neumann": 0}, "ymax": {"dirichlet": 1}},
    },
    "regions": {"wall": {"where": "y < 0.25", "solid": True, "total": 3, "contact": 0.5}},
}


@pytest.mark.parametrize("cells", [[5, 8], [3, 8, 2]])
def test_a_solution_and_its_file_have_the_heat(shared_path, cells):
    solution, depth = mpilr.solve(CASE | {"grid": {"cells": cells}}), [0.5] * (len(cells) - 2)
    solution.save(shared_path / "a.h5")
    with mpilr.open(shared_path / "a.h5") as result:
        for found in (solution, result):
            assert [found.flux(name, "T") for name in ("ymax", "wall")] == pytest.approx([3, 3])
            assert found["T"].at(0.9, 0.5, *depth) == pytest.approx(1.75)
            assert found["T"].min("wall") > 1 + 1.5 * 0.75 + 3 * 0.5
            assert found["heat_flux"].at(0.9, 0.3, *depth) == pytest.approx(3)
