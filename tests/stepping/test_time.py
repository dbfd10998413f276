"""Runs in time against closed forms and assembled systems, in one process."""

import re

import assembled
import evolution
import newton
import numpy as np
import pytest
from cases import arrays, cavity, distance, orders, random_transport
from scipy import fft, sparse
from scipy.sparse.linalg import splu

import mpilr
from mpilr.driver import planning

ROD = {"equation": "poisson", "grid": {"cells": [24, 4]}, "boundary": {"default": {"neumann": 0}}}
# What makes each engine take a case.
ENGINES = {
    "blocks": {},
    "bases": {"conductivity": "1 + 1e-12 * x * y", "grid": {"cells": [90, 70]}},
    "whole grid": {"solver": {"method": "full"}},
}


def start_up(cells, viscosity, end, **time):
    keys = {"equation": "navier-stokes", "viscosity": viscosity, "time": {"end": end} | time}
    return cavity(cells) | keys


@pytest.mark.parametrize("engine", ENGINES)
def test_fixed_steps_are_of_second_order_in_conduction(engine):
    exact = "(1 + x + 2 * y) * cos(3 * t)"
    case = ROD | ENGINES[engine] | {"capacity": 2, "initial": {"u": exact}, "exact": {"u": exact}}
    case["source"] = {"f": "-6 * (1 + x + 2 * y) * sin(3 * t)"}
    case["boundary"] = {"default": {"dirichlet": exact}}
    runs = [mpilr.solve(case | {"time": {"end": 0.4, "step": step}}) for step in (0.04, 0.02, 0.01)]
    assert orders([run.errors["u"] for run in runs]) == pytest.approx([2, 2], abs=0.15)
    assert runs[0].series["time"] == pytest.approx(np.linspace(0, 0.4, 11))


@pytest.mark.parametrize("equation", ["stokes", "navier-stokes"])
def test_fixed_steps_are_of_second_order_in_a_flow(equation):
    """Central differences are exact for this flow, which turns at a rate that varies."""
    velocity, turning = ["-y * cos(2 * t)", "x * cos(2 * t)"], "3 * 2 * sin(2 * t)"
    case = {
        "equation": equation,
        "viscosity": 0.5,
        "density": 3,
        "grid": {"cells": [12, 10], "box": [[-0.5, 0.5]] * 2},
        "source": {"force": [f"y * {turning}", f"-x * {turning}"]},
        "boundary": {"default": {"velocity": velocity}},
        "initial": {"velocity": velocity},
        "exact": {"u": velocity[0]},
    }
    runs = [mpilr.solve(case | {"time": {"end": 0.4, "step": step}}) for step in (0.04, 0.02, 0.01)]
    assert orders([run.errors["u"] for run in runs]) == pytest.approx([2, 2], abs=0.25)


@pytest.mark.parametrize("cells", [[128, 128], [48, 48, 4]])
def test_the_vortex_of_taylor_and_green_decays(cells):
    others, step = [0] * (len(cells) - 2), 2 * np.pi / cells[0]
    rate = 0.2 * (2 * np.sin(step / 2) / step) ** 2  # That of the grid's own second difference.
    case = {
        "equation": "navier-stokes",
        "viscosity": 0.1,
        "grid": {"cells": cells, "box": [[0, "2 * pi"]] * len(cells)},
        "boundary": {"default": "periodic"},
        "initial": {"velocity": ["sin(x) * cos(y)", "-cos(x) * sin(y)", *others]},
        "time": {"end": 3, "snapshots": [1], "tolerance": 1e-5},
        "exact": {
            "u": f"sin(x) * cos(y) * exp(-{rate} * t)",
            "p": f"(cos(2 * x) + cos(2 * y)) / 4 * exp(-2 * {rate} * t)",
        },
    }
    solution = mpilr.solve(case)
    for time in solution.times:
        errors = solution.snapshot(time).errors
        assert errors["u"] < 1e-4
        assert errors["p"] < step**2 / 3
    energy, times = solution.series["kinetic energy"], solution.series["time"]
    assert energy == pytest.approx(energy[0] * np.exp(-2 * rate * times), rel=2e-4)


