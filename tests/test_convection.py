"""Convection and varying viscosity: published values, orders, stable states and failures."""

import re

import heated
import numpy as np
import pytest
from cases import arrays, cavity, distance, orders, with_solver
from fluids import checked, fluid_miss
from heated import INSULATED, ONSET, example

import mpilr
from mpilr.engines.adaptive.quadrature import Rule
from mpilr.parallel.comm import SERIAL


@pytest.mark.parametrize(("rayleigh", "nusselt"), [(1e3, 1.118), (1e4, 2.243), (1e5, 4.519)])
def test_the_heated_square_has_de_vahl_davis_numbers(rayleigh, nusselt):
    runs = [heated.numbers(example("heated-cavity", [n, n], rayleigh=rayleigh)) for n in (96, 192)]
    assert heated.extrapolated(*runs)[0] == pytest.approx(nusselt, rel=1e-3)


@pytest.mark.parametrize(
    ("rayleigh", "published"),
    [
        (1e4, [4.884409, 42.864947]),
        pytest.param(1e5, [10.534095, 193.21454], marks=pytest.mark.sweep),
    ],
)
def test_the_mantle_has_blankenbachs_numbers(rayleigh, published):
    runs = [heated.numbers(example("mantle", [n, n], rayleigh=rayleigh)) for n in (256, 512)]
    assert heated.extrapolated(*runs) == pytest.approx(published, rel=3e-6)


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_convection_sets_in_at_rayleighs_number(method):
    below, above = (
        mpilr.solve(with_solver(heated.layer(share * ONSET, [32, 32]), method=method))
        for share in (0.995, 1.005)
    )
    assert below["speed"].max() < 1e-6 and "velocity vanishes" in below.attrs["notes"]
    assert above["speed"].max() > 0.5


@pytest.mark.parametrize(("waves", "sign"), [(1, 1), (1, -1), (2, -1)])
def test_the_first_guess_chooses_among_stable_flows(waves, sign):
    guess = {"T": f"1 - y + {sign} * 0.1 * cos({waves} * pi * x) * sin(pi * y)"}
    flow = mpilr.solve(example("mantle", [48, 48], 1e-3, rayleigh=3e4) | {"initial": guess})
    assert np.sign(flow["v"].at([0.05, 0.95], 0.5)).tolist() == [sign, sign * (-1) ** waves]


def test_a_guess_of_pure_conduction_is_not_the_answer():
    flow = mpilr.solve(example("mantle", [48, 48], 1e-3) | {"initial": {"T": "1 - y"}})
    assert flow.flux("ymax", "T") == pytest.approx(4.88, rel=0.01)


AIR = {
    "equation": "navier-stokes",
    "density": 1.2,
    "viscosity": 1.8e-5,
    "buoyancy": [0, 0.04],
    "grid": {"cells": [16, 16], "box": [[0, 0.04], [0, 0.04]]},
    "solver": {"tolerance": 1e-4, "method": "full"},
}


def in_air(faces, **table):
    table |= {"conductivity": 0.025, "capacity": 1206, "boundary": INSULATED | faces}
    return AIR | {"temperature": table}


@pytest.mark.parametrize("source", [60, 200])
def test_air_that_is_heated_from_within_overturns(source):
    flow = mpilr.solve(in_air({"ymax": {"dirichlet": 293}}, f=source))
    assert flow["T"].max() - 293 < 0.7 * source * 0.04**2 / (2 * 0.025)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", [*range(6), 47])
def test_a_layer_rests_just_where_the_assembled_system_has_no_growing_mode(seed):
    assert heated.rests_if_stable(seed)


def test_a_temperature_that_nothing_holds_keeps_the_mean_of_its_guess():
    case = in_air({"xmin": {"influx": 1}, "xmax": {"influx": -1}})
    plain = mpilr.solve(case | {"viscosity": "1.8e-5 * exp(-0.02 * T)"})
    kelvin = mpilr.solve(
        case | {"viscosity": "1.8e-5 * exp(0.02 * (293 - T))", "initial": {"T": 293}}
    )
    assert kelvin["T"].mean() == pytest.approx(293)
    assert kelvin["speed"].max() == pytest.approx(plain["speed"].max(), rel=1e-3)
    assert kelvin.attrs["rayleigh"] == pytest.approx(plain.attrs["rayleigh"])


def test_a_porous_layer_has_darcys_rayleigh_number():
    flow = mpilr.solve(example("mantle", [32, 32], 1e-4, rayleigh=1e12) | {"shift": 1e10})
    assert flow.attrs["rayleigh_stages"] == pytest.approx([0, 100])
    assert flow.flux("ymax", "T") > 2  # Its onset is at 4π².


