"""Navier–Stokes, and flows with a varying drag: accuracy, first guesses, failure and pictures."""

import re

import newton
import numpy as np
import pytest
from cases import arrays, cavity, distance, flow_miss, orders, with_solver
from commands import ROOT, cells, run, stored

import mpilr
from mpilr.engines.adaptive import residual
from mpilr.engines.sparse import flow_matrix

DATA = ROOT / "tests" / "data"


def driven(cells, reynolds, **solver):
    return cavity(cells, **solver) | {"equation": "navier-stokes", "viscosity": 1 / reynolds}


def channel(cells, shift, equation="navier-stokes", **solver):
    return {
        "equation": equation,
        "viscosity": 0.05,
        "shift": shift,
        "grid": {"cells": cells, "box": [[0, 3], [0, 1]]},
        "boundary": {"xmin": {"pressure": 2}, "xmax": {"pressure": 0}}
        | dict.fromkeys(("ymin", "ymax"), "no-slip"),
        "solver": solver,
    }


def block(x, y):
    return 1e6 * (abs(x - 1) < 0.25) * (abs(y - 0.4) < 0.2)


@pytest.mark.parametrize("method", ["subspace", "full"])
@pytest.mark.parametrize("seed", range(10, 22))
@pytest.mark.sweep
def test_random_flows(seed, method):
    miss, solution = flow_miss(seed, (28, 8), method=method)
    assert miss < 10
    assert solution.attrs["method"] == method


def test_complete_bases_as_the_dense_path(monkeypatch):
    monkeypatch.setattr(flow_matrix, "FACTORISED_CELLS", {3: 0})
    case = driven((7, 8, 6), 20, method="full")
    assert distance(arrays(mpilr.solve(case)), newton.navier_stokes(case)) < 1e-7


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
@pytest.mark.sweep
def test_the_stated_bounds_hold(tolerance):
    case = driven((50, 44), 150, tolerance=tolerance, method="subspace")
    solution = mpilr.solve(case)
    for name, exact in newton.navier_stokes(case).items():
        error = np.sqrt(np.mean((solution[name][...] - exact) ** 2))
        assert error <= solution.stored[name]["rms_error_bound"]