def test_a_start_up_follows_assembled_steps():
    walls = {name: {"velocity": [0, 0]} for name in ("xmin", "xmax", "ymin")}
    case = start_up([20, 16], 0.02, 0.5, tolerance=1e-5) | {"initial": {"velocity": [0, 0]}}
    case["boundary"] = walls | {"ymax": {"velocity": [1, 0]}}
    mass, matrix, rhs, fields, now = evolution.flow_system(case)
    momentum, count, before = newton.Momentum(case), 500, now
    first, later = (
        splu(sparse.csc_matrix(matrix + sparse.diags(mass * weight * count / 0.5)))
        for weight in (1, 1.5)
    )
    for k in range(count):
        inertia = momentum(fields(2 * now - before), np.zeros((20, 16)))[0] / 0.02
        load = rhs - np.pad(inertia, (0, 320)) + mass * (2 * now - before / 2) * count / 0.5
        before, now = now, (later if k else first).solve(load)
    assert distance(arrays(mpilr.solve(case)), fields(now)) < 1e-4


def test_a_start_up_settles_on_the_steady_flow():
    case = start_up([300, 260], 0.05, 12, tolerance=1e-3)
    steady = mpilr.solve({key: item for key, item in case.items() if key != "time"})
    solution = mpilr.solve(case)
    assert distance(arrays(solution), arrays(steady)) < 1e-3
    assert solution.series["rank"].max() < 60


def test_the_initial_velocity_loses_its_divergence():
    case = {"equation": "stokes", "grid": {"cells": [200, 150]}, "time": {"end": 1e-3}}
    case |= {"boundary": {"default": "periodic"}}
    case["initial"] = {"velocity": ["sin(2*pi*y) + 3 * cos(2*pi*x)", "0.5"]}
    case["exact"] = {"u": "sin(2*pi*y)", "v": 0.5}
    assert max(mpilr.solve(case).snapshot(0).errors.values()) < 1e-4


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("pulse", "heat"),
    [
        ("1e6 * (0.4 < t < 0.4 + 1e-6)", 1.0),
        ("1e5 * exp(-((t - 0.7) / 1e-5)^2)", np.sqrt(np.pi)),
    ],
)
def test_no_pulse_is_missed(engine, pulse, heat):
    case = ROD | ENGINES[engine] | {"source": {"f": f"(1 + cos(pi * x)) * {pulse}"}}
    solution = mpilr.solve(case | {"time": {"end": 1}, "capacity": 50})
    assert solution["u"].mean() == pytest.approx(heat / 50, rel=1e-3)
    assert solution["u"].max() > 1.7 * heat / 50


@pytest.mark.parametrize("medium", [1, "1 + 1e-12 * x * y"])
def test_the_bases_follow_a_source_that_moves(medium):
    case = ROD | {
        "grid": {"cells": [160, 80]},
        "time": {"end": 1, "snapshots": 2, "tolerance": 1e-3},
    }
    case |= {"source": {"f": "exp(-((x - t)^2 + (y - 0.3 - t / 3)^2) / 0.002)"}, "capacity": 300}
    solution = mpilr.solve(case | {"conductivity": medium, "solver": {"method": "cross"}})
    modes = [2 * n * np.sin(np.pi * np.arange(n) / (2 * n)) for n in (160, 80)]
    rates = np.add.outer(modes[0] ** 2, modes[1] ** 2) / 300
    x, y = np.meshgrid(*solution.coordinates("u"), indexing="ij")
    times, weights = np.polynomial.legendre.leggauss(400)
    exact = 0
    for t, weight in zip((times + 1) / 2, weights / 2 / 300, strict=True):
        source = np.exp(-((x - t) ** 2 + (y - 0.3 - t / 3) ** 2) / 0.002)
        exact += weight * np.exp(-rates * (1 - t)) * fft.dctn(source, norm="ortho")
    exact = fft.idctn(exact, norm="ortho")
    assert np.linalg.norm(solution["u"][...] - exact) < 1e-2 * np.linalg.norm(exact)