def test_a_fluid_that_is_warm_on_top_is_at_rest():
    flow = mpilr.solve(example("mantle", [64, 64], rayleigh=-1e6))
    assert flow["speed"].max() < 1e-6
    assert flow.flux("ymax", "T") == pytest.approx(1)


def test_a_buoyancy_that_is_the_only_drive_is_seen_from_rest():
    """The conducted temperature is exact in the first bases, which hold no flow."""
    case = heated.heated_cavity([8, 8], 300) | {"density": 0}
    case["temperature"]["boundary"] |= {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
    miss, flow = checked(case, method="subspace", tolerance=1e-8)
    assert miss < 10 and flow["speed"].max() > 1


@pytest.mark.sweep
def test_where_a_pattern_ends_the_flow_settles_in_another():
    heating = {"f": 1, "boundary": INSULATED | {"ymax": {"dirichlet": 0}}}
    flow = mpilr.solve(example("mantle", [256, 256], 1e-4, rayleigh=1e5) | {"temperature": heating})
    assert flow.flux("ymax", "T") == pytest.approx(1, rel=1e-3)
    assert flow["T"].max() < 0.35  # Conduction alone gives 0.5.


def test_a_failure_names_the_last_stage_and_an_unstable_rest():
    with pytest.raises(mpilr.NotConverged) as failure:
        mpilr.solve(with_solver(example("mantle", [32, 32]), max_iterations=4))
    assert re.search(
        r"at Rayleigh number 1e\+04. The last stage .* has Rayleigh number 0; .* is unstable",
        str(failure.value),
    )


def test_the_stages_have_rayleigh_numbers():
    flow = mpilr.solve(example("heated-cavity", [32, 32], 1e-3))
    assert flow.attrs["rayleigh"] == pytest.approx(1e5)
    assert flow.attrs["rayleigh_stages"] == pytest.approx([0, 5e3, 1e5])


@pytest.mark.parametrize(
    ("viscosity", "law", "more"),
    [
        (1, lambda x, y, t, rate: 1, {"density": 5, "lift": [3, 20]}),
        ("1e6^(1 - y)", lambda x, y, t, rate: 1e6 ** (1 - y), {}),
        (
            "exp(-T) * (1 + shear_rate^2 / 9)^-0.25",
            lambda x, y, t, rate: np.exp(-t) * (1 + rate**2 / 9) ** -0.25,
            {"density": 2, "lift": [0, 10]},
        ),
    ],
    ids=["buoyancy", "depth", "law"],
)
def test_manufactured_solutions_converge_at_second_order(viscosity, law, more):
    case = heated.manufactured(law, **more) | {"viscosity": viscosity}
    case["solver"] = {"tolerance": 1e-6, "method": "full"}
    errors = [mpilr.solve(case | {"grid": {"cells": [n, n]}}).errors for n in (32, 64)]
    for name in errors[0]:
        assert orders([error[name] for error in errors]) > 1.85, name


@pytest.mark.parametrize("index", [0.5, 1.5])
def test_a_power_law_channel_converges_at_second_order(index):
    errors = [mpilr.solve(heated.power_law_channel(index, n)).errors["u"] for n in (32, 64, 128)]
    assert orders(errors) == pytest.approx([2, 2], abs=0.15)


def test_a_law_gets_the_true_shear_rate_where_a_force_would_seem_to_drive_a_far_larger_one():
    """The pressure bears the weight."""
    case = cavity(8, method="full") | {"viscosity": "(1 + shear_rate^2)^-0.4"}
    assert (
        checked(case | {"source": {"force": [0, "1000 * (1 + 0.01 * x)"]}}, tolerance=1e-7)[0] < 10
    )


def test_a_bingham_fluid_yields_and_keeps_a_plug():
    case = heated.power_law_channel(1, 64) | {"solver": {"tolerance": 1e-3, "method": "full"}}
    flow = mpilr.solve(case | {"viscosity": "1 + 0.5 / sqrt(shear_rate^2 + 1e-8)"})
    assert flow["u"].at(0.5, [0, 0.4]) == pytest.approx([0.125, 0.125], rel=0.02)


def test_a_law_takes_a_first_guess():
    case = heated.power_law_channel(0.5, 16)
    cold = mpilr.solve(case)
    assert mpilr.solve(with_solver(case, initial=cold)).iterations < cold.iterations


def test_a_law_is_spared_the_cold_of_pure_conduction():
    """With no flow, T would fall below 0.6."""
    case = dyed_channel([32, 8]) | {"viscosity": "1 / (T - 0.7)"}
    faces = {"xmin": {"dirichlet": 1}, "ymin": {"robin": {"transfer": 0.003}}}
    case["temperature"]["boundary"] = INSULATED | faces
    assert checked(case, tolerance=1e-4, method="full")[0] < 10


def test_a_stiff_block_keeps_the_promise_beside_its_round_off():
    case = example("sinking-block", [64, 64], 1e-9)
    case["regions"]["block"]["viscosity"] = 1e6
    assert checked(case, method="subspace")[0] < 10


@pytest.mark.parametrize(
    ("viscosity", "error", "message"),
    [
        ("x - 0.3", mpilr.InputError, r"viscosity: must .* -0.26\d+ at x = 0.03125, y"),
        ("max(x - 0.3, 0)", mpilr.InputError, r"viscosity: must be positive, but is 0 at x"),
        ("1 - 2 * T", mpilr.InputError, r"viscosity: must be positive, but is -1 at x.* T = 1"),
        ("exp(400 - 400 * T)", mpilr.InputError, r"viscosity: must be positive, .* not finite"),
        ("1.5 - T", mpilr.NotConverged, r"viscosity: must be positive, but is -.* at x.* T = "),
    ],
)
def test_a_viscosity_that_is_not_positive_is_refused_with_its_place(viscosity, error, message):
    case = example("mantle", [16, 16]) | {"viscosity": viscosity}
    case["temperature"]["f"] = 30 * (error is mpilr.NotConverged)
    with pytest.raises(error, match=message):
        mpilr.solve(case)


def dyed_channel(cells):
    inlet = {"dirichlet": "exp(-50 * (y - 0.4)^2)"}
    return {
        "equation": "stokes",
        "grid": {"cells": cells, "box": [[0, 2], [0, 1]]},
        "boundary": {"xmin": {"velocity": [1, 0]}, "xmax": {"pressure": 0}},
        "temperature": {"conductivity": 0.01, "boundary": INSULATED | {"xmin": inlet}},
    }


def test_the_grid_that_a_note_names_resolves_the_dye():
    coarse = mpilr.solve(with_solver(dyed_channel([32, 64]), tolerance=1e-4))
    (cells,) = re.findall(r"T may oscillate; (\d+) cells along that axis", coarse.attrs["notes"])
    fine = mpilr.solve(with_solver(dyed_channel([int(cells), 64]), tolerance=1e-4))
    assert "oscillate" not in fine.attrs["notes"]


def test_a_dye_is_poissons_field_with_that_velocity():
    flow = mpilr.solve(case := dyed_channel([24, 12]))
    alone = {"equation": "poisson", "grid": case["grid"], "velocity": flow, **case["temperature"]}
    assert distance({"u": flow["T"][...]}, arrays(mpilr.solve(alone))) < 1e-7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"temperature": None}, r"buoyancy: .*\[temperature\]"),
        ({"temperature": None, "buoyancy": None, "viscosity": "1 + T"}, r"viscosity: .*T"),
        ({"buoyancy": [0, "t"], "time": {"end": 1}}, r"buoyancy\[1\]: only sources"),
        ({"solver": {"method": "gmres"}}, "gmres cannot take a temperature"),
        ({"temperature": {"boundary": {"xmin": "periodic"}}}, "temperature.boundary.xm"),
        ({"temperature": {"f": 1, "boundary": INSULATED}}, "temperature.f|balance"),
        (
            {
                "time": {"end": 1},
                "temperature": {"boundary": {"xmin": {"robin": {"transfer": "t"}}}},
            },
            "transfer: in a flow, the ambient may depend on t",
        ),
    ],
)
def test_a_fault_is_named(change, message):
    case = example("mantle", [8, 8]) | change
    with pytest.raises(mpilr.InputError, match=message):
        mpilr.solve({key: value for key, value in case.items() if value is not None})


@pytest.mark.parametrize(
    "seed", [2, 6, 8, 186, *(pytest.param(seed, marks=pytest.mark.sweep) for seed in range(18, 30))]
)
def test_a_random_fluid_is_that_of_an_assembled_newton_solve(seed):
    assert fluid_miss(seed)[0] < 10


def test_the_quadrature_of_a_stress_sees_a_column_of_noise(random):
    x = np.linspace(0, 1, 3000)
    block = np.column_stack([np.cos(3 * x), np.sin(9 * x), random.standard_normal(len(x))])
    rule = Rule(SERIAL, [block], len(x), ndim=2, density=1.8)
    seen = rule.weights @ rule(block) ** 2
    squares = np.square(block).sum(axis=0)
    assert seen[-1] < 0.1 * squares[-1]
    assert seen + np.square(rule.unseen([block]).T @ block).sum(axis=0) == pytest.approx(
        squares, rel=1e-4
    )
