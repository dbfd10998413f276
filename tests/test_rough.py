"""Data that are not of low rank: streamed, solved on the whole grid, sized, or refused."""

import re
import tomllib

import assembled
import h5py
import numpy as np
import pytest
import scipy.fft
from cases import arrays, axis_kinds, cavity, distance, random_poisson, random_stokes, with_solver
from commands import ROOT, peak_of_solve, run, sizes_in, stored

import mpilr
from mpilr.cli.main import main
from mpilr.driver import forecast, planning
from mpilr.parallel.machine import FreeMemory

DISC = "(x - 0.5)^2 + (y - 0.5)^2 < 0.09"
DATA = ROOT / "tests" / "data"


def poisson(f, cells, **solver):
    return {"equation": "poisson", "grid": {"cells": cells}, "source": {"f": f}, "solver": solver}


def by_transforms(f):
    """On the unit box, with zero walls."""
    values = [(2 * n * np.sin(np.arange(1, n + 1) * np.pi / (2 * n))) ** 2 for n in f.shape]
    return scipy.fft.idstn(scipy.fft.dstn(f) / sum(np.ix_(*values)))


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected - expected.mean())


def rough_function(random, box, kind):
    """Odd about the middle of the box, so that it needs no wall to balance it."""
    centre, normal = random.uniform(-0.25, 0.25, len(box)), random.standard_normal(len(box))
    radius = random.uniform(0.1, 0.25)

    def shape(x):
        height = sum(n * (t - c) for n, t, c in zip(normal, x, centre, strict=True))
        reach = np.sqrt(sum((t - c) ** 2 for t, c in zip(x, centre, strict=True)))
        noise = np.sin(1e4 * height + 3e4 * reach)
        ring = abs(reach - radius) < 0.02
        return [reach < radius, height > 0, abs(height), ring, height + 0.1 * noise][kind] * 1.0

    def function(*x):
        unit = [
            (t - (low + high) / 2) / (high - low) for t, (low, high) in zip(x, box, strict=True)
        ]
        return shape(unit) - shape([-t for t in unit])

    return function