def test_the_bases_shrink_as_a_field_smooths():
    case = ROD | ENGINES["bases"] | {"initial": {"u": "exp(-300 * (x - y^2)^2)"}}
    ranks = mpilr.solve(case | {"time": {"end": 0.3}, "solver": {"method": "cross"}}).series["rank"]
    assert ranks[-1] < ranks.max() / 2


@pytest.mark.parametrize("method", ["cross", "full"])
@pytest.mark.parametrize("key", ["transfer", "held", "velocity"])
def test_what_changes_in_the_operator_acts_from_then_on(key, method):
    """After a jump, a long run forgets all that came before."""

    def case(factor):
        found = ROD | {"source": {"f": "1 + y"}, "solver": {"method": method}}
        transfer = f"3 * {factor}" if key == "transfer" else 3
        found["boundary"] = ROD["boundary"] | {
            "xmin": {"robin": {"transfer": transfer, "ambient": 1}}
        }
        if key == "held":
            found["regions"] = {
                "bath": {"box": [[0.75, 1], [0, 0.5]], "dirichlet": f"x * {factor}"}
            }
        return found | ({"velocity": [f"2 * {factor}", 0]} if key == "velocity" else {})

    solution = mpilr.solve(case("where(t < 20, 0.5, 2)") | {"time": {"end": 40, "snapshots": 2}})
    for time, factor in [(20, 0.5), (40, 2)]:
        steady, snapshot = mpilr.solve(case(factor)), solution.snapshot(time)
        assert distance(arrays(snapshot), arrays(steady)) < 1e-4
        assert snapshot.flux("xmin") == pytest.approx(steady.flux("xmin"), rel=1e-3)


@pytest.mark.parametrize("method", ["cross", "full"])
def test_a_capacity_multiplies_the_velocity_cell_by_cell(method):
    case = random_transport(np.random.default_rng(5), (21, 17))
    (low, high), k = (
        case["grid"]["box"][0],
        assembled.on(case["conductivity"], assembled.Grid(case).centres).min(),
    )
    case["velocity"] = [3 * k / (high - low), -2 * k / (high - low)]
    case["capacity"] = lambda x, y: np.where(x < 0.6 * low + 0.4 * high, 1.0, 4.0)
    solution, (exact, fluxes) = (
        mpilr.solve(case | {"solver": {"method": method}}),
        assembled.transport(case),
    )
    assert distance(arrays(solution), {"u": exact}) < 1e-7
    assert [solution.flux(face) for face in fluxes] == pytest.approx(
        list(fluxes.values()), rel=1e-5
    )


def test_an_unstable_step_is_named_with_one_that_would_do():
    case = start_up([96, 96], 2e-3, 2, step=0.04, snapshots=25) | {"solver": {"tolerance": 1e-4}}
    with pytest.raises(mpilr.NotConverged, match=r"time.step = 0.04 is unstable at t = ") as caught:
        mpilr.solve(case)
    kept, advice = caught.value.solution, re.search(r"= (\S+) would do", str(caught.value))[1]
    assert 0 < kept.times[-1] < 2
    assert not kept.converged
    assert kept["speed"].max() < 1
    case["time"] |= {"step": float(advice), "end": kept.times[-1] + 0.4}
    assert mpilr.solve(case).converged


SHEAR = {
    "equation": "navier-stokes",
    "viscosity": 2e-3,
    "grid": {"cells": [64, 64]},
    "boundary": {"default": "periodic"},
    "initial": {"velocity": ["tanh(30 * (0.25 - abs(y - 0.5)))", "0.05 * sin(2 * pi * x)"]},
    "time": {"end": 0.8, "snapshots": 8, "tolerance": 1e-3},
}


def test_a_flow_whose_rank_grows_moves_to_the_whole_grid(monkeypatch):
    monkeypatch.setitem(planning.LEAST_RANK, 2, 20)
    solution = mpilr.solve(SHEAR)
    methods = [solution.snapshot(time).attrs["method"] for time in solution.times]
    assert (methods[1], methods[-1]) == ("subspace", "full")
    assert "moved to the whole grid at t = " in solution.attrs["notes"]
    assert (
        distance(arrays(solution), arrays(mpilr.solve(SHEAR | {"solver": {"method": "full"}})))
        < 1e-2
    )