def kovasznay(n):
    """His flow behind a grid at Re 40, which needs no force."""
    exact = {
        "u": "1 - exp(k*x) * cos(2*pi*y)",
        "v": "k/(2*pi) * exp(k*x) * sin(2*pi*y)",
        "p": "-exp(2*k*x) / 2",
    }
    wall = {"velocity": [exact["u"], exact["v"]]}
    return {
        "equation": "navier-stokes",
        "viscosity": 1 / 40,
        "parameters": {"k": "20 - sqrt(400 + 4*pi^2)"},
        "grid": {"cells": [3 * n // 2, n], "box": [[-0.5, 1], [-0.5, 0.5]]},
        "boundary": {"default": "periodic", "xmin": wall, "xmax": wall},
        "exact": exact,
    }


def manufactured(n):
    """A helical flow in 3D, with a drag that varies."""
    u, drag = ["sin(z) + cos(y)", "sin(x) + cos(z)", "sin(y) + cos(x)"], "1 + x*y + z"
    squares = " + ".join(f"({part})^2" for part in u)
    return {
        "equation": "navier-stokes",
        "density": 3,
        "viscosity": 0.5,
        "shift": drag,
        "grid": {"cells": [n, n, n]},
        "source": {"force": [f"(0.5 + {drag}) * ({part})" for part in u]},
        "boundary": {"default": {"velocity": u}},
        "exact": dict(zip("uvw", u, strict=True)) | {"p": f"-1.5 * ({squares})"},
        "solver": {"tolerance": 1e-7},
    }


@pytest.mark.parametrize(
    ("make", "counts"), [(kovasznay, (64, 128, 256)), (manufactured, (16, 32))]
)
def test_second_order(make, counts):
    errors = [mpilr.solve(make(n)).errors for n in counts]
    for name in errors[0]:
        assert orders([found[name] for found in errors]) == pytest.approx(2, abs=0.25)


def test_stokes_flow_is_the_limit_of_no_density():
    stokes = arrays(mpilr.solve(cavity((96, 80), tolerance=1e-10)))
    case = driven((96, 80), 1, tolerance=1e-10)
    gaps = [distance(arrays(mpilr.solve(case | {"density": d})), stokes) for d in (1e-2, 1e-4, 0)]
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=1e-3)
    assert gaps[2] < 1e-9


@pytest.mark.sweep
def test_the_cavity_extrapolates_to_the_values_of_botella_and_peyret():
    found = []
    for n in (512, 1024):
        flow = mpilr.solve(driven(n, 1000, tolerance=1e-6))
        _, u = flow["u"].line((0.5, 0), (0.5, 1), 2 * n + 1)
        found.append(np.array([flow["streamfunction"].min(), u.min()]))
    assert (4 * found[1] - found[0]) / 3 == pytest.approx([-0.1189366, -0.3885698], abs=1e-5)
    assert flow.attrs["reynolds_stages"][0] == 0
    assert flow.attrs["reynolds_stages"][-1] == flow.attrs["reynolds"] == pytest.approx(1000)
    assert flow.attrs["notes"] == ""


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_a_result_on_another_grid_spares_the_stages(tmp_path, method):
    coarse, case = mpilr.solve(driven((40, 36), 500)), driven((64, 72), 600, method=method)
    coarse.save(tmp_path / "coarse.h5")
    cold = mpilr.solve(case)
    assert len(cold.attrs["reynolds_stages"]) > 2
    for guess in (coarse, {"file": str(tmp_path / "coarse.h5")}):
        warm = mpilr.solve(with_solver(case, initial=guess))
        assert warm.attrs["reynolds_stages"] == pytest.approx([600])
        assert distance(arrays(warm), arrays(cold)) < 1e-7


def test_a_bad_guess_is_dropped():
    case = driven((24, 20), 300)
    solution = mpilr.solve(with_solver(case, initial=["90*sin(9*x)*sin(7*y)", "70*cos(11*x*y)"]))
    assert "solver.initial is too far" in solution.attrs["notes"]
    assert distance(arrays(solution), newton.navier_stokes(case)) < 1e-7


def test_a_failure_keeps_the_last_stage_and_says_which(tmp_path):
    words = [ROOT / "input/cavity-re1000.toml", *cells(32, 32), "--set", "parameters.Re=1e8"]
    words += ["--set", "solver.method=full"]
    done = run("solve", *words, "-o", tmp_path / "a.h5", code=3)
    assert "Reynolds number 100: converged" in done.stderr
    with mpilr.Result(tmp_path / "a.h5") as result:
        reached, density = result.attrs["reynolds"], result.attrs["density"]
        assert 100 <= reached < 1e8
        assert f"has Reynolds number {reached:.4g}" in done.stderr
        assert "too coarse" in result.attrs["notes"]
    # What was kept solves the equations at that density.
    case = driven(32, 1e8, method="full", initial={"file": str(tmp_path / "a.h5")}) | {
        "density": density
    }
    assert distance(arrays(mpilr.solve(case)), stored(tmp_path / "a.h5")) < 1e-4


def test_a_stall_is_not_taken_for_convergence(monkeypatch):
    sketch = residual.Residual.sketch

    def blind(self, operator, count, seed, smoothing):
        found = sketch(self, operator, count, seed, smoothing)
        for columns in found.columns if seed else []:
            columns[:] = 1.0
        return found

    monkeypatch.setattr(residual.Residual, "sketch", blind)
    with pytest.raises(mpilr.NotConverged, match="stalled"):
        mpilr.solve(driven(300, 10, method="subspace"))


def test_the_note_on_a_coarse_grid_names_one_that_would_do():
    note = mpilr.solve(driven(32, 200)).attrs["notes"]
    counts = list(map(int, re.search(r"grid.cells = \[(\d+), (\d+)\]", note).groups()))
    assert counts[0] == 100
    assert "coarse" not in mpilr.solve(driven([100, counts[1] + 8], 200)).attrs["notes"]


def test_flows_that_inertia_does_not_change():
    at_rest = mpilr.solve(driven(512, 1000) | {"boundary": {}, "source": {"force": [0, -9.81]}})
    assert at_rest["speed"].max() < 1e-9
    assert at_rest["p"].at(0.3, 0.25) == pytest.approx(9.81 / 4)
    couette = driven(512, 5000)
    couette["boundary"] |= {"xmin": "periodic", "xmax": "periodic"}
    solution = mpilr.solve(couette)
    assert solution["u"].at(0.3, 0.25) == pytest.approx(0.25, abs=1e-8)
    assert solution["u"].ranks == (1, 1)


@pytest.mark.parametrize("equation", ["stokes", "navier-stokes"])
def test_a_solid_block(equation):
    case = channel([48, 30], block, equation, method="subspace")
    solution = mpilr.solve(case)
    assert distance(arrays(solution), newton.navier_stokes(case)) < 1e-7
    assert solution["speed"].at(1, 0.4) < 1e-4 * solution["speed"].max()
    assert solution.flux("xmax") == pytest.approx(-solution.flux("xmin"), rel=1e-9)


def test_a_curved_solid_takes_the_whole_grid():
    case = channel([90, 40], lambda x, y: 1e7 * ((x - 1) ** 2 / 4 + (y - 0.1) ** 2 < 0.16))
    solution = mpilr.solve(case)
    assert "because of shift" in solution.attrs["notes"]
    assert distance(arrays(solution), newton.navier_stokes(case, stages=1)) < 1e-7


@pytest.mark.parametrize("drag", [1e8, 1e13, 1e20])
def test_a_huge_drag_leaves_no_round_off_in_the_fluid(drag):
    baffles = "(abs(x - 1) < 0.1) * (y < 0.6) + (abs(x - 2) < 0.1) * (y > 0.4)"
    solution = mpilr.solve(channel([36, 20], f"{drag} * ({baffles})", "stokes"))

    def shift(x, y):  # The flow no longer changes beyond this, and the reference would lose digits.
        return min(drag, 1e11) * ((abs(x - 1) < 0.1) * (y < 0.6) + (abs(x - 2) < 0.1) * (y > 0.4))

    exact = newton.navier_stokes(channel([36, 20], shift, "stokes"))
    assert distance(arrays(solution), exact) < 1e-7


def test_a_shape_between_the_cells_gets_a_note():
    solution = mpilr.solve(channel([12, 8], "1e6 * (abs(x - 1) < 0.01)", "stokes"))
    assert "shift is zero at every cell's centre" in solution.attrs["notes"]


def test_a_filter_is_not_drawn_as_a_solid():
    solution = mpilr.solve(channel([60, 20], "1e6 * (abs(x - 1) < 0.2)", "stokes", tolerance=1e-4))
    assert [len(panel.images) for panel in mpilr.plot(solution).axes] == [1, 1, 1]


def test_the_solver_class_takes_a_drag_that_varies():
    case = channel([40, 24], block, "stokes") | {"source": {"force": [0, "x*y"]}}
    keys = {key: case[key] for key in ("viscosity", "shift", "boundary")}
    solution = mpilr.StokesSolver(**case["grid"], **keys).solve([0, "x*y"])
    case["source"] = {"force": [0, lambda x, y: x * y]}
    assert distance(arrays(solution), newton.navier_stokes(case)) < 1e-7


@pytest.mark.parametrize(("scale", "covered"), [(1, 0.5 * 0.4 / 3), (1e-5, 0)])
def test_plots_cover_what_is_solid(solved, scale, covered):
    result = solved(channel([240, 80], lambda x, y: scale * block(x, y), "stokes", tolerance=1e-4))
    assert result["shift"].max() == pytest.approx(1e6 * scale)
    for panel in mpilr.plot(result).axes:
        field = min(panel.images, key=lambda image: image.zorder)
        assert np.ma.getmaskarray(field.get_array()).mean() == pytest.approx(covered, rel=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"density": -1}, "density"),
        ({"density": "x"}, "density"),
        ({"shift": "x - 0.5"}, "shift"),
        ({"parameters": {"density": 998}, "source": {"force": [0, "-density"]}}, "sets nothing"),
        ({"equation": "stokes", "density": 1}, 'only for equation = "navier-stokes"'),
        ({"solver": {"method": "gmres"}}, "solver.method: gmres cannot take inertia"),
        ({"solver": {"initial": {"file": "missing.h5"}}}, "solver.initial"),
        ({"grid": {"cells": [8, 8], "layout": "semi-staggered"}}, "grid.layout: inertia needs"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(mpilr.InputError, match=message):
        mpilr.solve(driven(8, 10) | change)


def test_a_stored_flow_with_inertia_opens_and_its_checkpoint_resumes(tmp_path):
    case = driven((12, 10), 150) | {"shift": lambda x, y: 50.0 * (x < 0.5)}
    exact = newton.navier_stokes(case)
    assert distance(stored(DATA / "inertia-result-v1.h5"), exact) < 1e-7
    assert stored(DATA / "inertia-result-v1.h5")["shift"][0] == pytest.approx(50)
    (tmp_path / "a.checkpoint.h5").write_bytes((DATA / "inertia-checkpoint-v1.h5").read_bytes())
    done = run("solve", DATA / "inertia.toml", "-o", tmp_path / "a.h5", "--resume")
    assert "Reynolds number 0:" not in done.stderr
    assert distance(stored(tmp_path / "a.h5"), exact) < 1e-7
    with mpilr.open(tmp_path / "a.h5") as result:
        assert result.attrs["reynolds_stages"] == pytest.approx([0, 100, 150])


def test_the_bases_take_only_columns_that_a_pass_can_use():
    """With every new column, they reach about 170."""
    solution = mpilr.solve(driven(1024, 100, tolerance=1e-8, method="subspace"))
    assert solution.iterations <= 6
    assert solution.history["rank"].max() <= 120