@pytest.mark.parametrize("seed", range(48))
@pytest.mark.sweep
def test_random_rough_problems(seed, monkeypatch):
    """Half are made to stay in low rank, which on grids this small is not the quicker way."""
    random = np.random.default_rng([seed, 11])
    ndim, is_stokes = random.choice([2, 2, 2, 3]), seed % 3 == 0
    most = {2: (190, 64), 3: (20, 11)}[ndim][is_stokes]
    cells = random.integers(most // 2, most, ndim).tolist()
    unit, size = 10 ** random.uniform(-6, 6), 10 ** random.uniform(-9, 9)
    box = [
        [unit * low, unit * (low + 10 ** random.uniform(-0.5, 0.5))] for low in random.random(ndim)
    ]
    monkeypatch.setattr("mpilr.case.sampling.sampler.SMALL_GRID", 0)
    monkeypatch.setattr("mpilr.grid.damping.FIRST_COLUMNS", 4)
    if seed % 2:
        monkeypatch.setattr(planning, "DENSE_SHARE", 0)

    def rough(scale):
        function = rough_function(random, box, random.integers(5))
        return lambda *x: scale * function(*x)

    if is_stokes:
        kinds = [axis_kinds("velocity", "free-slip")[k] for k in random.integers(5, size=ndim)]
        case = random_stokes(random, cells, kinds, box=box)
        case["source"]["force"] = [rough(100 / unit**2) for _ in cells]
        case["source"]["divergence"] = rough(0.1 / unit) if seed % 4 == 0 else 0
        # The reference is posed in units that suit it.
        scaled = {
            "grid": {"cells": cells, "box": (np.array(box) / unit).tolist()},
            "source": {
                "force": [rescaled(f, unit, unit**2) for f in case["source"]["force"]],
                "divergence": rescaled(case["source"]["divergence"], unit, unit),
            },
            "boundary": {
                name: face
                if type(face) is str
                else {"velocity": [rescaled(v, unit, 1) for v in face["velocity"]]}
                for name, face in case["boundary"].items()
            },
        }
        exact = assembled.stokes(case | scaled)
        exact["p"] = exact["p"] / unit
    else:
        kinds = [axis_kinds("dirichlet", "neumann")[k] for k in random.integers(5, size=ndim)]
        layout = random.choice(["cell", "cell", "cell", "node", "semi-staggered"])
        kinds = kinds if layout == "cell" else [("dirichlet",) * 2] * ndim
        is_singular = not any("dirichlet" in pair for pair in kinds)
        shift = random.choice([is_singular, 100]) / unit**2
        case = random_poisson(random, cells, kinds, layout, shift, box)
        case["source"]["f"] = rough(size)
        exact = assembled.poisson(case)
    tolerance = random.choice([1e-2, 1e-3, 1e-4, 1e-6, 1e-8])
    fields = arrays(mpilr.solve(with_solver(case, tolerance=tolerance)))
    assert distance(fields, exact) < 10 * tolerance
    assert is_stokes or relative(fields["u"], exact["u"]) < 10 * tolerance


def rescaled(function, unit, factor):
    return (lambda *x: factor * function(*(unit * t for t in x))) if function else 0


def test_a_disc_has_the_rank_of_its_answer(solved):
    result = solved(poisson(DISC, [2048, 2048], tolerance=1e-4))
    x, y = np.ix_(*result["u"].coordinates)
    exact = by_transforms(((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.09) * 1.0)
    error = np.linalg.norm(result["u"][:] - exact) / np.linalg.norm(exact)
    assert error < result.stored["u"]["error_estimate"] < 1e-3
    assert max(result.stored["u"]["ranks"]) < 16
    assert result["u"].at(0.5, 0.5) == pytest.approx(0.04890, abs=1e-5)


def test_a_ring_thinner_than_a_cell_is_not_missed():
    x, y = np.ix_(*[(np.arange(2500) + 0.5) / 2500] * 2)
    u = mpilr.solve(poisson("abs(hypot(x - 0.31, y - 0.57) - 0.1) < 1e-5", [2500, 2500]))["u"]
    assert (
        relative(u[:], by_transforms((abs(np.hypot(x - 0.31, y - 0.57) - 0.1) < 1e-5) * 1.0)) < 1e-7
    )


def test_a_shape_that_was_only_sampled_gets_a_note():
    case = poisson("(x - 0.5)^2 + (y - 0.5)^2 < 1e-8", [32768, 32768], tolerance=1e-3)
    assert "checked on a sample" in mpilr.solve(case).attrs["notes"]


@pytest.mark.parametrize("f", ["cos(pi*x)", "sin(1e4*(x - 0.5)*y)"], ids=["low rank", "dense"])
def test_a_rough_exact_field_is_compared_entry_by_entry(f):
    case = poisson(f, [300, 280]) | {
        "boundary": {"default": {"neumann": 0}},
        "exact": {"u": "abs(x - y)"},
    }
    solution = mpilr.solve(case)
    exact = abs(np.subtract.outer(*solution.coordinates("u")))
    assert solution.errors["u"] == pytest.approx(
        relative(solution["u"][:] + exact.mean(), exact), rel=1e-9
    )


def test_a_source_that_the_walls_cancel_is_streamed_again():
    """The solution is only the small, rough part of what the source drives."""
    n = 512
    x, y = np.ix_(*[(np.arange(n) + 0.5) / n] * 2)
    disc = ((x - 0.4) ** 2 + (y - 0.5) ** 2 < 0.09) * 1.0
    case = poisson(1e3 + disc, [n, n], tolerance=1e-3, method="cross")
    case["boundary"] = {"default": {"neumann": 0}, "ymin": {"dirichlet": 0}}
    case["shift"], case["boundary"]["ymin"]["dirichlet"] = 1.0, 1e3
    exact = mpilr.solve(with_solver(case, method="full", tolerance=1e-12))["u"][:]
    fine = mpilr.solve(with_solver(case, tolerance=1e-6))
    assert relative(fine["u"][:], exact) < 1e-5
    assert fine.iterations > 1


def test_rough_data_that_do_not_balance_are_refused():
    f = np.random.default_rng(0).standard_normal((300, 300))
    case = poisson(f - f.mean() + 0.01, [300, 300], tolerance=0.1, method="cross")
    with pytest.raises(mpilr.InputError, match="not compatible"):
        mpilr.solve(case | {"boundary": {"default": {"neumann": 0}}})


@pytest.mark.parametrize(
    ("solver", "method", "is_dense"),
    [
        ({}, "full", True),
        ({"method": "cross"}, "cross", False),
        ({"max_rank": 590}, "cross", False),
    ],
)
def test_what_the_user_names_is_obeyed_and_the_default_rank_is_no_limit(solver, method, is_dense):
    f = np.random.default_rng(0).standard_normal((600, 560))
    solution = mpilr.solve(poisson(f, [600, 560], **solver))
    assert relative(solution["u"][:], by_transforms(f)) < 1e-7
    assert solution.attrs["method"] == method
    assert ("whole grid" in solution.attrs["notes"]) == is_dense
    assert min(solution["u"].ranks) > 512


def test_a_named_rank_that_is_too_low_is_refused():
    with pytest.raises(
        mpilr.InputError, match=r"source\.f: .*max_rank = 20.*without solver\.max_rank"
    ):
        mpilr.solve(poisson(DISC, [512, 512], max_rank=20))


@pytest.mark.parametrize("f", ["abs(x - y)", {"points": np.random.default_rng(0).random((200, 3))}])
def test_what_a_refusal_proposes_works(monkeypatch, f):
    monkeypatch.setattr(forecast, "free_memory", lambda _: FreeMemory(6e7, 6e7, "small"))
    case = poisson(f, [4096, 4096], tolerance=1e-11)
    with pytest.raises(mpilr.InputError, match="not of low rank") as caught:
        mpilr.solve(case)
    tolerance, cells = re.search(
        r"tolerance = (\S+); or grid.cells = (\[.*\])", str(caught.value)
    ).groups()
    assert mpilr.solve(with_solver(case, tolerance=float(tolerance))).converged
    assert mpilr.solve(case | {"grid": tomllib.loads(f"cells = {cells}")}).converged


def noisy_flow(cells, **solver):
    random = np.random.default_rng(5)
    force = random.standard_normal((cells[0] + 1, *cells[1:]))
    case = cavity(cells, **solver) | {"source": {"force": [300 * force, 0, 0][: len(cells)]}}
    case["boundary"]["ymin"] = {"velocity": [0, "sin(2*pi*x)", 0][: len(cells)]}
    return case


@pytest.mark.parametrize("cells", [[70, 50], [36, 34, 33]])
def test_a_dense_result_offers_all_that_a_compressed_one_does(solved, tmp_path, cells):
    dense = solved(noisy_flow(cells))
    factored = solved(noisy_flow(cells, method="full", tolerance=1e-11))
    assert (dense.stored["p"]["dense"], "dense" in factored.stored["p"]) == (1, False)
    points = np.random.default_rng(0).random((len(cells), 40)).round(1)
    for name in dense.keys():
        found, expected = dense[name], factored[name]
        scale = 1e-6 * max(expected.max(), 1)
        for ask in (
            lambda field: field[:],
            lambda field: field[3, ::-7],
            lambda field: field.at(*points),
            lambda field: field.on_grid(*points[:, :3]),
            lambda field: [field.integral(), field.norm(), field.min(), field.max()],
        ):
            np.testing.assert_allclose(ask(found), ask(expected), atol=scale)
    assert [main([command, str(dense.path)]) for command in ("info", "plot", "export")] == [0] * 3
    with h5py.File(dense.path) as file:
        u = file["fields/u"]
        values = u["core"][:]
        for axis, letter in enumerate("xyz"[: len(cells)]):
            values = np.moveaxis(np.tensordot(u[f"factor_{letter}"][:], values, (1, axis)), 0, axis)
    assert np.array_equal(values, dense["u"][:])


def test_a_dense_result_can_be_run_again_from_its_own_case(solved):
    first = solved(poisson("abs(x - y)", [700, 600], tolerance=1e-12))
    assert first.path.stat().st_size < 1.1 * 8 * 700 * 600
    assert relative(mpilr.solve(tomllib.loads(first.case))["u"][:], first["u"][:]) < 1e-11


@pytest.mark.launch
@pytest.mark.commands
def test_the_dense_path_stops_and_resumes_on_other_ranks(tmp_path):
    words = ["solve", DATA / "dense.toml", "-o", tmp_path / "a.h5", "--resume"]
    run(*words, "--time-limit", "0:0.000001", ranks=2, code=75)
    assert "iteration   1 " not in run(*words, ranks=3).stderr
    assert distance(stored(tmp_path / "a.h5"), stored(DATA / "dense-result-v1.h5")) < 1e-7


def test_a_dense_result_and_checkpoint_of_format_1_open_whole(tmp_path):
    case = cavity((40, 36))
    case["source"] = {"force": [0, lambda *_: np.load(DATA / "noise.npy")]}
    assert distance(stored(DATA / "dense-result-v1.h5"), assembled.stokes(case)) < 1e-7
    (tmp_path / "a.checkpoint.h5").write_bytes((DATA / "dense-checkpoint-v1.h5").read_bytes())
    done = run("solve", DATA / "dense.toml", "-o", tmp_path / "a.h5", "--resume")
    assert "after iteration 1" in done.stderr
    assert distance(stored(tmp_path / "a.h5"), assembled.stokes(case)) < 1e-7


@pytest.mark.parametrize(
    ("case", "line"),
    [
        (
            f'equation = "poisson"\ngrid.cells = [5000, 4096]\nsource.f = "{DISC}"',
            "one read of it takes",
        ),
        (
            'equation = "poisson"\ngrid.cells = [128, 128, 128]\n'
            f"source.f.points = {np.random.default_rng(0).random((30, 4)).tolist()}",
            "on the whole grid",
        ),
        (
            'equation = "stokes"\ngrid.cells = [1024, 1024]\n'
            f'source.force = [0, "{DISC}"]\nboundary.default = "free-slip"',
            "memory",
        ),
    ],
    ids=["disc", "charges", "sinker"],
)
@pytest.mark.commands
def test_check_does_not_fall_short(tmp_path, case, line):
    (tmp_path / "case.toml").write_text(f"{case}\nsolver.tolerance = 1e-4")
    told = run("check", "case.toml", cwd=tmp_path).stdout
    assert line in told
    memory, size = sizes_in(told)
    assert 1 <= memory / peak_of_solve("case.toml", tmp_path) < 2
    assert 1 <= size / (tmp_path / "output/case.h5").stat().st_size < 2.5