def test_a_flow_that_outgrows_its_rank_keeps_its_snapshots():
    with pytest.raises(mpilr.NotConverged, match=r"from t = .* rank above 20") as caught:
        mpilr.solve(SHEAR | {"solver": {"max_rank": 20}})
    assert 0.1 <= caught.value.solution.times[-1] < 0.8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": {}}, "time.end: missing"),
        ({"time": {"end": 1, "step": 0.1, "tolerance": 1e-3}}, "time.step: .* drop one"),
        ({"time": {"end": 1, "snapshots": [2]}}, "time.snapshots: 2 is not between"),
        ({"time": {"end": 1, "probes": [[0.5, 2]]}}, "time.probes: .* outside the box"),
        ({"time": {"end": 1, "probes": [0.5, 0.5]}}, "time.probes: expected a list"),
        ({"time": {"end": "t"}}, "time.end: .* depends on t"),
        ({"conductivity": "1 + t"}, "conductivity: only sources"),
        ({"regions": {"a": {"where": "x < t"}}}, "regions.a.where: only sources"),
        ({"capacity": "x > 0.5"}, "capacity: it must be above zero"),
        ({"initial": {"velocity": [0, 0]}}, "initial.velocity: unknown key"),
        ({"source": {"f": "sqrt(0.5 - t)"}}, r"source.f: the value is NaN.*at t = 0.5"),
        ({"source": {"f": "floor(1e6 * t)"}}, "source.f: it jumps more often"),
        (
            {"grid": {"cells": [8, 8], "layout": "node"}, "boundary": {}},
            "grid.layout: a run in time",
        ),
        ({"time": None, "initial": {"u": 1}}, r"initial: .* add a table \[time\]"),
        ({"time": None, "source": {"f": "t"}}, r"only in a case with a table \[time\]"),
    ],
)
def test_bad_input_names_its_key(change, message):
    case = ROD | {"time": {"end": 1}} | change
    with pytest.raises(mpilr.InputError, match=message):
        mpilr.solve({key: item for key, item in case.items() if item is not None})


def test_a_parameter_is_the_time_only_if_it_is_spelt_so():
    case = ROD | {"time": {"end": 1}, "source": {"f": "t"}}
    beside = mpilr.solve(case | {"parameters": {"T": "20 + t"}})
    assert beside["u"].mean() == pytest.approx(0.5, rel=1e-3)
    taken = mpilr.solve(case | {"parameters": {"t": 3}})
    assert taken["u"].mean() == pytest.approx(3, rel=1e-3)
    assert "t is a parameter" in taken.attrs["notes"]


def test_a_script_can_watch_the_steps_and_stop():
    case = ROD | {"source": {"f": 2}, "time": {"end": 5, "snapshots": 10, "probes": [[0.5, 0.5]]}}
    for step in mpilr.steps(case):
        assert step.numbers["probe 0 u"] == pytest.approx(2 * step.time, abs=1e-6)
        if step.time > 1.1:
            break
    assert step["u"].mean() == pytest.approx(2 * step.time)
    so_far = step.solution()
    assert list(so_far.times) == [0, 0.5, 1, step.time]
    assert so_far.series["time"][-1] == step.time


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(18, 24))
def test_random_assemblies_keep_the_promise_in_time(seed):
    assert evolution.assembly_miss(seed, method="full" if seed % 3 == 2 else "cross")[0] < 10


@pytest.mark.sweep
@pytest.mark.parametrize("seed", [2, 5])
def test_random_transport_keeps_the_promise_in_time(seed):
    assert evolution.transport_miss(seed, method="cross")[0] < 10


@pytest.mark.sweep
@pytest.mark.parametrize("seed", [4, 5])
def test_random_flows_keep_the_promise_in_time(seed):
    assert evolution.stokes_miss(seed, method="subspace")[0] < 10
